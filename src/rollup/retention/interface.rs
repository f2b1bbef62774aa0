//! The questions whose answers depend on whether a rollup keeps history.

use pgrx::pg_sys::Oid;

use crate::error::Result;
use crate::pg::server::relation::Relation;
use crate::pg::server::trigger::Trigger;
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::{Coverage, Question};
use crate::rollup::merge::MergePass;
use crate::rollup::parts::{Origins, View};

/// What a statement did to one row of one table.
#[derive(Clone, Copy, PartialEq)]
pub enum RowChange {
    Insert,
    Update,
    Delete,
    /// An `UPDATE` moved it here from another partition, which fires as a `DELETE` there and an `INSERT` here.
    Arrival,
}

/// What a change to a row does to the parts.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Effect {
    /// The group of the old row gets a mark.
    pub marks_old_row: bool,
    /// The new row is added to its group.
    pub counts_new_row: bool,
    /// What it adds to the tally of its table.
    pub rows_gained: i64,
}

pub trait Retention {
    // Tables

    /// Refuses a source that only this mode cannot follow. `family` is the source and its partitions, all locked.
    fn admit(&self, source: &Relation, family: &[Oid]) -> Result<()>;

    /// Whether the trigger on this table sees all that matters of what happens to its rows.
    fn can_watch(&self, table: &Relation) -> bool;

    fn origin(&self, rollup: &Rollup, table: &Relation, trigger: &Trigger) -> i64;

    /// What the notes on this table have to know it by after a dump.
    fn stamp(&self, rollup: &Rollup, table: Oid) -> Option<i64>;

    // Writing

    /// `is_partition` says that the row's table is a partition of the source.
    fn effect(&self, change: RowChange, is_partition: bool) -> Effect;

    /// Whether these parts already hold the rows that this session writes to a partition.
    fn has_counted_already(&self, parts: Oid, partition: Oid) -> Result<bool>;

    // Reading

    /// The query of the rollup's view.
    fn view_query(&self, view: &View<'_>) -> String;

    fn coverage(&self, question: &Question<'_>) -> Result<Coverage>;

    // Merging

    /// Whether a merge that no user has asked for must wait.
    fn defers_routine_merge(&self, rollup: &Rollup) -> Result<bool>;

    /// Whether compaction unites parts that come from different tables.
    fn origins(&self) -> Origins;

    /// Brings the notes up to date with the tables that have come and gone.
    fn follow_tables(&self, pass: &mut MergePass<'_, '_>) -> Result<()>;

    /// Computes all groups afresh from the tables.
    fn refill_all(&self, pass: &mut MergePass<'_, '_>) -> Result<()>;

    /// Computes the groups whose rows meet a condition on the first key. Their parts have been deleted.
    fn refill_range<'a>(&self, pass: &MergePass<'_, 'a>, in_range: Expr<'a>) -> Result<()>;
}
