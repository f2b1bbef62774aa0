//! A rollup with `history_after`. It is history, of which the groups that are young enough follow the table.
//!
//! So it keeps history's tallies and is mended as history is. But each part has the file of its rows as its origin, as
//! in a live rollup. When a file goes, a merge deletes its parts of live groups, and *seals* the others.

use pgrx::pg_sys::Oid;

use super::history::History;
use super::interface::{Effect, Mending, Retention, RowChange, Writers};
use super::mend::{self, Mended};
use crate::error::{Result, SqlError};
use crate::pg::ffi::guard;
use crate::pg::server::relation::Relation;
use crate::pg::server::trigger::Trigger;
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::ageing::{self, by_coverage, origins};
use crate::rollup::coverage::{Coverage, Question};
use crate::rollup::merge::{self, MergePass};
use crate::rollup::parts::{self, Kind, Note, Origins, SEALED, View};
use crate::rollup::source::settlement::{MarkedHistory, Outcome, Settlement, Stuck};
use crate::rollup::source::{Leaf, origin};

pub struct Ageing;

impl Retention for Ageing {
    fn admit(&self, source: &Relation, family: &[Oid]) -> Result<()> {
        History.admit(source, family)
    }

    fn can_watch(&self, table: &Relation) -> bool {
        History.can_watch(table)
    }

    fn origin(&self, rollup: &Rollup, table: &Relation, trigger: &Trigger) -> i64 {
        History.origin(rollup, table, trigger)
    }

    fn origin_of_parts(&self, rollup: &Rollup, table: &Relation, _origin: i64) -> i64 {
        origin::of_contents(rollup, table.oid(), table.relfilenode())
    }

    fn tally_note(&self, rollup: &Rollup, table: &Relation, trigger: &Trigger) -> Option<Note> {
        History.tally_note(rollup, table, trigger)
    }

    fn effect(&self, change: RowChange) -> Effect {
        Effect { dates_rows: change != RowChange::Insert, ..History.effect(change) }
    }

    fn has_history(&self) -> bool {
        true
    }

    fn follows_its_tables(&self) -> bool {
        true
    }

    fn view_query(&self, view: &View<'_>) -> String {
        view.of_history()
    }

    fn coverage(&self, question: &Question<'_>) -> Result<Coverage> {
        ageing::coverage(question)
    }

    fn obstacle_to_merge(&self, rollup: &Rollup) -> Result<Option<SqlError>> {
        History.obstacle_to_merge(rollup)
    }

    fn take_over(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        History.take_over(pass)
    }

    fn origins(&self) -> Origins {
        Origins::ApartWithDatedMarks
    }

    /// The check of a table needs its parts as they were, so its live groups are computed only once it has passed.
    fn follow_tables(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        let (_, unchecked) = by_coverage(pass.rollup, pass.leaves, &pass.notes)?;
        History.follow_tables(pass)?;
        let (passed, _) = by_coverage(pass.rollup, &unchecked, &pass.notes)?;
        let others: Vec<_> = pass.leaves.iter().copied().filter(|leaf| !passed.contains(leaf)).collect();
        let trusted = origins(pass.rollup, &others);

        let of_other_files = pass.group_rows().of_other_origins(&[trusted.as_slice(), &[SEALED]].concat());
        if pass.notes.is_populated() && (!passed.is_empty() || of_other_files.has_rows()?) {
            store(pass, &passed, &trusted, Stuck::Wait)?;
            pass.tell_writers();
        }
        Ok(())
    }

    fn resolve_marks(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        if !pass.notes.is_populated() || !parts::has_marks(&pass.rollup.parts) {
            return Ok(());
        }
        let marked = MarkedHistory::find(pass.rollup, pass.definition, pass.rollup.cutoff().expect("its groups age"))?;
        if marked.has_corrections {
            return store(pass, pass.leaves, &[], Stuck::Wait).map(drop);
        }
        marked.void.into_iter().for_each(|tid| pass.writer.delete(tid));
        pass.see_own_writes();
        let (rollup, (covered, _)) = (pass.rollup, by_coverage(pass.rollup, pass.leaves, &pass.notes)?);
        merge::recount_marked_groups(pass, |leaf, _| covered.contains(leaf).then(|| leaf.contents(rollup)))
    }

    fn settle(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        History.follow_tables(pass)?;
        refill_live_groups(pass)
    }

    fn adopt(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        History.adopt(pass)?;
        refill_live_groups(pass)
    }

    fn refill_all(&self, pass: &mut MergePass<'_, '_>, writers: Writers, mending: Mending) -> Result<()> {
        // A group that has a mark cannot be compared with the table, and parts that were loaded twice must stay as they are.
        let has_given_up = pass.loads.is_none() && parts::has_marks(&pass.rollup.parts) && give_up_stuck(pass)?;
        let mended = mend::all(pass, writers, mending)?;
        if mended == Mended::Nothing && !has_given_up && mending == Mending::FromTable {
            return Err(mend::would_discard_history(pass));
        }
        refill_live_groups(pass)
    }

    fn refill_range<'a>(&self, pass: &mut MergePass<'_, 'a>, in_range: Expr<'a>, writers: Writers) -> Result<()> {
        History.refill_range(pass, in_range, writers)?;
        refill_live_groups(pass)
    }
}

/// The source is about to be truncated. Its corrections are taken in while they can be, and then its live groups go.
pub fn empty_live_groups(pass: &mut MergePass<'_, '_>) -> Result<()> {
    Ageing.follow_tables(pass)?;
    Ageing.resolve_marks(pass)?;
    store(pass, &[], &[], Stuck::Wait).map(drop)
}

/// History's own steps write parts of no origin. This gives each its table's, or seals it.
fn refill_live_groups(pass: &mut MergePass<'_, '_>) -> Result<()> {
    pass.see_own_writes();
    store(pass, pass.leaves, &[], Stuck::Wait)?;
    pass.tell_writers();
    Ok(())
}

fn give_up_stuck(pass: &mut MergePass<'_, '_>) -> Result<bool> {
    let has_stuck = store(pass, pass.leaves, &[], Stuck::GiveUp)?;
    if has_stuck {
        let message = format!("rollup {} keeps a group as it was before a change", pass.rollup.name());
        guard::notify(SqlError::notice(message).detail(ageing::STUCK));
    }
    Ok(has_stuck)
}

/// Carries out a [`Settlement`]. Gives whether any correction was stuck.
fn store(pass: &mut MergePass<'_, '_>, read: &[Leaf], trusted: &[i64], stuck: Stuck) -> Result<bool> {
    let settlement = Settlement { read, trusted, cutoff: pass.rollup.cutoff().expect("its groups age"), stuck };
    let has_stuck = settlement.run(pass.rollup, pass.definition, |step, partial| {
        if let Outcome::Becomes(origin, lacking) = step.outcome {
            pass.writer.append_lacking(Kind::Merged, origin, lacking, partial);
        }
        if let Some(tid) = step.removed {
            pass.writer.delete(tid);
        }
    })?;
    pass.see_own_writes();
    Ok(has_stuck)
}
