//! The share of a merge that a writer does when there is no room for a worker.
//!
//! The user waits for it, so it takes a bounded number of rows whatever the rollup's size, and may fall behind. It reads
//! no table, and so leaves marked groups and new partitions to a worker or to `hll_vacuum_rollup`.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use pgrx::pg_sys::Oid;
use sketch::rollup::compaction::Compaction;
use sketch::rollup::pacing::SHARE_ROWS;

use super::merging;
use crate::error::Result;
use crate::pg::ffi::guard;
use crate::pg::server::relation::{self, LockMode};
use crate::pg::server::role::{self, Settings};
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::transaction::{self, XactEvent};
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::restore;
use crate::rollup::errors::not_ready;
use crate::rollup::merge::{self, MergePass, schedule};
use crate::rollup::parts::{self, Among, Kind, Notes, Subject};
use crate::rollup::retention;

/// Only lookups and a scan in the order of the index are bounded. With no vacuum, the planner knows little of the parts.
const BY_INDEX: [(&str, &str); 6] = [
    ("enable_seqscan", "off"),
    ("enable_bitmapscan", "off"),
    ("enable_indexscan", "on"),
    ("enable_tidscan", "on"),
    ("enable_nestloop", "on"),
    ("jit", "off"),
];

thread_local! {
    /// The parts of the rollups that this transaction owes a share.
    static OWED: RefCell<BTreeSet<u32>> = const { RefCell::new(BTreeSet::new()) };
    static HAS_CALLBACK: Cell<bool> = const { Cell::new(false) };
}

/// Has this transaction do a share just before it commits. It waits for no other lock after that, so its holding the
/// merge lock can be no part of a deadlock.
pub fn merge_at_commit(parts: Oid) {
    if !HAS_CALLBACK.replace(true) {
        transaction::register_callback(at_transaction_end);
    }
    OWED.with_borrow_mut(|owed| owed.insert(parts.to_u32()));
}

fn at_transaction_end(event: XactEvent) -> Result<()> {
    match event {
        XactEvent::PreCommit => {
            for parts in OWED.take() {
                // The lock is gone if the subtransaction that wrote the parts was rolled back.
                if !relation::try_lock(parts.into(), LockMode::RowExclusive) {
                    continue;
                }
                if let Ok(Some(rollup)) = Rollup::open(parts.into(), LockMode::NoLock) {
                    merge_share(&rollup);
                }
            }
        }
        // A prepared transaction would keep the merge lock for as long as it waits.
        XactEvent::PrePrepare | XactEvent::Commit | XactEvent::AbortOrPrepare => OWED.set(BTreeSet::new()),
        XactEvent::AbortSub(_) => {}
    }
    Ok(())
}

/// The writer's own rows are in place, whatever may be wrong with others. So a failure is only a warning.
fn merge_share(rollup: &Rollup) {
    let Err(reason) = transaction::in_subtransaction(|| try_share(rollup)) else { return };
    let message = format!("could not merge the parts of rollup {}", rollup.name());
    let warning = not_ready(message, "Its owner can see why with hll_vacuum_rollup().");
    // The reason may quote any row.
    let may_know_why = relation::may_select(role::current(), rollup.source.oid);
    guard::warn(if may_know_why { warning.detail(reason) } else { warning });
}

fn try_share(rollup: &Rollup) -> Result<()> {
    if !schedule::merge_lock(rollup.parts.oid()).try_lock() {
        return Ok(());
    }
    Settings::new(BY_INDEX).apply(|| {
        // The control row of a dump may be replaced only by a merge that also takes in the restored tables.
        if snapshot::with(Snapshot::Transaction, || rollup.as_owner(|_| restore::is_restored(rollup)))? {
            return Ok(());
        }
        merging::run_without_tables(rollup, |pass| {
            if !parts::has_index(pass.group_rows())? {
                return Ok(());
            }
            let share = parts::share(pass.group_rows())?;
            let origins = retention::of(rollup.mode).origins();
            merge::compact(pass, Among::These(&share), Compaction::routine(0), origins)?;
            add_up_tallies(pass)
        })
    })
}

/// Replaces some tallies by one for each of their subjects.
fn add_up_tallies(pass: &MergePass<'_, '_>) -> Result<()> {
    let mut sums = BTreeMap::<Subject, i64>::new();
    for tally in Notes::first(&pass.rollup.parts, Kind::Tally, SHARE_ROWS)?.of_kind(Kind::Tally) {
        *sums.entry(Subject { origin: tally.origin, stamp: Some(tally.stamp) }).or_default() += tally.number;
        pass.writer.delete(tally.tid);
    }
    for (subject, rows_gained) in sums {
        pass.writer.append_note(Kind::Tally, subject, rows_gained);
    }
    Ok(())
}
