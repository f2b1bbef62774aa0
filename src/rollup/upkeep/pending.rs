//! The rows that this backend's running statements have written, and that are not parts yet.
//!
//! Each function borrows that state only for a moment, and calls nothing meanwhile that could fire a trigger.

use std::cell::{Cell, RefCell};
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::mem::ManuallyDrop;
use std::rc::Rc;

use pgrx::pg_sys::Oid;
use sketch::rollup::tally::Tally;

use super::feed::Feed;
use super::revisions::Revisions;
use crate::error::Result;
use crate::pg::server::transaction::{self, XactEvent};
use crate::pg::server::{Tuplestore, role};
use crate::rollup::coverage::UnwrittenRows;

/// When the batches of a backend have taken this much memory, they are written without waiting for the statement's end.
const MOST_BYTES: usize = 8 << 20;

/// The rows that one command wrote to one table, for one rollup.
pub struct Batch {
    pub feed: Rc<Feed>,
    /// They have the types of the plan's `input`.
    pub rows: Tuplestore,
    pub old_rows: usize,
    pub has_new_rows: bool,
    pub revisions: Option<Revisions>,
    /// What it adds to the table's tally.
    pub tally: Tally,
    /// Whether a dump is loading these rows into a table that has a tally. What becomes of them depends on them all,
    /// so they wait for the statement's end in a file, which must be closed.
    pub is_load: bool,
}

impl Batch {
    fn new(feed: &Rc<Feed>) -> Box<Self> {
        let is_load = feed.tally_note.is_some() && role::is_running_a_dump();
        let rows =
            if is_load { Tuplestore::spilling(&feed.plan.input) } else { Tuplestore::in_memory(&feed.plan.input) };
        Box::new(Self {
            feed: Rc::clone(feed),
            rows,
            old_rows: 0,
            has_new_rows: false,
            revisions: None,
            tally: Tally::NONE,
            is_load,
        })
    }

    /// The memory that it takes, as far as a flush before the statement's end would free that.
    fn bytes(&self) -> usize {
        if self.is_load { 0 } else { self.rows.bytes() + self.revisions.as_ref().map_or(0, Revisions::bytes) }
    }
}

/// In this order, a subtransaction's batches lie together, and within those a rollup's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchKey {
    pub subxact: u32,
    pub parts: u32,
    pub trigger: u32,
    pub command: u32,
}

/// A flush trigger that is queued.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct FlushKey {
    subxact: u32,
    parts: u32,
}

/// A row that has left its partition. Its arrival is that command's next event for that rollup.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct MoveKey {
    parts: u32,
    command: u32,
}

#[derive(Default)]
struct PendingRows {
    batches: BTreeMap<BatchKey, Box<Batch>>,
    /// About how much memory those take.
    bytes: usize,
    queued_flushes: BTreeSet<FlushKey>,
    moves: BTreeSet<MoveKey>,
    /// For each subtransaction, the rows that are written and whose trigger has not fired. No count is 0.
    expected: BTreeMap<u32, usize>,
}

thread_local! {
    /// It is never dropped, since PostgreSQL's memory is gone by the time that the process ends.
    static PENDING: ManuallyDrop<RefCell<PendingRows>> = ManuallyDrop::default();
    static HAS_CALLBACK: Cell<bool> = const { Cell::new(false) };
}

fn with_pending<T>(change: impl FnOnce(&mut PendingRows) -> T) -> T {
    if !HAS_CALLBACK.replace(true) {
        transaction::register_callback(at_transaction_end);
    }
    PENDING.with(|pending| change(&mut pending.borrow_mut()))
}

fn at_transaction_end(event: XactEvent) -> Result<()> {
    with_pending(|pending| match event {
        XactEvent::PreCommit | XactEvent::PrePrepare => {
            assert!(pending.batches.is_empty(), "rows were left out of a rollup")
        }
        XactEvent::Commit | XactEvent::AbortOrPrepare => *pending = PendingRows::default(),
        // The subtransactions within one have higher numbers, and go with it.
        XactEvent::AbortSub(subxact) => {
            drop(pending.batches.split_off(&BatchKey { subxact, parts: 0, trigger: 0, command: 0 }));
            drop(pending.queued_flushes.split_off(&FlushKey { subxact, parts: 0 }));
            drop(pending.expected.split_off(&subxact));
        }
    });
    Ok(())
}

