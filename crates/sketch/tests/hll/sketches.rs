//! However a sketch is put together, it has the bytes of the sketch of all its values.

use proptest::prelude::*;
use sketch::hash::xxh3;
use sketch::hll::{Accumulator, Error, Family, Gatherer, Header, HllRef, Log2m, Rule, Sketch, Sparsity};
use sketch::key::KeyKind;
use sketch::memory::Global;

use crate::model::stored;
use crate::{any_hashes, any_header, any_shape, header, seeded, shape};

pub fn bytes(sketch: HllRef<'_>) -> Vec<u8> {
    sketch.encode(Sparsity::Auto).unwrap()
}

pub fn parse(bytes: &[u8]) -> HllRef<'_> {
    HllRef::parse(bytes).unwrap()
}

pub fn built(header: Header, hashes: &[u64]) -> Vec<u8> {
    let mut sketch = Sketch::new(header, Global);
    sketch.add_all(hashes);
    bytes(sketch.as_ref())
}

/// An aggregate over stored sketches, split in two after `split` of them.
pub fn aggregate(inputs: &[&[u8]], split: usize, rule: Rule) -> Result<Vec<u8>, Error> {
    let mut whole: Option<Accumulator> = None;
    for part in [&inputs[..split], &inputs[split..]].into_iter().filter(|part| !part.is_empty()) {
        let mut state = Accumulator::new(parse(part[0]).header(), Global);
        part.iter().try_for_each(|input| state.absorb(parse(input), rule))?;
        let form = if split.is_multiple_of(2) { Sparsity::Smallest } else { Sparsity::Quickest };
        let state = Accumulator::deserialize(&state.serialize_as::<Vec<u8>>(form)?, Global)?;
        whole.get_or_insert_with(|| Accumulator::new(state.header(), Global)).combine(&state, rule)?;
    }
    Ok(bytes(whole.unwrap().sketch()))
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn adding_writes_what_the_format_says(header in any_header(0..=13), hashes in any_hashes(13), raw in prop::collection::vec(0..40u64, 0..4)) {
        let hashes = [hashes, raw].concat();
        let expected = stored(header, &hashes);
        prop_assert_eq!(built(header, &hashes), expected.clone());
        prop_assert_eq!(bytes(parse(&expected)), expected);
    }

    #[test]
    fn high_precisions_cost_only_their_content(mut header in any_header(18..=30), hashes in any_hashes(10)) {
        header.shape.sparseon = true;
        let (left, right) = hashes.split_at(hashes.len() / 2);
        let (left, right) = (stored(header, left), stored(header, right));
        prop_assert_eq!(aggregate(&[&left, &right], 1, Rule::Union).unwrap(), stored(header, &hashes));
    }

    #[test]
    fn adding_to_stored_bytes_equals_building(header in any_header(0..=10), old in any_hashes(12), new in any_hashes(2)) {
        let added: Vec<u8> = parse(&stored(header, &old)).encode_with(header, &new, Sparsity::Auto).unwrap();
        prop_assert_eq!(added, stored(header, &[old, new].concat()));
    }

    #[test]
    fn a_union_is_the_sketch_of_all_values(header in any_header(0..=12), parts in prop::collection::vec(any_hashes(11), 1..6), split in 0..6usize) {
        let inputs: Vec<_> = parts.iter().map(|part| stored(header, part)).collect();
        let inputs: Vec<_> = inputs.iter().map(Vec::as_slice).collect();
        prop_assert_eq!(aggregate(&inputs, split.min(inputs.len()), Rule::Union).unwrap(), stored(header, &parts.concat()));
    }

    #[test]
    fn a_merge_is_the_sketch_at_the_lowest_precision(parts in prop::collection::vec((any_shape(4..=12), any_hashes(11)), 1..6), split in 0..6usize) {
        let inputs: Vec<_> = parts.iter().map(|(shape, hashes)| stored(header(Family::Xxh3, *shape), hashes)).collect();
        let inputs: Vec<_> = inputs.iter().map(Vec::as_slice).collect();
        let all: Vec<u64> = parts.iter().flat_map(|(_, hashes)| hashes.clone()).collect();
        let deciding: Vec<_> = parts.iter().filter(|(_, hashes)| all.is_empty() || !hashes.is_empty()).map(|(shape, _)| shape.parameters()).collect();
        let lowest = |parameter: usize| deciding.iter().map(|shape| shape[parameter]).min().unwrap();
        let expthresh = if deciding.iter().all(|shape| shape[2] == lowest(2)) { lowest(2) } else { 0 };
        let expected = stored(header(Family::Xxh3, shape([lowest(0), lowest(1), expthresh, lowest(3)])), &all);
        prop_assert_eq!(aggregate(&inputs, split.min(inputs.len()), Rule::Merge).unwrap(), expected);
    }

    #[test]
    fn a_fold_is_the_sketch_built_at_that_precision(family in prop::sample::select(Family::ALL.to_vec()), high in any_shape(4..=14), lower in 0..10i32, hashes in any_hashes(13)) {
        let mut low = high;
        low.log2m = Log2m::new((i32::from(high.log2m.get()) - lower).max(4)).unwrap();
        let folded = parse(&built(header(family, high), &hashes)).fold(low.log2m).unwrap();
        prop_assert_eq!(bytes(folded.as_ref()), built(header(family, low), &hashes));
    }
}

