//! Which parts of a group are made one.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use sketch::rollup::compaction::{Compaction, Part};

/// A group of fresh and merged parts of these sizes. Each part's address is its position.
fn group(fresh: &[i64], merged: &[i64]) -> Vec<Part<usize>> {
    let sizes = fresh.iter().chain(merged).enumerate();
    sizes.map(|(address, &bytes)| Part { address, bytes, is_fresh: address < fresh.len() }).collect()
}

fn chosen_sizes(compaction: &mut Compaction, fresh: &[i64], merged: &[i64]) -> Vec<i64> {
    compaction.choose(&mut group(fresh, merged)).iter().map(|part| part.bytes).collect()
}

#[test]
fn a_few_rows_do_not_rewrite_a_full_sketch() {
    assert_eq!(chosen_sizes(&mut Compaction::routine(3), &[20, 20, 20], &[12_000]), [20, 20, 20]);
}

#[test]
fn a_part_joins_if_it_is_at_most_twice_those_before_it_and_256_bytes() {
    // One fresh part of 92 bytes counts as 100, so the limit is 456. With that part, it is 256 + 2 * 556 = 1368.
    let choose = |merged: &[i64]| chosen_sizes(&mut Compaction::routine(1), &[92], merged);
    assert_eq!(choose(&[457]), [92]);
    assert_eq!(choose(&[1369, 456]), [92, 456]);
    assert_eq!(choose(&[1368, 456]), [92, 456, 1368]);
}

#[test]
fn quiet_groups_are_finished_as_far_as_fresh_parts_pay() {
    // Each fresh part pays for 16 bytes, and the last group may overdraw.
    let mut compaction = Compaction::routine(100);
    assert_eq!(chosen_sizes(&mut compaction, &[], &[5000]), [] as [i64; 0]);
    assert_eq!(chosen_sizes(&mut compaction, &[], &[100, 900]), [100, 900]);
    assert_eq!(chosen_sizes(&mut compaction, &[], &[100, 900]), [100, 900]);
    assert_eq!(chosen_sizes(&mut compaction, &[], &[100, 900]), [] as [i64; 0]);
    assert_eq!(chosen_sizes(&mut compaction, &[20], &[100]), [20, 100]);
}

#[test]
fn a_group_that_grows_by_a_row_at_a_time_keeps_few_parts_and_rewrites_each_row_seldom() {
    const ROWS: i64 = 20_000;
    let (mut merged, mut most_parts, mut bytes_written) = (Vec::new(), 0, 0);
    for _ in 0..ROWS {
        let mut parts = group(&[8], &merged);
        let chosen = Compaction::routine(1).choose(&mut parts).len();
        let united: i64 = parts[..chosen].iter().map(|part| part.bytes).sum();
        merged = parts[chosen..].iter().map(|part| part.bytes).chain([united]).collect();
        most_parts = most_parts.max(merged.len());
        bytes_written += united;
    }
    // Each part is over twice the one before it, from 256 bytes to 160,000: at most 10, and one that is smaller.
    assert!(most_parts <= 11, "{most_parts} parts");
    // A row rewrites that small part, of under 300 bytes. Its own 8 are then written a few times for each size.
    assert!(bytes_written < ROWS * (300 + 8 * 2 * 10), "{bytes_written} bytes");
}

proptest! {
    #![proptest_config(Config { cases: 500, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_merge_takes_every_fresh_part_and_then_the_smallest(
        fresh in prop::collection::vec(0..2000i64, 0..6),
        merged in prop::collection::vec(0..20_000i64, 0..6),
        waiting in 0..2000i64,
    ) {
        let mut parts = group(&fresh, &merged);
        let count = Compaction::routine(waiting).choose(&mut parts).len();
        let (chosen, left) = parts.split_at(count);
        prop_assert!(left.iter().all(|part| !part.is_fresh));
        let largest_taken = chosen.iter().filter(|part| !part.is_fresh).map(|part| part.bytes).max();
        prop_assert!(left.iter().all(|part| Some(part.bytes) >= largest_taken));
        // To rewrite one merged part alone would gain nothing.
        prop_assert!(count != 1 || chosen[0].is_fresh);
    }

    #[test]
    fn a_thorough_merge_leaves_one_merged_part(
        fresh in prop::collection::vec(0..2000i64, 0..4),
        merged in prop::collection::vec(0..1i64 << 30, 0..4),
    ) {
        let is_one_already = fresh.is_empty() && merged.len() == 1;
        let expected = if is_one_already { 0 } else { fresh.len() + merged.len() };
        prop_assert_eq!(chosen_sizes(&mut Compaction::Thorough, &fresh, &merged).len(), expected);
    }
}