/// A row has been written, and its trigger will fire later.
pub fn expect_row(subxact: u32) {
    with_pending(|pending| *pending.expected.entry(subxact).or_default() += 1);
}

/// The trigger of a row is firing.
pub fn receive_row(subxact: u32) {
    with_pending(|pending| {
        let Entry::Occupied(mut rows) = pending.expected.entry(subxact) else { return };
        *rows.get_mut() -= 1;
        if *rows.get() == 0 {
            rows.remove();
        }
    });
}

/// How many triggers of rows are still to fire, for all rollups together.
pub fn expected_rows(subxact: u32) -> usize {
    with_pending(|pending| pending.expected.get(&subxact).copied().unwrap_or(0))
}

/// A row has left its partition, to arrive in another.
pub fn note_departure(parts: Oid, command: u32) {
    with_pending(|pending| pending.moves.insert(MoveKey { parts: parts.to_u32(), command }));
}

/// Whether this command's last event was a departure, which is then forgotten.
pub fn take_departure(parts: Oid, command: u32) -> bool {
    with_pending(|pending| pending.moves.remove(&MoveKey { parts: parts.to_u32(), command }))
}

/// What a caller must see to once it has added to a batch.
pub struct Added {
    /// No flush trigger is queued for this rollup and subtransaction. It counts as queued from now on.
    pub needs_flush_trigger: bool,
    /// The batches have taken all the memory that they may.
    pub is_full: bool,
}

/// Lends a batch to be added to, which is a new one if need be.
pub fn add_to_batch(key: BatchKey, feed: &Rc<Feed>, add: impl FnOnce(&mut Batch)) -> Added {
    // It is taken out meanwhile, since adding a row calls into PostgreSQL.
    let known = with_pending(|pending| pending.batches.remove(&key));
    let bytes_before = known.as_ref().map_or(0, |batch| batch.bytes());
    let mut batch = known.unwrap_or_else(|| Batch::new(feed));
    add(&mut batch);
    let growth = batch.bytes().saturating_sub(bytes_before);
    with_pending(|pending| {
        pending.batches.insert(key, batch);
        pending.bytes += growth;
        let needs_flush_trigger = pending.queued_flushes.insert(FlushKey { subxact: key.subxact, parts: key.parts });
        Added { needs_flush_trigger, is_full: pending.bytes > MOST_BYTES }
    })
}

/// The flush trigger of these parts is firing, or could not be queued.
pub fn forget_flush_trigger(subxact: u32, parts: Oid) {
    with_pending(|pending| pending.queued_flushes.remove(&FlushKey { subxact, parts: parts.to_u32() }));
}

/// Takes out a batch of this subtransaction: one of the rollup with these parts, or else any that frees memory.
pub fn take_batch(subxact: u32, parts: Option<Oid>) -> Option<(BatchKey, Box<Batch>)> {
    let parts = parts.map(Oid::to_u32);
    let first = BatchKey { subxact, parts: parts.unwrap_or(0), trigger: 0, command: 0 };
    with_pending(|pending| {
        let (&key, _) = pending.batches.range(first..).find(|(_, batch)| parts.is_some() || !batch.is_load)?;
        let is_wanted = key.subxact == subxact && parts.is_none_or(|parts| key.parts == parts);
        if is_wanted { pending.batches.remove_entry(&key) } else { None }
    })
}

/// Batches have been written. Any that are left count for at most half the limit, or each row would flush again.
pub fn note_flushed() {
    with_pending(|pending| {
        pending.bytes = if pending.batches.is_empty() { 0 } else { pending.bytes.min(MOST_BYTES / 2) };
    });
}

/// What the coverage of the rollup with these parts has to know of all this. It changes nothing.
pub fn unwritten_rows(parts: Oid) -> UnwrittenRows {
    with_pending(|pending| UnwrittenRows {
        are_batched: pending.batches.keys().any(|key| key.parts == parts.to_u32()),
        await_a_trigger: !pending.expected.is_empty(),
    })
}
