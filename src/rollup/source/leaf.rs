//! A table that holds rows of a rollup: its source, or a partition of that.

use pgrx::pg_sys::Oid;

use super::origin;
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::{Kind, Notes};

#[derive(Clone, Copy)]
pub struct Leaf {
    pub oid: Oid,
    /// `None` if its rows can change with no trigger firing.
    pub origin: Option<i64>,
    /// Whether its trigger also fires for a subscription. `ENABLE TRIGGER` ends that.
    pub fires_always: bool,
    pub relfilenode: Oid,
    /// Whether this transaction made its file, and so could still empty it and keep its origin.
    pub is_new: bool,
}

impl PartialEq for Leaf {
    fn eq(&self, other: &Self) -> bool {
        (self.oid, self.origin) == (other.oid, other.origin)
    }
}

impl Leaf {
    /// The number of its present file.
    pub fn contents(&self, rollup: &Rollup) -> i64 {
        origin::of_contents(rollup, self.oid, self.relfilenode)
    }

    /// Its origin, if the parts of that hold all of its rows.
    pub fn complete_origin(&self, notes: &Notes) -> Option<i64> {
        self.origin.filter(|&origin| self.fires_always && notes.finding(Kind::Complete, origin).is_some())
    }

    pub fn is_complete(&self, notes: &Notes) -> bool {
        self.complete_origin(notes).is_some()
    }
}
