//! When a worker merges. Its clock is given to it, so nothing here waits.

use std::time::{Duration, Instant};

use sketch::rollup::pacing::{Backlog, Decision, Pacer, Round, needs_vacuum, threshold};

const USUAL: Round = Round { is_last: false, may_recount: true };

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn fresh(fresh: u64) -> Backlog {
    Backlog { fresh, marks: 0 }
}

/// A worker that has just ended a merge, and that moment.
fn after_a_merge(recount_time: Duration) -> (Pacer, Instant) {
    let now = Instant::now();
    let mut pacer = Pacer::new(now);
    pacer.note_merge(now, recount_time);
    (pacer, now)
}

#[test]
fn a_larger_rollup_waits_for_more_parts() {
    assert_eq!(threshold(0, 0), 1000);
    assert_eq!(threshold(100_000, 0), 50_000);
    assert_eq!(threshold(100, 3000), 3000);
    assert_eq!(threshold(100, 1_000_000), 5000);
}

#[test]
fn a_new_worker_merges_even_if_nothing_waits() {
    let now = Instant::now();
    assert_eq!(Pacer::new(now).decide(now, USUAL, fresh(0), 1000), Decision::Merge);
}

#[test]
fn it_looks_again_when_the_rest_should_be_there() {
    let (pacer, merged) = after_a_merge(Duration::ZERO);
    let decide = |elapsed, found| pacer.decide(merged + ms(elapsed), USUAL, fresh(found), 1000);
    assert_eq!(decide(125, 500), Decision::Wait(ms(125)));
    assert_eq!(decide(125, 999), Decision::Wait(ms(25)));
    assert_eq!(decide(125, 0), Decision::Wait(ms(200)));
    assert_eq!(decide(125, 1000), Decision::Merge);
}

#[test]
fn after_a_quiet_second_it_merges_whatever_waits_and_leaves() {
    let (pacer, merged) = after_a_merge(Duration::ZERO);
    assert!(!pacer.round(merged + ms(1000)).is_last);
    let now = merged + ms(1001);
    let round = pacer.round(now);
    assert!(round.is_last);
    assert_eq!(pacer.decide(now, round, fresh(1), 1000), Decision::Merge);
    assert_ne!(pacer.decide(now, round, fresh(0), 1000), Decision::Merge);
}

#[test]
fn marked_groups_take_a_tenth_of_its_time() {
    let (mut pacer, merged) = after_a_merge(ms(100));
    // A merge that reads no table does not bring the next recount forward.
    pacer.note_merge(merged + ms(500), Duration::ZERO);
    let decide = |now| pacer.decide(now, pacer.round(now), Backlog { fresh: 0, marks: 5000 }, 1000);
    assert_ne!(decide(merged + ms(899)), Decision::Merge);
    assert_eq!(decide(merged + ms(900)), Decision::Merge);
}

#[test]
fn a_vacuum_waits_until_a_fifth_as_many_rows_are_dead_as_live() {
    assert_eq!([499, 500].map(|dead_rows| needs_vacuum(dead_rows, 10)), [false, true]);
    assert_eq!([199_999, 200_000].map(|dead_rows| needs_vacuum(dead_rows, 1_000_000)), [false, true]);
}
