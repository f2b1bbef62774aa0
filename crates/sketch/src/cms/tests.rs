//! Sketches against a plain array of counters, and the decoder against damage.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::format::{HEADER, Layout};
use super::*;
use crate::hash::xxh3;
use crate::key::KeyKind;
use crate::memory::Global;

type Stream = [(u64, u64)];

fn hash(item: u64) -> u64 {
    xxh3(&item.to_le_bytes())
}

fn shape(width: u32, depth: u8, top_k: u32) -> Shape {
    Shape::new(width, depth, top_k).unwrap()
}

fn build(shape: Shape, stream: &Stream) -> Sketch {
    let mut sketch = Sketch::new(shape, Global);
    for &(item, weight) in stream {
        if sketch.add(KeyKind::Integer, hash(item), Weight(weight)).unwrap() {
            sketch.admit(hash(item), item.to_string().as_bytes());
        }
    }
    sketch
}

fn stored(shape: Shape, stream: &Stream) -> Vec<u8> {
    build(shape, stream).encode()
}

fn naive_counters(shape: Shape, stream: &Stream) -> Vec<u64> {
    let mut counters = vec![0; shape.cells()];
    for &(item, weight) in stream {
        shape.cells_of(hash(item)).for_each(|cell| counters[cell] += weight);
    }
    counters
}

fn defect(bytes: &[u8]) -> Defect {
    match CmsRef::parse(bytes) {
        Err(Error::Malformed(defect)) => defect,
        _ => panic!("the bytes were accepted"),
    }
}

fn shapes() -> impl Strategy<Value = Shape> {
    (prop_oneof![1..40u32, 40..3000u32], 1..7u8, 0..4u32).prop_map(|(width, depth, top_k)| shape(width, depth, top_k))
}

/// Weights of every length, mostly short, so that all three layouts arise.
fn streams() -> impl Strategy<Value = Vec<(u64, u64)>> {
    let weight = prop_oneof![30 => 0..4u64, 1 => (any::<u64>(), 9..64).prop_map(|(bits, shift)| bits >> shift)];
    prop::collection::vec((0..300u64, weight), 0..250)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Default::default() })]

    #[test]
    fn stored_estimates_and_bounds_are_those_of_a_plain_array(shape in shapes(), stream in streams()) {
        let (bytes, mut counters) = (stored(shape, &stream), naive_counters(shape, &stream));
        let lookup = Lookup::open(&bytes).unwrap();
        for item in 0..320 {
            let least = shape.cells_of(hash(item)).map(|cell| counters[cell]).min().unwrap();
            prop_assert_eq!(lookup.estimate(KeyKind::Integer, hash(item)), Ok(least));
        }
        counters.sort_unstable();
        let noise = counters[(counters.len() * 95).div_ceil(100) - 1];
        for leader in CmsRef::parse(&bytes).unwrap().top(Some(99)).unwrap() {
            let item = str::from_utf8(leader.item).unwrap().parse().unwrap();
            prop_assert_eq!(Ok(leader.estimate), lookup.estimate(KeyKind::Integer, hash(item)));
            prop_assert_eq!(leader.lower_bound, leader.estimate.saturating_sub(noise));
        }
    }

    #[test]
    fn counters_do_not_depend_on_order_or_on_parts(any in shapes(), stream in streams(), cut in 0..250usize) {
        let shape = shape(any.width() as u32, any.depth() as u8, 0);
        let (first, second) = stream.split_at(cut.min(stream.len()));
        let mut absorbed = build(shape, second);
        absorbed.absorb(CmsRef::parse(&stored(shape, first)).unwrap()).unwrap();
        let mut combined = build(shape, second);
        combined.combine(&Sketch::deserialize(&build(shape, first).serialize::<Vec<u8>>(), Global).unwrap()).unwrap();
        prop_assert_eq!(absorbed.encode::<Vec<u8>>(), stored(shape, &stream));
        prop_assert_eq!(combined.encode::<Vec<u8>>(), stored(shape, &stream));
    }

    #[test]
    fn an_item_above_every_candidates_estimate_is_never_missed(shape in shapes(), stream in streams()) {
        let bytes = stored(shape, &stream);
        let kept = CmsRef::parse(&bytes).unwrap().top(Some(i32::MAX)).unwrap();
        prop_assert!(kept.len() <= shape.capacity());
        let bar = if kept.len() < shape.capacity() { 0 } else { kept.last().map_or(u64::MAX, |last| last.estimate) };
        for item in 0..300 {
            let count: u64 = stream.iter().filter(|row| row.0 == item).map(|row| row.1).sum();
            prop_assert!(count <= bar || kept.iter().any(|leader| leader.item == item.to_string().as_bytes()));
        }
    }

    #[test]
    fn damaged_bytes_are_refused_or_can_be_used(shape in shapes(), stream in streams(), hits in any::<[(u16, u8); 40]>()) {
        let whole = stored(shape, &stream);
        for (round, (at, byte)) in hits.into_iter().enumerate() {
            let mut bytes = whole.clone();
            bytes[usize::from(at) % if round % 2 == 0 { HEADER } else { whole.len() }] = byte;
            if let Ok(lookup) = Lookup::open(&bytes) {
                (0..20).for_each(|item| _ = lookup.estimate(KeyKind::Integer, hash(item)));
            }
            if let Ok(sketch) = CmsRef::parse(&bytes) {
                let again: Vec<u8> = Sketch::load(sketch, Global).encode();
                prop_assert_eq!(CmsRef::parse(&again).unwrap().top(None), sketch.top(None));
            }
            prop_assert!(CmsRef::parse(&whole[..usize::from(at) % whole.len()]).is_err());
        }
    }

    #[test]
    fn any_bytes_become_storable_text(text in prop::collection::vec(prop_oneof![0..3u8, 0x7e..=0xffu8], 1000..1040)) {
        prop_assert!(candidates::is_storable(&candidates::storable(&text)));
    }
}

