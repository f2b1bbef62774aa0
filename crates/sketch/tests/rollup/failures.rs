//! The last errors of the worker.

use std::sync::atomic::AtomicU64;

use sketch::rollup::failures::{Failures, MOST_BYTES, WORDS};

#[test]
fn each_rollup_has_its_own_last_message_or_none() {
    let words = [const { AtomicU64::new(0) }; WORDS];
    let failures = Failures::new(&words);
    failures.record(1, 7, &[b'x'; MOST_BYTES]);
    failures.record(2, 7, b"other");
    failures.record(1, 7, b"last");
    assert_eq!(
        [1, 2, 3].map(|database| failures.message(database, 7)),
        [Some(b"last".into()), Some(b"other".into()), None]
    );
    failures.forget(1, 7);
    assert_eq!(failures.message(1, 7), None);

    for rollup in 0..100_u32 {
        failures.record(5, rollup, rollup.to_string().as_bytes());
        assert_eq!(failures.message(5, rollup), Some(rollup.to_string().into()));
    }
    assert!(
        (0..100).all(|rollup| failures.message(5, rollup).is_none_or(|text| text == rollup.to_string().as_bytes()))
    );
}
