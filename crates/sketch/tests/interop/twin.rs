//! A sketch tells that text was meant as an integer only where it holds that integer.

use sketch::hll::Family;
use sketch::interop::{ForeignValue, hash_value, integer_twin, spelled_integer};

use crate::{build, integers};

const FAMILIES: [Family; 4] = [Family::DataSketches, Family::BigQuery, Family::Trino, Family::BareBones];

fn texts(family: Family, numbers: impl Iterator<Item = i64>) -> Vec<u64> {
    numbers.filter_map(|n| hash_value(family, ForeignValue::Text(n.to_string().as_bytes()))).collect()
}

#[test]
fn only_a_drivers_spelling_is_an_integer() {
    for integer in [0, 2, -17, i64::MIN, i64::MAX] {
        assert_eq!(spelled_integer(integer.to_string().as_bytes()), Some(integer));
    }
    for text in ["", "02", "+2", "-0", "2 ", "2.0", "9223372036854775808", "-92233720368547758080", "two"] {
        assert_eq!(spelled_integer(text.as_bytes()), None, "{text}");
    }
}

#[test]
fn serial_ids_are_told_wherever_their_text_would_change_the_sketch() {
    for family in FAMILIES {
        for count in [8, 10, 1000, 50_000] {
            let sketch = build(family, &[], &integers(family, count));
            let mut told = 0;
            for id in (1..=count).step_by(count as usize / 300 + 1) {
                let mut with_text = sketch.as_ref().fold(sketch.header().shape.log2m).unwrap();
                with_text.add_all(&texts(family, id..=id));
                let changes = crate::stored(&with_text) != crate::stored(&sketch);
                assert_eq!(integer_twin(sketch.as_ref(), &[id]), changes.then_some(id), "{family:?} of {count}");
                told += usize::from(changes);
            }
            assert!(told >= 4);
        }
    }
}

#[test]
fn a_sketch_of_text_takes_any_digits() {
    let others: Vec<i64> = (-20_000..20_000).collect();
    for family in FAMILIES {
        for (log2m, count) in [(4, 1), (4, 100), (12, 1), (12, 3), (12, 100), (12, 5000), (12, 80_000)] {
            let sketch = build(family, &[log2m], &texts(family, 1..=count));
            assert_eq!(integer_twin(sketch.as_ref(), &others), None, "{family:?} of {count}");
        }
    }
}

/// A search of a few seconds found these four consecutive integers, which the registers of 22 texts happen to cover.
#[test]
fn a_coincidence_of_one_in_a_billion_is_no_proof() {
    let sketch = build(Family::BareBones, &[], &texts(Family::BareBones, 1..=22));
    let covers = |integer: &i64| {
        let hash = hash_value(Family::BareBones, ForeignValue::Integer(*integer)).unwrap();
        let with_it = build(Family::BareBones, &[], &[texts(Family::BareBones, 1..=22), vec![hash]].concat());
        crate::stored(&with_it) == crate::stored(&sketch)
    };
    assert_eq!((670_784_773..=670_784_779).filter(covers).count(), 4);
    assert_eq!(integer_twin(sketch.as_ref(), &[670_784_776]), None);
}

#[test]
fn exact_hashes_tell_a_single_integer() {
    for family in FAMILIES {
        let sketch = build(family, &[12, 6, -1], &[integers(family, 2), texts(family, 1..=1)].concat());
        assert_eq!(integer_twin(sketch.as_ref(), &[3, 1, 2]), Some(2));
    }
}

#[test]
fn short_hashes_tell_only_a_run_of_integers() {
    for family in FAMILIES {
        let compact = |count| build(family, &[12, 6, -1], &integers(family, count)).as_ref().compact().unwrap();
        assert_eq!(integer_twin(compact(1).as_ref(), &[1]), None);
        assert_eq!(integer_twin(compact(100).as_ref(), &[101, 50]), Some(50));
    }
}

#[test]
fn redis_has_no_twins() {
    assert_eq!(integer_twin(build(Family::Redis, &[], &integers(Family::Redis, 10)).as_ref(), &[2]), None);
}
