//! The calls for a merge that backends leave for a worker.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;

use sketch::rollup::calls::{Calls, WORDS};

fn zeros() -> [AtomicU64; WORDS] {
    std::array::from_fn(|_| AtomicU64::new(0))
}

#[test]
fn a_worker_takes_each_call_of_its_own_database_once() {
    let words = zeros();
    let calls = Calls::new(&words);
    for (database, rollup) in [(5, 70), (6, 70), (5, u32::MAX), (5, 70)] {
        calls.post(database, rollup);
    }
    assert_eq!(calls.take(5), [70, u32::MAX]);
    assert_eq!((calls.has_any(5), calls.has_any(6)), (false, true));
    assert_eq!(calls.take(6), [70]);
}

#[test]
fn calls_that_nobody_takes_keep_no_new_one_out() {
    let words = zeros();
    let calls = Calls::new(&words);
    (1..1000).for_each(|dropped_database| calls.post(dropped_database, 70));
    calls.post(1000, 71);
    assert_eq!(calls.take(1000), [71]);
}

#[test]
fn no_call_is_lost_while_there_is_room() {
    let words = zeros();
    let calls = Calls::new(&words);
    let mut taken = BTreeSet::new();
    std::thread::scope(|scope| {
        for first in [0, 50, 100, 150] {
            scope.spawn(move || (first..first + 50).for_each(|rollup| calls.post(5, rollup)));
        }
        taken.extend(calls.take(5));
    });
    taken.extend(calls.take(5));
    assert_eq!(taken, (0..200).collect());
}

#[test]
fn one_caller_asks_for_a_worker_until_that_starts_or_the_second_ends() {
    let words = zeros();
    let calls = Calls::new(&words);
    assert!(calls.claim_launch(5, 100));
    assert!(!calls.claim_launch(5, 100));
    assert!(calls.claim_launch(5, 101));
    calls.end_launch();
    assert!(calls.claim_launch(5, 101));
    assert!(calls.claim_launch(6, 101));
}
