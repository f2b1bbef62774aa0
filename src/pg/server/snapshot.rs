//! The active snapshot.

use pgrx::pg_sys;

use super::transaction;
use crate::pg::ffi::guard::pg;

/// Which rows a snapshot sees.
#[derive(Clone, Copy)]
pub enum Snapshot {
    /// `GetTransactionSnapshot`: those that the transaction's next statement would.
    Transaction,
    /// `GetLatestSnapshot`: all that are committed, whatever the isolation level.
    Latest,
}

/// Runs `body` with a new active snapshot.
pub fn with<T>(which: Snapshot, body: impl FnOnce() -> T) -> T {
    // SAFETY: the snapshot is copied. After an error, the end of the transaction pops it.
    unsafe {
        pg!(CommandCounterIncrement());
        pg!(PushCopiedSnapshot(match which {
            Snapshot::Transaction => pg!(GetTransactionSnapshot()),
            Snapshot::Latest => pg!(GetLatestSnapshot()),
        }));
        let result = body();
        pg!(PopActiveSnapshot());
        result
    }
}

/// Runs a query of the catalog on all that is committed. A parallel query can take no new snapshot, and keeps its own.
pub fn with_latest_catalog<T>(body: impl FnOnce() -> T) -> T {
    if transaction::is_parallel() { body() } else { with(Snapshot::Latest, body) }
}

/// Makes the snapshot of [`with`] see what this transaction has written since, and nothing else.
pub fn see_own_writes() {
    // SAFETY: the active snapshot is replaced by a copy that nothing else holds.
    unsafe {
        pg!(CommandCounterIncrement());
        let snapshot = pg!(RegisterSnapshot(pg!(GetActiveSnapshot())));
        pg!(PopActiveSnapshot());
        pg!(PushCopiedSnapshot(snapshot));
        pg!(UnregisterSnapshot(snapshot));
        pg!(UpdateActiveSnapshotCommandId());
    }
}

pub fn is_active() -> bool {
    // SAFETY: it reads a variable.
    unsafe { pg!(ActiveSnapshotSet()) }
}

/// Which other transactions a snapshot sees.
#[derive(Clone, PartialEq)]
pub struct Horizon {
    xmax: u32,
    running: Vec<u32>,
}

impl Horizon {
    pub fn of_active_snapshot() -> Self {
        // SAFETY: a query is running.
        unsafe { Self::of(pg!(GetActiveSnapshot())) }
    }

    /// Whether no transaction has ended since. A parallel query cannot tell.
    pub fn is_latest(&self) -> bool {
        // SAFETY: the snapshot is read at once.
        !transaction::is_parallel() && *self == unsafe { Self::of(pg!(GetLatestSnapshot())) }
    }

    /// # Safety
    /// It is a live MVCC snapshot.
    unsafe fn of(snapshot: pg_sys::Snapshot) -> Self {
        // SAFETY: its arrays have so many IDs. A standby has them all in the second.
        unsafe {
            let pg_sys::SnapshotData { xmax, xip, xcnt, subxip, subxcnt, .. } = *snapshot;
            let running =
                (0..xcnt as usize).map(|at| *xip.add(at)).chain((0..subxcnt as usize).map(|at| *subxip.add(at)));
            Self { xmax: xmax.into_inner(), running: running.map(|xid| xid.into_inner()).collect() }
        }
    }
}
