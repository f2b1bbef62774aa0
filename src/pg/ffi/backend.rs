//! This backend's own entry in shared memory.

use pgrx::pg_sys;

use super::guard::pg;

/// The number of the current transaction within this backend.
#[inline]
pub fn local_transaction_id() -> pg_sys::LocalTransactionId {
    // SAFETY: a backend that runs a query has a `PGPROC`, and only it writes this field.
    unsafe {
        #[cfg(any(feature = "pg13", feature = "pg14", feature = "pg15", feature = "pg16"))]
        return (*pg_sys::MyProc).lxid;
        #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15", feature = "pg16")))]
        return (*pg_sys::MyProc).vxid.lxid;
    }
}

/// Adds a flag such as `PROC_IS_AUTOVACUUM` to this backend's entry.
///
/// # Safety
/// The backend behaves as others expect of one with that flag.
pub unsafe fn add_status_flag(flag: u32) {
    /// The place of `ProcArrayLock` among the named locks, which pgrx does not have.
    const PROC_ARRAY_LOCK: usize = 4;
    // SAFETY: that lock guards the flags, and the place of their copy.
    unsafe {
        let lock = &raw mut (*pg_sys::MainLWLockArray.add(PROC_ARRAY_LOCK)).lock;
        pg!(LWLockAcquire(lock, pg_sys::LWLockMode::LW_EXCLUSIVE));
        #[cfg(feature = "pg13")]
        {
            (*pg_sys::MyPgXact).vacuumFlags |= flag as u8;
        }
        #[cfg(not(feature = "pg13"))]
        {
            let own = pg_sys::MyProc;
            (*own).statusFlags |= flag as u8;
            *(*pg_sys::ProcGlobal).statusFlags.add((*own).pgxactoff as usize) = (*own).statusFlags;
        }
        pg!(LWLockRelease(lock));
    }
}
