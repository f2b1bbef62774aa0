//! No part lies partly within the ranges that are read from a table.

use sketch::hash::xxh3;
use sketch::rollup::stretches::{Stretches, Use, is_within};

fn draw(seed: u64, part: u64, purpose: u64, below: u64) -> i64 {
    (xxh3(&[seed, part, purpose].map(u64::to_le_bytes).concat()) % below) as i64
}

#[test]
fn each_part_is_read_whole_or_not_at_all() {
    // The last has more stretches than are kept apart.
    for (seed, parts) in (0..200).map(|seed| (seed, 30)).chain([(200, 40_000)]) {
        let part = |number| {
            let first = draw(seed, number, 0, 20 * parts);
            let usable = if draw(seed, number, 2, 9) == 0 { Use::None } else { Use::Whole };
            (first..=first + draw(seed, number, 1, 20), usable)
        };
        let mut stretches = Stretches::default();
        (0..parts).map(part).for_each(|(span, usable)| stretches.add(span, usable));
        let ranges = stretches.to_read();
        assert!(ranges.windows(2).all(|pair| pair[0].end() < pair[1].start()));
        for (span, usable) in (0..parts).map(part) {
            let is_read = is_within(&ranges, *span.start());
            assert!(span.clone().all(|time| is_within(&ranges, time) == is_read), "{seed}: {span:?}");
            assert!(is_read || usable == Use::Whole, "{seed}: {span:?}");
        }
    }
}

#[test]
fn no_more_is_read_than_overlaps_an_unusable_part() {
    let mut stretches = Stretches::default();
    let parts =
        [(0..=9, Use::Whole), (12..=19, Use::Whole), (10..=13, Use::None), (25..=29, Use::None), (30..=39, Use::Whole)];
    parts.into_iter().for_each(|(span, usable)| stretches.add(span, usable));
    assert_eq!(stretches.to_read(), [10..=29]);
}
