//! A rollup that keeps history: it counts each row that was inserted, whatever became of the row.

use pgrx::pg_sys::Oid;

use super::interface::{Effect, Mending, Retention, RowChange, Writers};
use super::ledger;
use super::mend::{self, Mended};
use crate::error::{Result, SqlError};
use crate::pg::server::relation::Relation;
use crate::pg::server::trigger::Trigger;
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::history::loaded_twice;
use crate::rollup::coverage::{self, Coverage, Question};
use crate::rollup::merge::MergePass;
use crate::rollup::parts::{Kind, Loads, Note, Notes, Origins, View};
use crate::rollup::query::admit;
use crate::rollup::source::origin;

pub struct History;

impl Retention for History {
    fn admit(&self, source: &Relation, family: &[Oid]) -> Result<()> {
        admit::for_history(source, family)
    }

    /// Rows that vanish unseen take nothing from it.
    fn can_watch(&self, _table: &Relation) -> bool {
        true
    }

    fn origin(&self, rollup: &Rollup, table: &Relation, trigger: &Trigger) -> i64 {
        origin::of_watch(rollup, table.oid(), trigger)
    }

    fn tally_note(&self, rollup: &Rollup, table: &Relation, _trigger: &Trigger) -> Option<Note> {
        let origin = origin::of_contents(rollup, table.oid(), table.relfilenode());
        Some(Note { stamp: origin::stamp(rollup, table.oid()), ..Note::new(Kind::Tally, origin) })
    }

    fn effect(&self, change: RowChange) -> Effect {
        Effect { marks_old_row: false, counts_new_row: change == RowChange::Insert, dates_rows: false }
    }

    fn has_history(&self) -> bool {
        true
    }

    fn follows_its_tables(&self) -> bool {
        false
    }

    fn view_query(&self, view: &View<'_>) -> String {
        view.of_history()
    }

    fn coverage(&self, question: &Question<'_>) -> Result<Coverage> {
        coverage::history::coverage(question)
    }

    fn obstacle_to_merge(&self, rollup: &Rollup) -> Result<Option<SqlError>> {
        let loads = Loads::of(&Notes::read(&rollup.parts, &[Kind::Control]));
        rollup.as_owner(|_| loaded_twice(rollup, loads.as_ref()))
    }

    fn take_over(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        ledger::take_over(pass);
        Ok(())
    }

    fn origins(&self) -> Origins {
        Origins::Together
    }

    fn follow_tables(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        // To unite the parts of two loads would leave no way to tell them apart.
        if let Some(problem) = loaded_twice(pass.rollup, pass.loads.as_ref())? {
            return Err(problem);
        }
        ledger::balance(pass)
    }

    fn adopt(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        mend::note_populated(pass)
    }

    fn refill_all(&self, pass: &mut MergePass<'_, '_>, writers: Writers, mending: Mending) -> Result<()> {
        match mend::all(pass, writers, mending)? {
            Mended::Nothing if mending == Mending::FromTable => Err(mend::would_discard_history(pass)),
            Mended::Nothing | Mended::Something => Ok(()),
        }
    }

    fn refill_range<'a>(&self, pass: &mut MergePass<'_, 'a>, in_range: Expr<'a>, writers: Writers) -> Result<()> {
        mend::range(pass, in_range, writers)
    }
}
