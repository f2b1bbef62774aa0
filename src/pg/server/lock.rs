//! Locks of the extension's own.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use super::transaction::database;
use crate::pg::ffi::guard::pg;

/// An exclusive lock that is named after a relation, and that none of PostgreSQL's own conflicts with.
#[derive(Clone, Copy)]
pub struct Turn(pub Oid, pub u16);

impl Turn {
    fn tag(self) -> pg_sys::LOCKTAG {
        pg_sys::LOCKTAG {
            locktag_field1: database().to_u32(),
            locktag_field2: pg_sys::RelationRelationId.to_u32(),
            locktag_field3: self.0.to_u32(),
            locktag_field4: self.1,
            locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        }
    }

    fn acquire(self, for_session: bool, at_once: bool) -> bool {
        // SAFETY: the tag is complete.
        let outcome = unsafe { pg!(LockAcquire(&self.tag(), pg_sys::ExclusiveLock as c_int, for_session, at_once)) };
        outcome != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
    }

    /// Waits for it, and holds it until the transaction ends.
    pub fn take(self) {
        self.acquire(false, false);
    }

    /// The same, unless another has it.
    pub fn try_take(self) -> bool {
        self.acquire(false, true)
    }

    /// Holds it across transactions, unless another has it.
    pub fn try_keep(self) -> bool {
        self.acquire(true, true)
    }

    /// Lets go after [`Self::try_keep`].
    pub fn give_up(self) {
        // SAFETY: the tag is complete.
        unsafe { pg!(LockRelease(&self.tag(), pg_sys::ExclusiveLock as c_int, true)) };
    }
}
