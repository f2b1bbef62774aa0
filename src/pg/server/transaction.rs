//! The current transaction: its snapshots, its locks of our own, and its end.

use std::ffi::{CStr, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};

use pgrx::pg_sys::{self, SubXactEvent, XactEvent};

use crate::pg::ffi::error::{Result, SqlState};
use crate::pg::ffi::guard::{guard, pg, protect};
use crate::pg::ffi::string;

/// Whether each statement gets a new snapshot, as under `READ COMMITTED`.
pub fn has_fresh_snapshots() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::XactIsoLevel < pg_sys::XACT_REPEATABLE_READ as c_int }
}

/// The number of the current subtransaction. Those within it have higher ones.
#[inline]
pub fn level() -> u32 {
    // SAFETY: it reads a variable.
    unsafe { pg!(GetCurrentSubTransactionId()) }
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
pub fn cluster() -> u64 {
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

/// Runs `body` in a subtransaction. If it fails, that is rolled back and this gives the message. A cancel passes on.
pub fn attempt(body: impl FnOnce() -> Result<()>) -> Result<(), String> {
    // SAFETY: these are the steps of PL/pgSQL's `EXCEPTION`. `guard` puts any error on PostgreSQL's stack.
    unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg!(BeginInternalSubTransaction(std::ptr::null()));
        pg_sys::CurrentMemoryContext = memory;
        let failed = catch_unwind(AssertUnwindSafe(|| protect(|| guard(body)))).is_err();
        let error = failed.then(|| pg!(CopyErrorData()));
        if failed {
            pg!(FlushErrorState());
            pg!(RollbackAndReleaseCurrentSubTransaction());
        } else {
            pg!(ReleaseCurrentSubTransaction());
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (memory, owner);
        let Some(error) = error else { return Ok(()) };
        if (*error).sqlerrcode == SqlState::ERRCODE_QUERY_CANCELED as c_int {
            pg!(ThrowErrorData(error));
        }
        Err(string::read((*error).message))
    }
}

pub enum Ending {
    /// It is about to commit or be prepared, and an error can still stop it.
    Near,
    Committed,
    /// This [`level`] was rolled back, with those within it. For a whole transaction that is 0, also once prepared.
    Undone(u32),
}

/// Has a function called as each transaction of this process ends. Only for `Near` may it fail.
pub fn on_ending(handle: fn(Ending) -> Result<()>) {
    unsafe fn tell(handle: *mut c_void, ending: Ending) {
        // SAFETY: it is the function below, and the callers hold nothing to drop.
        unsafe { guard(|| std::mem::transmute::<*mut c_void, fn(Ending) -> Result<()>>(handle)(ending)) }
    }
    unsafe extern "C-unwind" fn whole(event: XactEvent::Type, handle: *mut c_void) {
        let ending = match event {
            XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE => Ending::Near,
            XactEvent::XACT_EVENT_COMMIT => Ending::Committed,
            XactEvent::XACT_EVENT_ABORT | XactEvent::XACT_EVENT_PREPARE => Ending::Undone(0),
            _ => return,
        };
        // SAFETY: as in `tell`.
        unsafe { tell(handle, ending) }
    }
    unsafe extern "C-unwind" fn part(event: SubXactEvent::Type, level: u32, _: u32, handle: *mut c_void) {
        if event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
            // SAFETY: as in `tell`.
            unsafe { tell(handle, Ending::Undone(level)) }
        }
    }
    // SAFETY: the library is never unloaded, so the callbacks stay valid.
    unsafe {
        pg!(RegisterXactCallback(Some(whole), handle as *mut c_void));
        pg!(RegisterSubXactCallback(Some(part), handle as *mut c_void));
    }
}