#[test]
fn the_default_shape_is_that_of_the_default_parameters() {
    assert_eq!(Shape::for_error(0.001, 0.01, 100), Ok(Shape::DEFAULT));
    assert_eq!(Shape::for_error(0.999, 0.999, 0), Ok(shape(3, 1, 0)));
    assert_eq!(Shape::for_error(0.5, 1e-27, 0), Ok(shape(6, 63, 0)));
    assert_eq!(Shape::for_error(f64::MIN_POSITIVE, 0.5, 0), Err(Error::TooLarge));
}

#[test]
fn values_that_meet_in_two_rows_seldom_meet_in_a_third() {
    let shape = shape(16, 3, 0);
    let cells = |item| shape.cells_of(hash(item)).collect::<Vec<_>>();
    let target = cells(0);
    let in_two: Vec<_> = (1..256_000).map(cells).filter(|cells| cells[..2] == target[..2]).collect();
    let in_three = in_two.iter().filter(|cells| **cells == target).count();
    // Independent rows give 1,000 and 62.5, with standard deviations of 32 and 8.
    assert!(in_two.len().abs_diff(1000) < 128 && in_three.abs_diff(62) < 32, "{} and {in_three}", in_two.len());
}

#[test]
fn the_total_reaches_the_largest_bigint_and_no_further() {
    for width in [1, 2719] {
        let mut sketch = build(shape(width, 5, 1), &[(1, i64::MAX as u64)]);
        let bytes: Vec<u8> = sketch.encode();
        assert_eq!(Lookup::open(&bytes).unwrap().estimate(KeyKind::Integer, hash(1)), Ok(i64::MAX as u64));
        assert_eq!(sketch.add(KeyKind::Integer, hash(2), Weight::ONE), Err(Error::Overflow));
        assert_eq!(sketch.absorb(CmsRef::parse(&bytes).unwrap()), Err(Error::Overflow));
        assert_eq!(sketch.encode::<Vec<u8>>(), bytes);
    }
}

#[test]
fn few_rows_of_a_long_stream_need_their_text() {
    let mut sketch = Sketch::new(Shape::DEFAULT, Global);
    let mut admitted = 0;
    for item in (0..1_000_000).map(|row| hash(row) % 100_000) {
        if sketch.add(KeyKind::Integer, hash(item), Weight::ONE).unwrap() {
            sketch.admit(hash(item), b"");
            admitted += 1;
        }
    }
    assert!(admitted < 50_000, "{admitted}");
}

#[test]
fn long_text_is_cut_between_characters() {
    let (fits, long) = ("é".repeat(512), "é".repeat(513));
    assert_eq!(candidates::storable(fits.as_bytes()), fits.as_bytes());
    assert_eq!(candidates::storable(long.as_bytes()), ("é".repeat(510) + "...").as_bytes());
    assert_eq!(candidates::storable(b"a\xe9\0b"), b"a??b".as_slice());
}

