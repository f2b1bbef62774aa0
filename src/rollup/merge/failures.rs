//! The error that the worker's last merge of a rollup ended in. It is kept until a merge succeeds or the server stops.

use std::cell::OnceCell;

use pgrx::pg_sys::Oid;
use sketch::rollup::failures::Failures;

use crate::pg::ffi::string;
use crate::pg::server::{shared, transaction};

thread_local! {
    static FAILURES: OnceCell<Option<Failures<'static>>> = const { OnceCell::new() };
}

/// `None` if the server has no shared memory left.
fn failures() -> Option<Failures<'static>> {
    FAILURES.with(|failures| *failures.get_or_init(|| shared::words(c"hll rollup failures").map(Failures::new)))
}

/// The message is in the database's encoding.
pub fn record(parts: Oid, message: &[u8]) {
    if let Some(failures) = failures() {
        failures.record(transaction::database().to_u32(), parts.to_u32(), message);
    }
}

pub fn forget(parts: Oid) {
    if let Some(failures) = failures() {
        failures.forget(transaction::database().to_u32(), parts.to_u32());
    }
}

pub fn last(parts: Oid) -> Option<String> {
    Some(string::decode(&failures()?.message(transaction::database().to_u32(), parts.to_u32())?))
}
