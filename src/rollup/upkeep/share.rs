//! The share of a merge that a writer does when there is no room for a worker.
//!
//! The user waits for it, so it takes a bounded number of rows whatever the rollup's size, and may fall behind. It reads
//! no table, and so leaves marked groups and new partitions to a worker or to `hll_vacuum_rollup`.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use pgrx::pg_sys::Oid;
use sketch::rollup::compaction::Compaction;
use sketch::rollup::pacing::{SHARE_INTERVAL, SHARE_ROWS};

use super::{countdown, merging};
use crate::error::Result;
use crate::pg::ffi::guard;
use crate::pg::server::relation::{self, LockMode};
use crate::pg::server::role::{self, Settings};
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::transaction::{self, Failure, XactEvent};
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::restore;
use crate::rollup::errors::not_ready;
use crate::rollup::merge::{self, MergePass, schedule};
use crate::rollup::parts::{self, Among, Kind, Notes, Subject};
use crate::rollup::retention;

/// Only lookups and a scan in the order of the index are bounded. With no vacuum, the planner knows little of the parts.
///
/// A share would sooner give way than hold up the commit, so it waits for a lock only as long as it may take another
/// writer to extend the table.
const BOUNDED: [(&str, &str); 7] = [
    ("enable_seqscan", "off"),
    ("enable_bitmapscan", "off"),
    ("enable_indexscan", "on"),
    ("enable_tidscan", "on"),
    ("enable_nestloop", "on"),
    ("jit", "off"),
    ("lock_timeout", "10ms"),
];

thread_local! {
    /// The parts of each rollup that this transaction owes a share, and the subtransaction that holds its locks.
    static OWED: RefCell<BTreeMap<u32, u32>> = const { RefCell::new(BTreeMap::new()) };
    static HAS_CALLBACK: Cell<bool> = const { Cell::new(false) };
}

/// How a share ended.
enum Outcome {
    /// Another merge or a command was in the way.
    GaveWay,
    /// Fresh parts are left for the next one.
    StillBehind,
    /// Another share would achieve nothing.
    Settled,
}

/// Has this transaction do a share just before it commits, so that it never holds the merge lock while it waits for
/// its user or for a command. The current subtransaction has opened the rollup for writing.
pub fn merge_at_commit(parts: Oid) {
    if !HAS_CALLBACK.replace(true) {
        transaction::register_callback(at_transaction_end);
    }
    OWED.with_borrow_mut(|owed| {
        owed.entry(parts.to_u32()).or_insert_with(transaction::subxact);
    });
}

pub fn is_owed(parts: Oid) -> bool {
    OWED.with_borrow(|owed| owed.contains_key(&parts.to_u32()))
}

fn at_transaction_end(event: XactEvent) -> Result<()> {
    match event {
        XactEvent::PreCommit => {
            for parts in OWED.take().into_keys() {
                // No statement is running, and a function in the rollup's query needs a snapshot.
                snapshot::with(Snapshot::Transaction, || pay(parts.into()));
            }
        }
        // A prepared transaction would keep the merge lock for as long as it waits.
        XactEvent::PrePrepare | XactEvent::Commit | XactEvent::AbortOrPrepare => OWED.set(BTreeMap::new()),
        // The subtransactions within one have higher numbers, and go with it.
        XactEvent::AbortSub(subxact) => OWED.with_borrow_mut(|owed| owed.retain(|_, owed_by| *owed_by < subxact)),
    }
    Ok(())
}

/// Does a share, and counts it against what this backend has written. The next commits pay what is left.
fn pay(parts: Oid) {
    let Ok(Some(rollup)) = Rollup::open(parts, LockMode::NoLock) else { return };
    match merge_share(&rollup) {
        Outcome::GaveWay => {}
        Outcome::StillBehind => countdown::extend(parts, SHARE_INTERVAL),
        Outcome::Settled => countdown::restart(parts, SHARE_INTERVAL),
    }
}

/// The writer's own rows are in place, whatever may be wrong with others. So a failure is only a warning.
fn merge_share(rollup: &Rollup) -> Outcome {
    let attempt = || {
        let outcome = Settings::new(BOUNDED).apply(|| try_share(rollup));
        // A timeout that came just as its lock did must not fail the commit.
        guard::check_interrupts();
        outcome
    };
    match transaction::in_subtransaction(attempt) {
        Ok(outcome) => outcome,
        Err(Failure::LockNotAvailable) => Outcome::GaveWay,
        Err(Failure::Error { message }) => {
            warn_of_failure(rollup, message);
            Outcome::Settled
        }
    }
}

fn warn_of_failure(rollup: &Rollup, reason: String) {
    let message = format!("could not merge the parts of rollup {}", rollup.name());
    let warning = not_ready(message, "Its owner can see why with hll_vacuum_rollup().");
    // The reason may quote any row.
    let may_know_why = relation::may_select(role::current(), rollup.source.oid);
    guard::warn(if may_know_why { warning.detail(reason) } else { warning });
}

fn try_share(rollup: &Rollup) -> Result<Outcome> {
    if !schedule::merge_lock(rollup.parts.oid()).try_lock() {
        return Ok(Outcome::GaveWay);
    }
    // The control row of a dump may be replaced only by a merge that also takes in the restored tables.
    if snapshot::with(Snapshot::Transaction, || rollup.as_owner(|_| restore::is_restored(rollup)))? {
        return Ok(Outcome::Settled);
    }
    merging::run_without_tables(rollup, |pass| {
        if !parts::has_index(pass.group_rows()) {
            return Ok(Outcome::Settled);
        }
        let share = parts::share(pass.group_rows())?;
        let origins = retention::of(rollup.mode).origins();
        merge::compact(pass, Among::These(&share.tids), Compaction::routine(0), origins)?;
        add_up_tallies(pass)?;
        Ok(if share.has_all_fresh { Outcome::Settled } else { Outcome::StillBehind })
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
