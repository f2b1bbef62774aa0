//! What is asked of a rollup's coverage, and the answers.

use pgrx::pg_sys::Oid;

use crate::error::{Result, SqlError};
use crate::pg::server::trigger;
use crate::rollup::catalog::Rollup;
use crate::rollup::errors::not_ready;
use crate::rollup::parts::Notes;
use crate::rollup::query::meaning::Meaning;
use crate::rollup::source::Leaf;

/// The rows that this transaction has written and that have no parts yet, as when a user's trigger reads the rollup.
#[derive(Clone, Copy)]
pub struct UnwrittenRows {
    /// Whether some wait in a batch for this rollup.
    pub are_batched: bool,
    /// Whether the trigger of some row, for any rollup, is still to fire.
    pub await_a_trigger: bool,
}

impl UnwrittenRows {
    /// Whether any may be in these tables.
    pub fn are_in(self, leaves: &[Leaf]) -> bool {
        self.are_batched || self.await_a_trigger && leaves.iter().any(|leaf| trigger::is_pending_on(leaf.oid))
    }
}

/// A rollup that is populated, as the active snapshot sees it.
pub struct Question<'q> {
    pub rollup: &'q Rollup,
    pub leaves: &'q [Leaf],
    pub notes: &'q Notes,
    pub meaning: &'q Meaning,
    /// Whether those tables have [`UnwrittenRows`].
    pub is_behind: bool,
}

pub struct TableCoverage {
    pub table: Oid,
    /// The origin whose parts hold all of its rows. With none, the table has to be read.
    pub origin: Option<i64>,
}

pub struct Coverage {
    /// The error that a read must raise, or else its tables. History has none: all its parts count.
    pub tables: Result<Vec<TableCoverage>>,
    /// Whether a merge would spare the next reader some work.
    pub wants_merge: bool,
}

impl Coverage {
    /// For a problem that no merge of the worker's changes.
    pub fn unreadable(problem: SqlError) -> Self {
        Self { tables: Err(problem), wants_merge: false }
    }
}

pub fn unpopulated(rollup: &Rollup, hint: String) -> SqlError {
    not_ready(format!("rollup {} has not been populated", rollup.name()), hint)
}
