//! History in the first format, as long as the catalog is that of 3.1.0. Sessions that still have that version's library
//! may be writing it then. With a later catalog, the next merge upgrades it.

use pgrx::pg_sys::Oid;
use sketch::rollup::tally::Tally;

use super::groups::ANY_ORIGIN;
use super::history::History;
use super::interface::{Effect, Mending, Retention, RowChange, Writers};
use super::mend;
use crate::error::{Result, SqlError};
use crate::pg::server::relation::Relation;
use crate::pg::server::transaction;
use crate::pg::server::trigger::Trigger;
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::{Coverage, Question, first_format};
use crate::rollup::errors::not_ready;
use crate::rollup::merge::MergePass;
use crate::rollup::parts::{Kind, Note, Notes, Origins, View};
use crate::rollup::source::scan::{self, Tables};
use crate::rollup::source::{Leaf, origin};

pub struct FirstHistory;

impl Retention for FirstHistory {
    fn admit(&self, source: &Relation, family: &[Oid]) -> Result<()> {
        History.admit(source, family)
    }

    fn can_watch(&self, table: &Relation) -> bool {
        History.can_watch(table)
    }

    fn origin(&self, rollup: &Rollup, table: &Relation, trigger: &Trigger) -> i64 {
        origin::of_table(rollup, table.oid(), trigger)
    }

    /// Only a partition can come with rows of its own.
    fn tally_note(&self, rollup: &Rollup, table: &Relation, trigger: &Trigger) -> Option<Note> {
        let note = History.tally_note(rollup, table, trigger).filter(|_| table.oid() != rollup.source.oid)?;
        Some(Note { origin: self.origin(rollup, table, trigger), ..note })
    }

    fn effect(&self, change: RowChange) -> Effect {
        History.effect(change)
    }

    fn has_history(&self) -> bool {
        true
    }

    fn follows_its_tables(&self) -> bool {
        false
    }

    fn view_query(&self, view: &View<'_>) -> String {
        History.view_query(view)
    }

    fn coverage(&self, question: &Question<'_>) -> Result<Coverage> {
        first_format::coverage(question)
    }

    /// A merge replaces the control row, by which the sessions of a restore know that their rows are counted.
    fn obstacle_to_merge(&self, rollup: &Rollup) -> Result<Option<SqlError>> {
        let message = format!("rollup {} cannot be merged while pg_restore is connected", rollup.name());
        Ok(first_format::is_being_restored(rollup)?.then(|| not_ready(message, "Wait for the restore to end.")))
    }

    /// Leaves each table one note: that it is complete, or else its tally.
    fn take_over(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        if let Some(obstacle) = History.obstacle_to_merge(pass.rollup)? {
            return Err(obstacle);
        }
        let uncounted = first_format::uncounted(pass.rollup, pass.leaves, &pass.notes)?;
        let tallies = Notes::read(&pass.rollup.parts, &[Kind::Tally]);
        let note_of = |leaf: &Leaf| {
            let note = note(pass, leaf, Kind::Tally)?;
            let was_complete = pass.notes.finding(Kind::Complete, note.origin).is_some();
            let sees_all_rows =
                transaction::is_read_committed() || first_format::is_from_the_dump(pass.rollup, &pass.notes, leaf.oid);
            if was_complete || sees_all_rows && pass.notes.is_populated() && !uncounted.contains(&leaf.oid) {
                return Some(Note { kind: Kind::Complete, ..note });
            }
            let its_tallies = tallies.all().iter().filter(|stored| stored.note.origin == note.origin);
            Some(note.with_tally(its_tallies.map(|stored| stored.note.tally()).sum()))
                .filter(|note| note.tally() != Tally::NONE)
        };
        let old = [pass.notes.of_kind(Kind::Complete), tallies.all()].concat();
        pass.writer.replace_notes(&old, pass.leaves.iter().filter_map(note_of));
        pass.see_own_writes();
        Ok(())
    }

    fn origins(&self) -> Origins {
        History.origins()
    }

    /// [`Self::take_over`] has done it.
    fn follow_tables(&self, _pass: &mut MergePass<'_, '_>) -> Result<()> {
        Ok(())
    }

    fn adopt(&self, _pass: &mut MergePass<'_, '_>) -> Result<()> {
        unreachable!("that catalog replaces no rollup")
    }

    fn refill_all(&self, pass: &mut MergePass<'_, '_>, _writers: Writers, _mending: Mending) -> Result<()> {
        if pass.notes.is_populated() {
            return Err(mend::would_discard_history(pass));
        }
        mend::fill_first(pass)?;
        note_complete(pass, pass.leaves.iter());
        Ok(())
    }

    /// A partition that came with rows of its own is complete afterwards, if the range holds them all.
    fn refill_range<'a>(&self, pass: &mut MergePass<'_, 'a>, in_range: Expr<'a>, _writers: Writers) -> Result<()> {
        let (rollup, definition) = (pass.rollup, pass.definition);
        mend::check_sees_each_file(pass)?;
        pass.fill(Tables::All, ANY_ORIGIN, Some(definition.where_counted(in_range)))?;
        let uncounted = first_format::uncounted(rollup, pass.leaves, &pass.notes)?;
        for leaf in pass.leaves.iter().filter(|leaf| uncounted.contains(&leaf.oid)) {
            let outside = Some(mend::outside(definition, in_range));
            if !scan::has_partial_row(rollup, definition, Tables::One(leaf.oid), outside)? {
                mend::check_sees_all_rows(pass)?;
                note_complete(pass, [leaf].into_iter());
            }
        }
        Ok(())
    }
}

/// `None` for a table that has no working trigger.
fn note(pass: &MergePass<'_, '_>, leaf: &Leaf, kind: Kind) -> Option<Note> {
    Some(Note { stamp: origin::stamp(pass.rollup, leaf.oid), ..Note::new(kind, leaf.origin?) })
}

fn note_complete<'l>(pass: &MergePass<'_, '_>, leaves: impl Iterator<Item = &'l Leaf>) {
    pass.writer.replace_notes(&[], leaves.filter_map(|leaf| note(pass, leaf, Kind::Complete)));
}
