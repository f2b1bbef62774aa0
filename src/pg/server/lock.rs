//! Locks of the extension's own.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use super::transaction;
use crate::pg::ffi::guard::pg;

/// An exclusive lock that is named after a relation. Like one of `pg_advisory_lock`, it conflicts with nothing that
/// PostgreSQL takes, but no user can name it.
#[derive(Clone, Copy)]
pub struct AdvisoryLock {
    /// `InvalidOid` for a lock of the whole database.
    pub relation: Oid,
    /// Tells the locks of one relation apart.
    pub purpose: u16,
}

#[derive(PartialEq)]
enum HeldFor {
    Transaction,
    Session,
}

#[derive(PartialEq)]
enum IfTaken {
    Wait,
    GiveUp,
}

impl AdvisoryLock {
    /// Waits for it, and holds it until the transaction ends.
    pub fn lock(self) {
        self.acquire(HeldFor::Transaction, IfTaken::Wait);
    }

    /// The same, unless another has it.
    pub fn try_lock(self) -> bool {
        self.acquire(HeldFor::Transaction, IfTaken::GiveUp)
    }

    /// Holds it across transactions, unless another has it.
    pub fn try_lock_for_session(self) -> bool {
        self.acquire(HeldFor::Session, IfTaken::GiveUp)
    }

    pub fn unlock_for_session(self) {
        // SAFETY: the tag is complete.
        unsafe { pg!(LockRelease(&self.tag(), pg_sys::ExclusiveLock as c_int, true)) };
    }

    fn acquire(self, held_for: HeldFor, if_taken: IfTaken) -> bool {
        let (for_session, dont_wait) = (held_for == HeldFor::Session, if_taken == IfTaken::GiveUp);
        // SAFETY: the tag is complete.
        let outcome = unsafe { pg!(LockAcquire(&self.tag(), pg_sys::ExclusiveLock as c_int, for_session, dont_wait)) };
        outcome != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
    }

    fn tag(self) -> pg_sys::LOCKTAG {
        pg_sys::LOCKTAG {
            locktag_field1: transaction::database().to_u32(),
            locktag_field2: pg_sys::RelationRelationId.to_u32(),
            locktag_field3: self.relation.to_u32(),
            locktag_field4: self.purpose,
            locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        }
    }
}
