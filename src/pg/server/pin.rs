//! Keeping a table in use while a plan runs, for a node that has no scan of its own on it.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use super::relation::LockMode;
use crate::pg::ffi::guard::pg;

/// While it is open, the session cannot drop, truncate or alter the table, as it could between two fetches of a cursor.
///
/// It belongs to the current resource owner, as a plan's own scans do. Unless the transaction fails, it must be closed.
pub struct Pin(pg_sys::Relation);

impl Pin {
    /// `None` if there is no such table.
    pub fn open(table: Oid) -> Option<Self> {
        // SAFETY: it gives an open relation or null.
        let entry = unsafe { pg!(try_relation_open(table, LockMode::AccessShare as c_int)) };
        (!entry.is_null()).then_some(Self(entry))
    }

    pub fn close(self) {
        // SAFETY: it is open, and is not used again.
        unsafe { pg!(relation_close(self.0, LockMode::NoLock as c_int)) }
    }
}
