//! The questions whose answers depend on whether a rollup keeps history.

use pgrx::pg_sys::Oid;

use crate::error::{Result, SqlError};
use crate::pg::server::relation::Relation;
use crate::pg::server::trigger::Trigger;
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::{Coverage, Question};
use crate::rollup::merge::MergePass;
use crate::rollup::parts::{Note, Origins, View};

/// What a statement did to one row of one table.
#[derive(Clone, Copy, PartialEq)]
pub enum RowChange {
    Insert,
    Update,
    Delete,
    /// An `UPDATE` moved it to another partition, which fires as a `DELETE` here and an `INSERT` there.
    Departure,
    /// The other half of such a move.
    Arrival,
    /// It was inserted, and the transaction had deleted this same row before.
    Return,
}

/// What a change to a row does to the parts.
#[derive(Clone, Copy)]
pub struct Effect {
    /// The group of the old row gets a mark.
    pub marks_old_row: bool,
    /// The new row is added to its group.
    pub counts_new_row: bool,
    /// The groups of both rows get dated marks, which count only where they are live.
    pub dates_rows: bool,
}

/// Whether the transaction of a refresh holds locks that keep all writers out. Only then can it accept a new meaning.
#[derive(Clone, Copy, PartialEq)]
pub enum Writers {
    LockedOut,
    MayBeRunning,
}

/// What a refresh with no range does about a doubt in history.
#[derive(Clone, Copy, PartialEq)]
pub enum Mending {
    /// It takes from the table what it can prove to be missing, or else fails.
    FromTable,
    /// It changes no count.
    KeepCounts,
}

pub trait Retention {
    // Tables

    /// Refuses a source that only this mode cannot follow. `family` is the source and its partitions, all locked.
    fn admit(&self, source: &Relation, family: &[Oid]) -> Result<()>;

    /// Whether the trigger on this table sees all that matters of what happens to its rows.
    fn can_watch(&self, table: &Relation) -> bool;

    fn origin(&self, rollup: &Rollup, table: &Relation, trigger: &Trigger) -> i64;

    // Writing

    /// The origin of the parts of a table that has this one.
    fn origin_of_parts(&self, _rollup: &Rollup, _table: &Relation, origin: i64) -> i64 {
        origin
    }

    /// If the table has a tally, the note that a writer adds to that, with no rows yet.
    fn tally_note(&self, rollup: &Rollup, table: &Relation, trigger: &Trigger) -> Option<Note>;

    fn effect(&self, change: RowChange) -> Effect;

    /// Whether the parts hold what the tables cannot give again.
    fn has_history(&self) -> bool;

    // Reading

    /// The query of the rollup's view.
    fn view_query(&self, view: &View<'_>) -> String;

    /// Whether only the parts of the origins in its coverage count. Otherwise all do.
    fn follows_its_tables(&self) -> bool;

    fn coverage(&self, question: &Question<'_>) -> Result<Coverage>;

    // Merging

    /// Why it must not be merged or upgraded as it is. The worker leaves it alone then.
    fn obstacle_to_merge(&self, rollup: &Rollup) -> Result<Option<SqlError>>;

    /// The first step of a merge, and the only one that can tell whether the notes came with a restore.
    fn take_over(&self, pass: &mut MergePass<'_, '_>) -> Result<()>;

    /// Whether compaction unites parts that come from different tables.
    fn origins(&self) -> Origins;

    /// Brings the notes up to date with the tables that have come and gone.
    fn follow_tables(&self, pass: &mut MergePass<'_, '_>) -> Result<()>;

    /// Takes in the groups that have marks.
    fn resolve_marks(&self, _pass: &mut MergePass<'_, '_>) -> Result<()> {
        Ok(())
    }

    /// Makes the parts of all groups that follow the tables say what those have now, for a caller who compares the two.
    fn settle(&self, _pass: &mut MergePass<'_, '_>) -> Result<()> {
        Ok(())
    }

    /// Takes parts that have been written by other means for all that the rollup has counted.
    fn adopt(&self, pass: &mut MergePass<'_, '_>) -> Result<()>;

    /// Computes afresh all groups that the tables can give.
    fn refill_all(&self, pass: &mut MergePass<'_, '_>, writers: Writers, mending: Mending) -> Result<()>;

    /// Computes the groups whose rows meet a condition on the first key. Their parts have been deleted.
    fn refill_range<'a>(&self, pass: &mut MergePass<'_, 'a>, in_range: Expr<'a>, writers: Writers) -> Result<()>;
}
