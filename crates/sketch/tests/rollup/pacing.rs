//! When a worker merges. Its clock is given to it, so nothing here waits.

use std::time::{Duration, Instant};

use sketch::rollup::pacing::{Backlog, Cause, Decision, MarkedGroups, Pacer, needs_vacuum, threshold};

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn fresh(fresh: u64) -> Backlog {
    Backlog { fresh, marks: 0 }
}

/// A worker that has just ended a merge which took so long, and that moment.
fn after_a_merge(cause: Cause, time: Duration) -> (Pacer, Instant) {
    let start = Instant::now();
    let mut pacer = Pacer::new(start);
    pacer.note_merge(cause, start, start + time, Duration::ZERO);
    (pacer, start + time)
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
    assert_eq!(Pacer::new(now).decide(now, fresh(0), 1000), Decision::Merge(Cause::Request));
}

#[test]
fn it_looks_again_when_the_others_should_be_there() {
    let (pacer, merged) = after_a_merge(Cause::Request, Duration::ZERO);
    let decide = |elapsed, found| pacer.decide(merged + ms(elapsed), fresh(found), 1000);
    assert_eq!(decide(125, 500), Decision::Wait(ms(125)));
    assert_eq!(decide(125, 999), Decision::Wait(ms(25)));
    assert_eq!(decide(125, 0), Decision::Wait(ms(200)));
    assert_eq!(decide(125, 1000), Decision::Merge(Cause::FreshParts(MarkedGroups::Recount)));
}

#[test]
fn after_a_quiet_second_it_merges_whatever_waits_and_leaves() {
    let (pacer, merged) = after_a_merge(Cause::Request, Duration::ZERO);
    assert_eq!(pacer.decide(merged + ms(1000), fresh(1), 1000), Decision::Wait(ms(200)));
    assert_eq!(pacer.decide(merged + ms(1001), fresh(1), 1000), Decision::Merge(Cause::Departure));
    assert_eq!(pacer.decide(merged + ms(1001), fresh(0), 1000), Decision::Leave);

    let (pacer, merged) = after_a_merge(Cause::Departure, ms(100));
    assert_eq!(pacer.decide(merged + ms(1000), fresh(1), 1000), Decision::Wait(ms(200)));
    assert_eq!(pacer.decide(merged + ms(1100), fresh(1), 1000), Decision::Leave);
}

#[test]
fn fresh_parts_do_not_wait_for_a_rest_and_do_not_shorten_it() {
    let (mut pacer, merged) = after_a_merge(Cause::Request, ms(100));
    let cause = Cause::FreshParts(MarkedGroups::Leave);
    assert_eq!(pacer.decide(merged, fresh(1000), 1000), Decision::Merge(cause));
    pacer.note_merge(cause, merged, merged + ms(500), Duration::ZERO);
    let decide = |elapsed| pacer.decide(merged + ms(elapsed), Backlog { fresh: 0, marks: 5000 }, 1000);
    assert_eq!(decide(1099), Decision::Wait(ms(200)));
    assert_eq!(decide(1100), Decision::Merge(Cause::Request));
}

#[test]
fn readers_who_call_all_the_time_get_under_a_tenth_of_its_time() {
    for merge_time in [3, 50, 400, 5000].map(ms) {
        let start = Instant::now();
        let (mut pacer, mut now, mut busy) = (Pacer::new(start), start, Duration::ZERO);
        while now - start < Duration::from_secs(3600) {
            pacer.note_call();
            match pacer.decide(now, Backlog { fresh: 3, marks: 3 }, 1000) {
                Decision::Merge(cause) => {
                    pacer.note_merge(cause, now, now + merge_time, merge_time / 2);
                    (now, busy) = (now + merge_time, busy + merge_time);
                }
                Decision::Wait(pause) => now += pause,
                Decision::Leave => pacer = Pacer::new(now),
            }
        }
        assert!((Duration::from_secs(1)..Duration::from_secs(360)).contains(&busy), "{busy:?}");
    }
}

#[test]
fn a_vacuum_waits_until_a_fifth_as_many_rows_are_dead_as_live() {
    assert_eq!([499, 500].map(|dead_rows| needs_vacuum(dead_rows, 10)), [false, true]);
    assert_eq!([199_999, 200_000].map(|dead_rows| needs_vacuum(dead_rows, 1_000_000)), [false, true]);
}
