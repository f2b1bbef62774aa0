//! The share of a merge that a writer does when there is no room for a worker.
//!
//! The user waits for it, so it takes a bounded number of rows whatever the rollup's size, and may fall behind. It reads
//! no table, and so leaves marked groups and new partitions to a worker or to `hll_vacuum_rollup`.
//!
//! It runs after the deferred triggers, when a commit expects no more of users' code. So it evaluates no part of the
//! rollup's query, and is given the shape of the parts beforehand.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use pgrx::pg_sys::Oid;
use sketch::rollup::compaction::Compaction;
use sketch::rollup::pacing::{SHARE_INTERVAL, SHARE_ROWS};
use sketch::rollup::tally::Tally;

use super::countdown;
use crate::error::{Result, SqlState};
use crate::pg::ffi::guard;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{self, LockMode};
use crate::pg::server::role::{self, Settings};
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::transaction::{self, XactEvent};
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::restore;
use crate::rollup::errors::not_ready;
use crate::rollup::merge::{self, schedule};
use crate::rollup::parts::{self, Among, GroupRows, Kind, Note, Notes, PartWriter, Shape};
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
    /// What this transaction owes, by the OID of the parts.
    static OWED: RefCell<BTreeMap<u32, Debt>> = const { RefCell::new(BTreeMap::new()) };
    static HAS_CALLBACK: Cell<bool> = const { Cell::new(false) };
}

struct Debt {
    /// The subtransaction that holds the rollup's locks.
    subxact: u32,
    shape: Shape,
}

/// How a share ended.
enum Outcome {
    /// Another merge was running, so nothing was done.
    NotStarted,
    /// It met a lock or an error, and its work was rolled back.
    Undone,
    /// Fresh parts are left for the next one.
    StillBehind,
    /// Another share would achieve nothing.
    Settled,
}

/// Has this transaction do a share just before it commits, so that it never holds the merge lock while it waits for
/// its user or for a command. The current subtransaction has opened the rollup for writing.
pub fn merge_at_commit(parts: Oid, shape: &Shape) {
    if !HAS_CALLBACK.replace(true) {
        transaction::register_callback(at_transaction_end);
    }
    OWED.with_borrow_mut(|owed| {
        owed.entry(parts.to_u32()).or_insert_with(|| Debt { subxact: transaction::subxact(), shape: shape.clone() });
    });
}

pub fn is_owed(parts: Oid) -> bool {
    OWED.with_borrow(|owed| owed.contains_key(&parts.to_u32()))
}

fn at_transaction_end(event: XactEvent) -> Result<()> {
    match event {
        XactEvent::PreCommit => {
            for (parts, debt) in OWED.take() {
                // No statement is running, and a procedure that commits keeps its memory.
                snapshot::with(Snapshot::Transaction, || scoped(|_| pay(parts.into(), debt.shape)));
                // The owner may have put an index on the parts that calls a function.
                transaction::close_late_cursors();
            }
        }
        // A prepared transaction would keep the merge lock for as long as it waits.
        XactEvent::PrePrepare | XactEvent::Commit | XactEvent::AbortOrPrepare => OWED.set(BTreeMap::new()),
        // The subtransactions within one have higher numbers, and go with it.
        XactEvent::AbortSub(subxact) => OWED.with_borrow_mut(|owed| owed.retain(|_, debt| debt.subxact < subxact)),
    }
    Ok(())
}

/// Does a share, and counts it against what this backend has written. The next commits pay what is left.
fn pay(parts: Oid, shape: Shape) {
    let Ok(Some(rollup)) = Rollup::open(parts, LockMode::NoLock) else { return };
    // The extension may have been moved since.
    let shape = Shape { schema: rollup.schema.clone(), ..shape };
    match merge_share(&rollup, &shape) {
        Outcome::NotStarted => {}
        Outcome::StillBehind => countdown::extend(parts, SHARE_INTERVAL),
        Outcome::Undone | Outcome::Settled => countdown::restart(parts, SHARE_INTERVAL),
    }
}

/// The writer's own rows are in place, whatever may be wrong with others. So a failure is only a warning.
fn merge_share(rollup: &Rollup, shape: &Shape) -> Outcome {
    let attempt = || {
        let outcome = Settings::new(BOUNDED).apply(|| try_share(rollup, shape));
        // A timeout that came just as its lock did must not fail the commit.
        guard::check_interrupts();
        outcome
    };
    match transaction::in_subtransaction(attempt) {
        Ok(outcome) => outcome,
        Err(error) if error.0.state == SqlState::ERRCODE_LOCK_NOT_AVAILABLE => Outcome::Undone,
        Err(error) => {
            warn_of_failure(rollup, error.0.message);
            Outcome::Undone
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

fn try_share(rollup: &Rollup, shape: &Shape) -> Result<Outcome> {
    if !schedule::merge_lock(rollup.parts.oid()).try_lock() {
        return Ok(Outcome::NotStarted);
    }
    rollup.check_shape(shape)?;
    rollup.as_owner(|memory| {
        let rows = GroupRows { memory, table: &rollup.parts, shape };
        // The snapshot is taken under the merge lock, so that it sees the last merge.
        snapshot::with(Snapshot::Transaction, || merge_first_rows(rollup, rows))
    })
}

fn merge_first_rows(rollup: &Rollup, rows: GroupRows<'_, '_>) -> Result<Outcome> {
    // The control row of a dump may be replaced only by a merge that also takes in the restored tables.
    let notes = Notes::read(rows.table, &[Kind::Control]);
    if restore::is_restored(rollup, &notes) || !rows.has_index() {
        return Ok(Outcome::Settled);
    }
    PartWriter::with(rows.table, rows.shape, None, |writer| {
        merge::replace_control_row(rollup, writer, &notes);
        let share = parts::share(rows)?;
        let origins = retention::of(rollup).origins();
        merge::compact(rows, writer, &Among::These(share.tids), Compaction::routine(0), origins)?;
        add_up_tallies(rollup, writer);
        Ok(if share.has_all_fresh { Outcome::Settled } else { Outcome::StillBehind })
    })
}

/// Replaces some tallies by one for each of their tables.
fn add_up_tallies(rollup: &Rollup, writer: &PartWriter<'_>) {
    let tallies = Notes::first(&rollup.parts, Kind::Tally, SHARE_ROWS as usize);
    let mut sums = BTreeMap::<Note, Tally>::new();
    for stored in tallies.all() {
        *sums.entry(stored.note.with_tally(Tally::NONE)).or_default() += stored.note.tally();
    }
    writer.replace_notes(tallies.all(), sums.into_iter().map(|(note, tally)| note.with_tally(tally)));
}
