//! Every way to a sketch gives the model's bytes, or its error.

use proptest::prelude::*;
use sketch::key::KeyKind;
use sketch::memory::Global;
use sketch::statistics::Confidence;
use sketch::theta::{Error, Family, Header, Intersection, Log2k, Sketch, ThetaRef, Weight};

use crate::model::{Model, built, rows, storable};
use crate::seeded;

fn open(bytes: &[u8]) -> ThetaRef<'_> {
    ThetaRef::parse(bytes).unwrap()
}

/// Unites each part on its own, and then the parts' states as a parallel plan does.
fn united(parts: &[&[Vec<u8>]]) -> Result<Vec<u8>, Error> {
    let mut all = None;
    for part in parts.iter().filter(|part| !part.is_empty()) {
        let mut state = Sketch::new(open(&part[0]).header(), Global);
        part.iter().try_for_each(|bytes| state.absorb(open(bytes)))?;
        let sent = Sketch::deserialize(&state.serialize::<Vec<u8>>(), Global)?;
        all.get_or_insert_with(|| Sketch::new(sent.header(), Global)).combine(&sent)?;
    }
    all.unwrap().encode()
}

/// Likewise.
fn intersected(parts: &[&[Vec<u8>]]) -> Result<Vec<u8>, Error> {
    let mut all = None;
    for part in parts.iter().filter(|part| !part.is_empty()) {
        let mut state = Intersection::new(open(&part[0]).header(), Global);
        part.iter().try_for_each(|bytes| state.absorb(open(bytes)))?;
        let sent = Intersection::deserialize(&state.serialize::<Vec<u8>>(), Global)?;
        all.get_or_insert_with(|| Intersection::new(sent.header(), Global)).combine(&sent)?;
    }
    all.unwrap().encode()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn rows_give_the_same_in_any_order_and_any_parts(log2k in 4..8u8, mut rows in rows(), part in 1..100usize) {
        let expected = Model::of(log2k, &rows).bytes();
        prop_assert_eq!(&built(log2k, &rows).encode(), &expected);
        rows.reverse();
        let (mut direct, mut sent) = (built(log2k, &[]), built(log2k, &[]));
        for state in rows.chunks(part).map(|rows| built(log2k, rows)) {
            direct.combine(&state)?;
            sent.combine(&Sketch::deserialize(&state.serialize::<Vec<u8>>(), Global)?)?;
        }
        prop_assert_eq!(&direct.encode(), &expected);
        prop_assert_eq!(&sent.encode(), &expected);
    }

    #[test]
    fn the_operations_on_a_pair_follow_the_model(a in storable(), b in storable()) {
        let (left, right) = (a.bytes()?, b.bytes()?);
        let (left, right) = (open(&left), open(&right));
        prop_assert_eq!(left.intersect(right), a.sifted(&b, true).bytes());
        prop_assert_eq!(left.except(right), a.sifted(&b, false).bytes());
        prop_assert_eq!(left.union(right), Model::union(&[a, b]).bytes());
    }

    #[test]
    fn the_aggregates_follow_the_model_in_any_parts(all in prop::collection::vec(storable(), 1..6), at in 0..6usize) {
        let stored: Vec<_> = all.iter().map(|one| one.bytes().unwrap()).collect();
        let (first, second) = stored.split_at(at.min(all.len()));
        for parts in [[first, second], [second, first]] {
            prop_assert_eq!(united(&parts), Model::union(&all).bytes());
            prop_assert_eq!(intersected(&parts), Model::intersection(&all).bytes());
            // A rollup stores the intersection of each part.
            let stored = parts.iter().filter(|part| !part.is_empty()).map(|part| intersected(&[part]));
            if let Ok(stored) = stored.collect::<Result<Vec<_>, _>>() {
                prop_assert_eq!(intersected(&[&stored]), intersected(&parts));
            }
            let stored = parts.iter().filter(|part| !part.is_empty()).map(|part| united(&[part]));
            if let Ok(stored) = stored.collect::<Result<Vec<_>, _>>() {
                prop_assert_eq!(united(&[&stored]), united(&parts));
            }
        }
    }

    #[test]
    fn the_empty_set_changes_no_union(model in storable(), log2k in 4..25u8) {
        prop_assume!(!model.tallies.is_empty());
        let (set, empty) = (model.bytes()?, Model::of(log2k, &[]).bytes()?);
        prop_assert_eq!(&open(&set).union::<Vec<u8>>(open(&empty))?, &set);
        prop_assert_eq!(&open(&empty).union::<Vec<u8>>(open(&set))?, &set);
        prop_assert_eq!(&united(&[&[empty.clone(), set.clone()], &[empty]])?, &set);
    }

    #[test]
    fn null_empties_an_intersection_in_any_place(all in prop::collection::vec(storable(), 1..4), at in 0..4usize) {
        let mut rows: Vec<_> = all.iter().map(|one| one.bytes().ok()).collect();
        rows.insert(at.min(all.len()), None);
        let [mut serial, mut parallel] = [(); 2].map(|()| Intersection::new(Header::NEUTRAL, Global));
        for row in &rows {
            let mut worker = Intersection::new(Header::NEUTRAL, Global);
            for state in [&mut serial, &mut worker] {
                match row {
                    Some(bytes) => state.absorb(open(bytes))?,
                    None => state.absorb_null()?,
                }
            }
            let sent = Intersection::deserialize(&worker.serialize::<Vec<u8>>(), Global)?;
            prop_assert_eq!(sent.is_null(), row.is_none());
            parallel.combine(&sent)?;
        }
        let emptied = Sketch::new(Header::NEUTRAL, Global).encode::<Vec<u8>>()?;
        // As a rollup's part, the result empties the others too.
        let again: Vec<_> = rows.iter().flatten().cloned().chain([emptied.clone()]).collect();
        prop_assert_eq!(&intersected(&[&again])?, &emptied);
        for state in [serial, parallel] {
            prop_assert!(!state.is_null());
            prop_assert_eq!(&state.encode::<Vec<u8>>()?, &emptied);
        }
    }

    #[test]
    fn a_filter_keeps_a_range_and_a_histogram_is_its_filters(model in storable(), lowest in -1..5i64, highest in 0..6i64) {
        let bytes = model.bytes()?;
        let mut kept = model.clone();
        kept.tallies.retain(|_, tally| (lowest..=highest).contains(&(*tally as i64)));
        prop_assert_eq!(open(&bytes).filter(lowest..=highest), kept.bytes());

        let confidence = Confidence::new(0.95)?;
        let filtered = |tallies| open(&open(&bytes).filter::<Vec<u8>>(tallies).unwrap()).layout().bounds(confidence);
        let rows: Vec<_> = ThetaRef::histogram(Some(open(&bytes)), 3, confidence)?.collect();
        prop_assert_eq!(rows, [(1, filtered(1..=1)), (2, filtered(2..=2)), (3, filtered(3..=i64::MAX))]);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, ..seeded() })]

    /// The second set lacks some of the first's values, and has as many others.
    #[test]
    fn large_sets_that_overlap_by_any_share_follow_the_model(
        log2k in (8..12u8, 8..12u8),
        len in 1..5000u64,
        every in prop_oneof![1..4u64, 1..3000u64],
    ) {
        let row = |value: u64| (sketch::hash::xxh3(&value.to_le_bytes()), value as i64 % 5);
        let a = Model::of(log2k.0, &(0..len).map(row).collect::<Vec<_>>());
        let b = Model::of(log2k.1, &(0..len).map(|i| row(if i % every == 0 { !i >> 1 } else { i })).collect::<Vec<_>>());
        let stored = [a.bytes()?, b.bytes()?, a.bytes()?];
        let (left, right) = (open(&stored[0]), open(&stored[1]));
        prop_assert_eq!(left.intersect(right), a.sifted(&b, true).bytes());
        prop_assert_eq!(left.except(right), a.sifted(&b, false).bytes());
        prop_assert_eq!(united(&[&stored]), Model::union(&[a.clone(), b, a]).bytes());
    }

    /// Each run draws from its own number of values. Their hashes are spread evenly, or crowd at the low end.
    #[test]
    fn long_runs_of_new_and_repeated_values_follow_the_model(
        log2k in 8..15u8,
        runs in prop::collection::vec((1..20_000u64, prop_oneof![505..520u64, 1..100_000u64], 0..4u32), 1..4),
        part in 500..30_000usize,
    ) {
        let scatter = |value: u64| sketch::hash::xxh3(&value.to_le_bytes());
        let draw = |&(len, values, crowding): &(u64, u64, u32)| {
            let weight = |row| if row == 7777 { i64::MAX - 9 } else { row as i64 % 3 };
            (0..len).map(move |row| (scatter(scatter(len ^ row << 20) % values) >> (crowding / 2 * 25), weight(row)))
        };
        let rows: Vec<_> = runs.iter().flat_map(draw).collect();
        let expected = Model::of(log2k, &rows).bytes();
        prop_assert_eq!(&built(log2k, &rows).encode(), &expected);
        let (mut direct, mut sent) = (built(log2k, &[]), built(log2k, &[]));
        for state in rows.chunks(part).map(|rows| built(log2k, rows)) {
            direct.combine(&state)?;
            sent.combine(&Sketch::deserialize(&state.serialize::<Vec<u8>>(), Global)?)?;
        }
        prop_assert_eq!(&direct.encode(), &expected);
        prop_assert_eq!(&sent.encode(), &expected);
    }
}

