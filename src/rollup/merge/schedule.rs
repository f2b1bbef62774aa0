//! Seeing that a rollup has a background worker. One at a time takes on work, and holds a lock to say so.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use pgrx::pg_sys::Oid;

use crate::error::Result;
use crate::pg::server::transaction::{self, XactEvent};
use crate::pg::server::{AdvisoryLock, worker};

thread_local! {
    /// The parts of the rollups that get a worker when this transaction commits.
    static WANTED_AT_COMMIT: RefCell<BTreeSet<u32>> = const { RefCell::new(BTreeSet::new()) };
    static HAS_CALLBACK: Cell<bool> = const { Cell::new(false) };
}

/// What a merge holds until its transaction ends.
pub fn merge_lock(parts: Oid) -> AdvisoryLock {
    AdvisoryLock { relation: parts, purpose: 0 }
}

/// What a rollup's worker holds for as long as it takes on work.
pub fn worker_lock(parts: Oid) -> AdvisoryLock {
    AdvisoryLock { relation: parts, purpose: 1 }
}

fn has_worker(parts: Oid) -> bool {
    let is_free = worker_lock(parts).try_lock_for_session();
    if is_free {
        worker_lock(parts).unlock_for_session();
    }
    !is_free
}

fn launch(parts: Oid) -> bool {
    worker::launch(c"hll rollup", c"hll_rollup_worker", parts)
}

/// Starts a worker unless there is one. False on a standby, and if there is no room for one.
pub fn ensure_worker(parts: Oid) -> bool {
    !transaction::is_on_standby() && (has_worker(parts) || launch(parts))
}

/// Does so once this transaction's rows can be seen.
pub fn ensure_worker_at_commit(parts: Oid) {
    if !HAS_CALLBACK.replace(true) {
        transaction::register_callback(at_transaction_end);
    }
    WANTED_AT_COMMIT.with_borrow_mut(|wanted| wanted.insert(parts.to_u32()));
}

fn at_transaction_end(event: XactEvent) -> Result<()> {
    match event {
        // After the commit, no lock can be asked about.
        XactEvent::PreCommit => {
            let mut wanted = WANTED_AT_COMMIT.take();
            wanted.retain(|&parts| !has_worker(parts.into()));
            WANTED_AT_COMMIT.set(wanted);
        }
        XactEvent::Commit => {
            for parts in WANTED_AT_COMMIT.take() {
                launch(parts.into());
            }
        }
        XactEvent::AbortOrPrepare => WANTED_AT_COMMIT.set(BTreeSet::new()),
        XactEvent::AbortSub(_) => {}
    }
    Ok(())
}
