//! When a writer calls for a merge. Each backend counts only the parts that it wrote, so that they share no counter.

use std::cell::RefCell;
use std::collections::BTreeMap;

use pgrx::pg_sys::Oid;
use sketch::rollup::pacing;

use crate::pg::server::relation::Relation;
use crate::pg::server::transaction;

thread_local! {
    /// For each rollup's parts, how many more this backend writes before it calls.
    static COUNTDOWNS: RefCell<BTreeMap<u32, i64>> = const { RefCell::new(BTreeMap::new()) };
}

/// How many of these parts must wait before they are merged.
pub fn threshold(parts: &Relation) -> u64 {
    let chunks = parts.toast().map_or(0, |toast| toast.reltuples());
    pacing::threshold(parts.reltuples(), chunks)
}

pub fn note_written(parts: &Relation, written: i64) {
    // It starts at random, so that connections which each write one row call as often as one that writes them all.
    let start = || 1 + (transaction::random() % threshold(parts)) as i64;
    COUNTDOWNS.with_borrow_mut(|countdowns| {
        let left = countdowns.entry(parts.oid().to_u32()).or_insert_with(start);
        *left -= written;
    });
}

pub fn has_run_out(parts: Oid) -> bool {
    COUNTDOWNS.with_borrow(|countdowns| countdowns.get(&parts.to_u32()).is_some_and(|&left| left <= 0))
}

pub fn restart(parts: Oid, left: u64) {
    COUNTDOWNS.with_borrow_mut(|countdowns| countdowns.insert(parts.to_u32(), left as i64));
}

pub fn extend(parts: Oid, more: u64) {
    COUNTDOWNS.with_borrow_mut(|countdowns| *countdowns.entry(parts.to_u32()).or_default() += more as i64);
}