#[test]
fn a_tally_that_is_too_large_is_refused_only_if_its_hash_is_kept() {
    let huge = [(1000, i64::MAX); 3];
    assert_eq!(built(4, &huge).encode::<Vec<u8>>(), Err(Error::Overflow));
    let lower: Vec<_> = (0..16).map(|hash| (2 * hash, 1)).collect();
    let bytes: Vec<u8> = built(4, &[&huge[..], &lower].concat()).encode().unwrap();
    assert_eq!((open(&bytes).header().theta, open(&bytes).layout().retained), (500, 16));
}

#[test]
fn only_the_empty_set_goes_with_another_hash_or_kind_in_whatever_order() {
    let of = |family, kind, hashes: &[u64]| -> Vec<u8> {
        let mut sketch = Sketch::new(Header::exact(family, kind, Log2k::DEFAULT), Global);
        hashes.iter().for_each(|&hash| sketch.add(hash, Weight::ONE));
        sketch.encode().unwrap()
    };
    let [one, two] = [2, 4].map(|hash| of(Family::Xxh3, KeyKind::Integer, &[hash]));
    for (family, kind) in [(Family::Xxh3, KeyKind::Text), (Family::DataSketches, KeyKind::None)] {
        let (empty, other) = (of(family, kind, &[]), of(family, kind, &[2]));
        assert_eq!(open(&empty).union(open(&one)), Ok(one.clone()));
        assert_eq!(open(&one).except(open(&empty)), Ok(one.clone()));
        assert!(open(&one).intersect::<Vec<u8>>(open(&other)).is_err());
        // The first two leave nothing, and still the third is refused.
        let mut all = [one.clone(), two.clone(), other, empty];
        for _ in 0..all.len() {
            all.rotate_left(1);
            for result in [united(&[&all[..2], &all[2..]]), intersected(&[&all[..2], &all[2..]])] {
                assert!(matches!(result, Err(Error::KindMismatch(..) | Error::FamilyMismatch(..))), "{result:?}");
            }
        }
    }
}
