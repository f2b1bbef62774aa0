//! This backend's own entry in shared memory.

use pgrx::pg_sys;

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