#[test]
fn each_defect_is_named() {
    let sparse = stored(Shape::DEFAULT, &[(1, 1), (2, 1)]);
    let dense = stored(shape(64, 1, 0), &(0..200).map(|item| (item, 1)).chain([(0, 1 << 40)]).collect::<Vec<_>>());
    let [in_sparse, in_dense] = [&sparse, &dense].map(|bytes| Layout::parse(bytes).unwrap());
    assert!(in_sparse.is_sparse() && !in_dense.is_sparse() && in_dense.listed > 0);
    let with = |bytes: &[u8], at: usize, new: &[u8]| defect(&[&bytes[..at], new, &bytes[at + new.len()..]].concat());
    let items = in_sparse.candidates_start();

    assert_eq!(with(&sparse, 0, &[0xc2]), Defect::Format(0xc2));
    assert_eq!(with(&sparse, 1, &[2]), Defect::Family(2));
    assert_eq!(with(&sparse, 2, &[200]), Defect::Kind(200));
    assert_eq!(with(&sparse, 2, &[0]), Defect::KindOfTotal);
    assert_eq!(with(&sparse, 3, &[65]), Defect::Range("shape"));
    assert_eq!(with(&sparse, 7, &[1]), Defect::Range("shape"));
    assert_eq!(with(&sparse, 19, &[0x80]), Defect::Range("total"));
    assert_eq!(with(&sparse, 12, &[3]), Defect::RowSum(0));
    assert_eq!(with(&dense, 14, &[1]), Defect::RowSum(0));
    assert_eq!(with(&sparse, HEADER, &[0xff, 0xff]), Defect::Listed(0));
    assert_eq!(with(&dense, in_dense.list_start(), &[0; 6]), Defect::Listed(0));
    assert_eq!(with(&sparse, items, &[0xff; 8]), Defect::Unordered(1));
    assert_eq!(with(&sparse, items + 10, &[0xff]), Defect::Text(0));
    assert_eq!(with(&sparse, items + 10, &[0]), Defect::Text(0));
    let len = sparse.len();
    assert_eq!(defect(&[&sparse[..], &[0]].concat()), Defect::Long { expected: len, actual: len + 1 });
    assert_eq!(Sketch::deserialize(&[&[2], &sparse[..]].concat(), Global).err(), Some(Error::StateVersion));
}

/// The most that an item which the sketch does not list truly has.
fn most_unlisted(sketch: CmsRef<'_>, stream: &Stream) -> u64 {
    let mut counts = std::collections::HashMap::new();
    stream.iter().for_each(|&(item, weight)| *counts.entry(hash(item)).or_default() += weight);
    sketch.top(None).unwrap().iter().for_each(|leader| _ = counts.remove(&leader.hash));
    counts.into_values().max().unwrap_or(0)
}

/// Each part has its own skewed items, and all share three steady ones that lead no part but may lead the union.
#[test]
fn no_unlisted_item_of_a_union_has_more_than_the_bound() {
    let (mut hidden_leaders, mut telling) = (0, 0);
    for trial in 0..3000 {
        let pick = |salt: u64, choices: &[u32]| choices[hash(trial << 8 | salt) as usize % choices.len()];
        let shape = shape(pick(0, &[3, 28, 272, 2719]), pick(1, &[1, 2, 3, 5]) as u8, pick(2, &[0, 1, 3, 20]));
        let (mut union, mut all) = (Sketch::new(shape, Global), Vec::new());
        for part in 1..=pick(3, &[1, 4, 12]).into() {
            let own =
                (1..=pick(4, &[3, 150]).into()).map(|rank: u64| (trial << 32 | part << 16 | rank, 300 + 900 / rank));
            let stream: Vec<_> = own.chain((0..3).map(|steady| (trial << 32 | steady, 290))).collect();
            union.absorb(CmsRef::parse(&stored(shape, &stream)).unwrap()).unwrap();
            all.extend(stream);
        }
        let bytes: Vec<u8> = union.encode();
        let sketch = CmsRef::parse(&bytes).unwrap();
        let (bound, most) = (sketch.unlisted_bound().unwrap(), most_unlisted(sketch, &all));
        assert!(most <= bound, "trial {trial}: {most} is above {bound}");
        let first = sketch.top(None).unwrap().first().map(|leader| leader.estimate);
        hidden_leaders += usize::from(first.is_some_and(|first| most > first));
        telling += usize::from(first.is_some_and(|first| bound < first));
    }
    assert!(hidden_leaders > 50 && telling > 100, "{hidden_leaders} and {telling}");
}

#[test]
fn the_bound_is_0_where_all_is_listed_and_near_the_truth_on_a_skewed_stream() {
    for items in [0, 10, 100, 100_000] {
        let stream: Vec<_> = (1..=items).map(|rank| (rank, 1_000_000 / rank)).collect();
        let bytes = stored(Shape::DEFAULT, &stream);
        let sketch = CmsRef::parse(&bytes).unwrap();
        let (bound, most) = (sketch.unlisted_bound().unwrap(), most_unlisted(sketch, &stream));
        assert!((most..=3 * most).contains(&bound), "{items} items: {bound} for {most}");
    }
}
