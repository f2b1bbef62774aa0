//! A live rollup: it equals its query, so the parts of a table count only while that has the rows.

use pgrx::pg_sys::{self, Oid};

use super::interface::{Effect, Retention, RowChange};
use crate::error::Result;
use crate::pg::server::relation::Relation;
use crate::pg::server::transaction;
use crate::pg::server::trigger::Trigger;
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::{self, Coverage, Question};
use crate::rollup::merge::{MergePass, schedule};
use crate::rollup::parts::{Kind, Origins, Subject, View};
use crate::rollup::source::origin;
use crate::rollup::source::scan::Tables;

pub struct Live;

impl Retention for Live {
    fn admit(&self, _source: &Relation, _family: &[Oid]) -> Result<()> {
        Ok(())
    }

    /// A crash empties an unlogged table, and others write to a foreign one.
    fn can_watch(&self, table: &Relation) -> bool {
        table.is_heap() && table.relpersistence() == pg_sys::RELPERSISTENCE_PERMANENT
    }

    fn origin(&self, rollup: &Rollup, table: &Relation, trigger: &Trigger) -> i64 {
        origin::of_file(rollup, table.oid(), trigger, table.relfilenode())
    }

    /// After a dump, it reads its tables again.
    fn stamp(&self, _rollup: &Rollup, _table: Oid) -> Option<i64> {
        None
    }

    fn effect(&self, change: RowChange, _is_partition: bool) -> Effect {
        Effect {
            marks_old_row: matches!(change, RowChange::Update | RowChange::Delete),
            counts_new_row: change != RowChange::Delete,
            rows_gained: 0,
        }
    }

    fn has_counted_already(&self, _parts: Oid, _partition: Oid) -> Result<bool> {
        Ok(false)
    }

    fn view_query(&self, view: &View<'_>) -> String {
        view.of_live_groups()
    }

    fn coverage(&self, question: &Question<'_>) -> Result<Coverage> {
        coverage::live::coverage(question)
    }

    fn defers_routine_merge(&self, _rollup: &Rollup) -> Result<bool> {
        Ok(false)
    }

    fn origins(&self) -> Origins {
        Origins::Apart
    }

    /// Forgets the tables that are gone, and takes in those that are new.
    fn follow_tables(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        let complete: Vec<_> = pass.leaves.iter().filter_map(|leaf| leaf.complete_origin(&pass.notes)).collect();
        pass.delete_notes(Kind::Complete, |note| !complete.contains(&note.origin));
        pass.writer.delete_all(pass.group_rows().of_other_origins(&complete))?;
        if pass.notes.is_populated() {
            take_in_new_tables(pass)?;
        }
        pass.see_own_writes()
    }

    fn refill_all(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        pass.clear()?;
        refill_complete_tables(pass, None)
    }

    fn refill_range<'a>(&self, pass: &MergePass<'_, 'a>, in_range: Expr<'a>) -> Result<()> {
        refill_complete_tables(pass, Some(in_range))
    }
}

fn take_in_new_tables(pass: &MergePass<'_, '_>) -> Result<()> {
    for leaf in pass.leaves.iter().filter(|leaf| !leaf.is_complete(&pass.notes)) {
        let Some(origin) = leaf.origin else { continue };
        // A snapshot that is older than the trigger may miss rows which that did not see either.
        if transaction::is_read_committed() && !leaf.is_new {
            pass.fill(Tables::One(leaf.oid), origin, None)?;
            pass.note_complete(Subject { origin, stamp: None });
        } else {
            schedule::ensure_worker_at_commit(pass.rollup.parts.oid());
        }
    }
    Ok(())
}

/// The other tables are left to [`Retention::follow_tables`].
fn refill_complete_tables<'a>(pass: &MergePass<'_, 'a>, condition: Option<Expr<'a>>) -> Result<()> {
    for leaf in pass.leaves {
        if let Some(origin) = leaf.complete_origin(&pass.notes) {
            pass.fill(Tables::One(leaf.oid), origin, condition)?;
        }
    }
    Ok(())
}
