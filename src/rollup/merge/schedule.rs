//! Calling for a merge. Each database has at most one background worker, which holds a lock to say so.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeSet;
use std::time::UNIX_EPOCH;

use pgrx::pg_sys::{self, Oid};
use sketch::rollup::calls::Calls;

use crate::error::Result;
use crate::pg::server::transaction::{self, XactEvent};
use crate::pg::server::{AdvisoryLock, shared, worker};

/// What the worker of a database holds for as long as it takes calls.
pub const WORKER_LOCK: AdvisoryLock = AdvisoryLock { relation: pg_sys::InvalidOid, purpose: 1 };

thread_local! {
    static CALLS: OnceCell<Option<Calls<'static>>> = const { OnceCell::new() };
    /// The parts of the rollups that call when this transaction commits.
    static WANTED_AT_COMMIT: RefCell<BTreeSet<u32>> = const { RefCell::new(BTreeSet::new()) };
    /// Whether there was a worker just before that. After the commit, no lock can be asked about.
    static HAD_WORKER: Cell<bool> = const { Cell::new(false) };
    static HAS_CALLBACK: Cell<bool> = const { Cell::new(false) };
}

/// What a merge holds until its transaction ends.
pub fn merge_lock(parts: Oid) -> AdvisoryLock {
    AdvisoryLock { relation: parts, purpose: 0 }
}

/// `None` if the server has no shared memory left. A worker then merges only the rollup that it was started for.
pub fn calls() -> Option<Calls<'static>> {
    CALLS.with(|calls| *calls.get_or_init(|| shared::words(c"hll rollup calls").map(Calls::new)))
}

fn has_worker() -> bool {
    let is_free = WORKER_LOCK.try_lock_for_session();
    if is_free {
        WORKER_LOCK.unlock_for_session();
    }
    !is_free
}

/// Whether a worker will hear of it. `has_worker` is asked last, since a worker looks for calls as it leaves.
fn call(parts: Oid, has_worker: impl FnOnce() -> bool) -> bool {
    let launch = || worker::launch(c"hll rollup", c"hll_rollup_worker", parts);
    let Some(calls) = calls() else { return !has_worker() && launch() };
    let database = transaction::database().to_u32();
    calls.post(database, parts.to_u32());

    let second = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32;
    if has_worker() || !calls.claim_launch(database, second) || launch() {
        return true;
    }
    calls.end_launch();
    false
}

/// Has the database's worker merge a rollup, and starts one if need be. False on a standby, and if there is no room.
pub fn ensure_worker(parts: Oid) -> bool {
    !transaction::is_on_standby() && call(parts, has_worker)
}

/// Does so once this transaction's rows can be seen.
pub fn ensure_worker_at_commit(parts: Oid) {
    // The first use could raise an error, which the commit cannot take.
    calls();
    if !HAS_CALLBACK.replace(true) {
        transaction::register_callback(at_transaction_end);
    }
    WANTED_AT_COMMIT.with_borrow_mut(|wanted| wanted.insert(parts.to_u32()));
}

fn at_transaction_end(event: XactEvent) -> Result<()> {
    if WANTED_AT_COMMIT.with_borrow(BTreeSet::is_empty) {
        return Ok(());
    }
    match event {
        XactEvent::PreCommit => HAD_WORKER.set(has_worker()),
        XactEvent::Commit => {
            for parts in WANTED_AT_COMMIT.take() {
                call(parts.into(), || HAD_WORKER.get());
            }
        }
        XactEvent::AbortOrPrepare => WANTED_AT_COMMIT.set(BTreeSet::new()),
        XactEvent::PrePrepare | XactEvent::AbortSub(_) => {}
    }
    Ok(())
}
