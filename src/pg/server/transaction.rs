//! The current transaction, its subtransactions and its end.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};

use pgrx::pg_sys::{self, SubXactEvent};

use crate::pg::ffi::backend::local_transaction_id;
use crate::pg::ffi::error::{Result, SqlError, SqlState};
use crate::pg::ffi::guard::{guard, pg, protect};
use crate::pg::ffi::string;

/// Whether each statement gets a new snapshot.
pub fn is_serializable() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

pub fn is_read_committed() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::XactIsoLevel < pg_sys::XACT_REPEATABLE_READ as c_int }
}

/// The current `SubTransactionId`. Those within it have higher ones.
#[inline]
pub fn subxact() -> u32 {
    // SAFETY: it reads a variable.
    unsafe { pg!(GetCurrentSubTransactionId()) }
}

/// The ID that this subtransaction writes into its rows.
pub fn current_xid() -> u32 {
    // SAFETY: it raises an error if none can be assigned.
    unsafe { pg!(GetCurrentTransactionId()).into_inner() }
}

/// Whether it is the ID of this transaction, or of one of its subtransactions.
pub fn is_own(xid: u32) -> bool {
    // SAFETY: it reads this backend's stack of subtransactions.
    unsafe { pg!(TransactionIdIsCurrentTransactionId(xid.into())) }
}

/// `TransactionIdPrecedes`, for ordinary IDs.
pub fn precedes(earlier: u32, later: u32) -> bool {
    (earlier.wrapping_sub(later) as i32) < 0
}

pub fn is_parallel() -> bool {
    // SAFETY: it reads a variable.
    unsafe { pg!(IsInParallelMode()) }
}

pub fn is_on_standby() -> bool {
    // SAFETY: it reads shared memory.
    unsafe { pg!(RecoveryInProgress()) }
}

/// Whether this process applies a subscription.
pub fn is_subscriber() -> bool {
    // SAFETY: it reads a variable.
    unsafe { pg!(IsLogicalWorker()) }
}

/// Raises an error that names the command if the transaction may not write.
pub fn check_writable(command: &CStr) {
    // SAFETY: the name is terminated.
    unsafe {
        pg!(PreventCommandIfReadOnly(command.as_ptr()));
        pg!(PreventCommandIfParallelMode(command.as_ptr()));
    }
}

/// A number that a physical copy of this cluster shares, and no other.
pub fn system_identifier() -> u64 {
    // SAFETY: it reads shared memory.
    unsafe { pg!(GetSystemIdentifier()) }
}

pub fn database() -> pg_sys::Oid {
    // SAFETY: it is set once, when the backend connects.
    unsafe { pg_sys::MyDatabaseId }
}

/// A number that nobody can guess.
pub fn random() -> u64 {
    let mut number = 0_u64;
    // SAFETY: it writes so many bytes.
    assert!(unsafe { pg!(pg_strong_random((&raw mut number).cast(), 8)) }, "there is no source of random numbers");
    number
}

/// Runs `body` in a subtransaction, which is rolled back if it fails. A cancel passes on.
pub fn in_subtransaction<T>(body: impl FnOnce() -> Result<T>) -> Result<T> {
    // SAFETY: these are the steps of PL/pgSQL's `EXCEPTION`. `guard` puts any error on PostgreSQL's stack.
    unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        // It cannot change the catalog while its parent has changes that no command has seen.
        pg!(CommandCounterIncrement());
        pg!(BeginInternalSubTransaction(std::ptr::null()));
        pg_sys::CurrentMemoryContext = memory;
        let mut result = None;
        let failed = catch_unwind(AssertUnwindSafe(|| protect(|| result = Some(guard(body))))).is_err();
        let error = failed.then(|| pg!(CopyErrorData()));
        if failed {
            pg!(FlushErrorState());
            pg!(RollbackAndReleaseCurrentSubTransaction());
        } else {
            pg!(ReleaseCurrentSubTransaction());
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (memory, owner);
        let Some(error) = error else { return Ok(result.expect("the body has returned")) };
        if (*error).sqlerrcode == SqlState::ERRCODE_QUERY_CANCELED as c_int {
            pg!(ThrowErrorData(error));
        }
        let text = |text: *mut c_char| (!text.is_null()).then(|| string::read(text));
        let mut failure = SqlError::new((*error).sqlerrcode.into(), text((*error).message).unwrap_or_default());
        (failure.0.detail, failure.0.hint) = (text((*error).detail), text((*error).hint));
        pg!(FreeErrorData(error));
        Err(failure)
    }
}

