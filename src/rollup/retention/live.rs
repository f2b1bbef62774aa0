//! A live rollup: it equals its query, so the parts of a table count only while that has the rows.

use std::collections::BTreeSet;

use pgrx::pg_sys::{self, Oid};

use super::interface::{Effect, Mending, Retention, RowChange, Writers};
use crate::error::{Result, SqlError};
use crate::pg::server::relation::Relation;
use crate::pg::server::transaction;
use crate::pg::server::trigger::Trigger;
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::{self, Coverage, Question};
use crate::rollup::merge::{self, MergePass, schedule};
use crate::rollup::parts::{Kind, Note, Origins, View};
use crate::rollup::source::scan::Tables;
use crate::rollup::source::{Leaf, origin};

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

    /// After a gap, it reads its tables again.
    fn tally_note(&self, _rollup: &Rollup, _table: &Relation, _trigger: &Trigger) -> Option<Note> {
        None
    }

    fn effect(&self, change: RowChange) -> Effect {
        Effect {
            marks_old_row: matches!(change, RowChange::Update | RowChange::Delete | RowChange::Departure),
            counts_new_row: !matches!(change, RowChange::Delete | RowChange::Departure),
            dates_rows: false,
        }
    }

    fn has_history(&self) -> bool {
        false
    }

    fn follows_its_tables(&self) -> bool {
        true
    }

    fn view_query(&self, view: &View<'_>) -> String {
        view.of_live_groups()
    }

    fn coverage(&self, question: &Question<'_>) -> Result<Coverage> {
        coverage::live::coverage(question)
    }

    fn obstacle_to_merge(&self, _rollup: &Rollup) -> Result<Option<SqlError>> {
        Ok(None)
    }

    fn take_over(&self, _pass: &mut MergePass<'_, '_>) -> Result<()> {
        Ok(())
    }

    fn origins(&self) -> Origins {
        Origins::Apart
    }

    /// Forgets the tables that are gone, and takes in those that are new.
    fn follow_tables(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        let complete: BTreeSet<_> = pass.leaves.iter().filter_map(|leaf| leaf.complete_origin(&pass.notes)).collect();
        pass.delete_notes(Kind::Complete, |note| !complete.contains(&note.origin));
        pass.writer.delete_all(pass.group_rows().of_other_origins(&Vec::from_iter(complete)))?;
        if pass.notes.is_populated() && pass.rollup.meaning()?.is_fixed && !pass.review_meaning()?.has_changed() {
            take_in_new_tables(pass)?;
        }
        pass.see_own_writes();
        Ok(())
    }

    fn resolve_marks(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        merge::recount_marked_groups(pass, Leaf::complete_origin)
    }

    /// Each has to come from its own table.
    fn adopt(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        self.refill_all(pass, Writers::LockedOut, Mending::FromTable)
    }

    fn refill_all(&self, pass: &mut MergePass<'_, '_>, _writers: Writers, _mending: Mending) -> Result<()> {
        pass.clear()?;
        refill_complete_tables(pass, None)
    }

    fn refill_range<'a>(&self, pass: &mut MergePass<'_, 'a>, in_range: Expr<'a>, _writers: Writers) -> Result<()> {
        refill_complete_tables(pass, Some(pass.definition.where_counted(in_range)))
    }
}

fn take_in_new_tables(pass: &MergePass<'_, '_>) -> Result<()> {
    for leaf in pass.leaves.iter().filter(|leaf| leaf.fires_always && !leaf.is_complete(&pass.notes)) {
        let Some(origin) = leaf.origin else { continue };
        // A snapshot that is older than the trigger may miss rows which that did not see either.
        if transaction::is_read_committed() && !leaf.is_new {
            pass.fill(Tables::One(leaf.oid), origin, None)?;
            pass.writer.append_note(Note::new(Kind::Complete, origin));
            pass.tell_writers();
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
