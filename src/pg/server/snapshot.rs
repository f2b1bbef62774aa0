//! The active snapshot.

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