/// Closes the cursors that were opened in a callback for [`XactEvent::PreCommit`]. PostgreSQL has closed all others.
///
/// A cursor `WITH HOLD` would run here, as the current user. Code under `role::act_as` cannot declare one.
pub fn close_late_cursors() {
    // SAFETY: a commit repeats this call itself, for the cursors of deferred triggers.
    unsafe { pg!(PreCommit_Portals(false)) };
}

/// The subtransaction that was current when this was made. What it opened is closed when it ends.
#[derive(Clone, Copy)]
pub struct Subxact {
    transaction: pg_sys::LocalTransactionId,
    id: pg_sys::SubTransactionId,
}

impl Subxact {
    pub fn current() -> Self {
        Self { transaction: local_transaction_id(), id: subxact() }
    }

    pub fn is_active(self) -> bool {
        unsafe extern "C-unwind" {
            fn SubTransactionIsActive(id: pg_sys::SubTransactionId) -> bool;
        }
        // SAFETY: it reads this backend's stack of subtransactions, and raises no error.
        self.transaction == local_transaction_id() && unsafe { SubTransactionIsActive(self.id) }
    }
}

/// What a callback is told of a transaction's end.
pub enum XactEvent {
    /// It is about to commit, and an error can still stop it.
    PreCommit,
    /// The same, before it is prepared.
    PrePrepare,
    Commit,
    /// It was rolled back, or was prepared and is no longer this backend's.
    AbortOrPrepare,
    /// This [`subxact`] was rolled back, with those within it.
    AbortSub(u32),
}

/// Has a function called as each transaction of this process ends. Only for the first two may it fail.
pub fn register_callback(callback: fn(XactEvent) -> Result<()>) {
    unsafe fn call(callback: *mut c_void, event: XactEvent) {
        // SAFETY: it is the function that was registered, and the callers hold nothing to drop.
        unsafe { guard(|| std::mem::transmute::<*mut c_void, fn(XactEvent) -> Result<()>>(callback)(event)) }
    }
    unsafe extern "C-unwind" fn on_xact(event: pg_sys::XactEvent::Type, callback: *mut c_void) {
        use pg_sys::XactEvent::*;
        let event = match event {
            XACT_EVENT_PRE_COMMIT => XactEvent::PreCommit,
            XACT_EVENT_PRE_PREPARE => XactEvent::PrePrepare,
            XACT_EVENT_COMMIT => XactEvent::Commit,
            XACT_EVENT_ABORT | XACT_EVENT_PREPARE => XactEvent::AbortOrPrepare,
            _ => return,
        };
        // SAFETY: as in `call`.
        unsafe { call(callback, event) }
    }
    unsafe extern "C-unwind" fn on_subxact(event: SubXactEvent::Type, subxact: u32, _: u32, callback: *mut c_void) {
        if event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
            // SAFETY: as in `call`.
            unsafe { call(callback, XactEvent::AbortSub(subxact)) }
        }
    }
    // SAFETY: the library is never unloaded, so the callbacks stay valid.
    unsafe {
        pg!(RegisterXactCallback(Some(on_xact), callback as *mut c_void));
        pg!(RegisterSubXactCallback(Some(on_subxact), callback as *mut c_void));
    }
}