#[test]
fn no_order_or_split_changes_a_result_or_hides_a_mismatch() {
    let (coarse, fine) = (shape([10, 5, -1, 1]), shape([12, 5, -1, 1]));
    let text = Header { kind: KeyKind::Text, ..header(Family::Xxh3, fine) };
    let families = [Family::Murmur3, Family::Xxh3, Family::Redis];
    let headers = families.iter().flat_map(|&family| [header(family, coarse), header(family, fine)]).chain([text]);
    let mut sketches: Vec<_> = headers.flat_map(|header| [built(header, &[]), built(header, &[1 << 40])]).collect();
    sketches.push(vec![0x10, 0x8a, 0x7f]);
    let (mut refused, mut accepted) = (0, 0);
    for rule in [Rule::Union, Rule::Merge] {
        for triple in 0..sketches.len().pow(3) {
            let [a, b, c] =
                [0, 1, 2].map(|digit| sketches[triple / sketches.len().pow(digit) % sketches.len()].as_slice());
            let expected = aggregate(&[a, b, c], 0, rule).ok();
            for (order, split) in [([a, b, c], 1), ([b, c, a], 2), ([c, b, a], 0)] {
                assert_eq!(aggregate(&order, split, rule).ok(), expected, "{rule:?} of {order:02x?}");
            }
            *if expected.is_some() { &mut accepted } else { &mut refused } += 1;
        }
    }
    assert!(refused > 1000 && accepted > 1000);
}

#[test]
fn a_partial_state_is_as_small_as_its_content() {
    let mut state = Accumulator::new(header(Family::Xxh3, shape([20, 5, 0, 0])), Global);
    state.add_all(&[1 << 30, 1 << 30 | 1]);
    // The prelude, the header, and two words of 25 bits.
    assert_eq!(state.serialize::<Vec<u8>>().unwrap().len(), 3 + 5 + 7);
}

#[test]
fn a_partial_state_has_these_bytes_on_every_machine() {
    let mut state = Accumulator::new(header(Family::Murmur3, shape([11, 5, -1, 1])), Global);
    state.add_all(&[7; 300]);
    let bytes: Vec<u8> = state.serialize().unwrap();
    assert_eq!(hex::encode(&bytes), ["01", "fb2c01", "018b7f", "128b7f", "0000000000000007"].concat());
    assert_eq!(Accumulator::deserialize(&bytes, Global).unwrap().values(), 300);
    for len in (0..bytes.len()).filter(|&len| len != 10) {
        assert!(Accumulator::deserialize(&bytes[..len], Global).is_err(), "cut to {len} bytes");
    }
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn a_gatherer_hands_on_the_state_of_its_values(
        header in any_header(4..=14),
        distinct in prop_oneof![1_u64..40, 1_u64..4000],
        rows in prop_oneof![0_u64..70, 0_u64..5000],
        batch in 1_usize..300,
    ) {
        let hashes: Vec<_> = (0..rows).map(|row| xxh3(&(row % distinct).to_le_bytes()) * (row % 97).min(1)).collect();
        let mut gatherer = Gatherer::new(header, Global);
        hashes.chunks(batch).for_each(|hashes| gatherer.add_all(hashes, Global));
        let state = Accumulator::deserialize(&gatherer.serialize::<Vec<u8>>(Global).unwrap(), Global).unwrap();
        prop_assert_eq!((bytes(state.sketch()), state.values()), (stored(header, &hashes), rows));
    }
}
