//! A rollup that keeps history: it counts each row that was inserted, whatever became of the row.

use std::collections::BTreeSet;

use pgrx::pg_sys::Oid;

use super::interface::{Effect, Retention, RowChange};
use crate::error::Result;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::trigger::Trigger;
use crate::pg::server::{Statement, transaction, versions};
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::history::examine;
use crate::rollup::coverage::{self, Coverage, Question, restore};
use crate::rollup::errors::{not_ready, too_late_to_change};
use crate::rollup::merge::MergePass;
use crate::rollup::parts::{Kind, Notes, Origins, Subject, View};
use crate::rollup::query::admit;
use crate::rollup::source::scan::{self, Tables};
use crate::rollup::source::{Leaf, origin};

/// History's parts are not told apart by their tables.
const ANY_ORIGIN: i64 = 0;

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
        origin::of_table(rollup, table.oid(), trigger)
    }

    fn stamp(&self, rollup: &Rollup, table: Oid) -> Option<i64> {
        Some(origin::stamp(rollup, table))
    }

    fn effect(&self, change: RowChange, is_partition: bool) -> Effect {
        let rows_gained = match change {
            RowChange::Insert | RowChange::Arrival => 1,
            RowChange::Update => 0,
            RowChange::Delete => -1,
        };
        Effect {
            marks_old_row: false,
            counts_new_row: change == RowChange::Insert,
            // Only a partition can come with rows of its own, so only that needs a tally.
            rows_gained: if is_partition { rows_gained } else { 0 },
        }
    }

    fn has_counted_already(&self, parts: Oid, partition: Oid) -> Result<bool> {
        restore::is_loading(parts, partition)
    }

    fn view_query(&self, view: &View<'_>) -> String {
        view.of_history()
    }

    fn coverage(&self, question: &Question<'_>) -> Result<Coverage> {
        coverage::history::coverage(question)
    }

    /// A merge replaces the control row, by which the sessions of a restore know that their rows are counted.
    fn defers_routine_merge(&self, rollup: &Rollup) -> Result<bool> {
        restore::is_under_way(rollup)
    }

    fn origins(&self) -> Origins {
        Origins::Together
    }

    /// Leaves each table one note: that it is complete, or else its tally.
    fn follow_tables(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        let tallies = Notes::read(&pass.rollup.parts, &[Kind::Tally])?;
        let newly_complete = newly_complete(pass)?;
        let mut kept_notes = BTreeSet::new();
        for leaf in pass.leaves {
            let Some(subject) = subject(pass.rollup, leaf) else { continue };
            match pass.notes.completion(subject.origin) {
                Some(note) if Some(note.stamp) == subject.stamp => {
                    kept_notes.insert(note.tid);
                }
                // A stamp changes when the label of an enum in the bounds does.
                Some(_) => pass.note_complete(subject),
                None if newly_complete.contains(&leaf.oid.to_u32()) => pass.note_complete(subject),
                None => {
                    let its_tallies = tallies.of_kind(Kind::Tally).filter(|tally| tally.origin == subject.origin);
                    let rows_gained = its_tallies.map(|tally| tally.number).sum();
                    if rows_gained != 0 {
                        pass.writer.append_note(Kind::Tally, subject, rows_gained);
                    }
                }
            }
        }
        pass.delete_notes(Kind::Complete, |note| !kept_notes.contains(&note.tid));
        for tally in tallies.of_kind(Kind::Tally) {
            pass.writer.delete(tally.tid);
        }
        pass.see_own_writes()
    }

    fn refill_all(&self, pass: &mut MergePass<'_, '_>) -> Result<()> {
        if pass.notes.is_populated() {
            return Err(not_ready(
                format!("a refresh of all of rollup {} would discard its history", pass.rollup.name()),
                "Give the lowest and the highest first key to compute again, within what the table still holds.",
            ));
        }
        pass.clear()?;
        check_sees_each_file(pass)?;
        check_sees_all_rows(pass)?;
        pass.fill(Tables::All, ANY_ORIGIN, None)?;
        pass.delete_notes(Kind::Complete, |_| true);
        for subject in pass.leaves.iter().filter_map(|leaf| subject(pass.rollup, leaf)) {
            pass.note_complete(subject);
        }
        Ok(())
    }

    /// A partition that came with rows of its own is complete afterwards, if the range holds them all.
    fn refill_range<'a>(&self, pass: &MergePass<'_, 'a>, in_range: Expr<'a>) -> Result<()> {
        let (rollup, definition, memory) = (pass.rollup, pass.definition, pass.definition.memory);
        check_sees_each_file(pass)?;
        pass.fill(Tables::All, ANY_ORIGIN, Some(in_range))?;

        let outside = Expr::any_of(memory, [in_range.negated(memory), definition.query.keys[0].is_null(memory)]);
        for leaf in examine(rollup, pass.leaves, &pass.notes)?.uncounted {
            let mut has_rows_outside = false;
            let tables = Tables::One(leaf.oid);
            scan::for_each_partial_row(rollup, definition, tables, Some(outside), |_| has_rows_outside = true)?;
            if has_rows_outside {
                continue;
            }
            check_sees_all_rows(pass)?;
            if let Some(subject) = subject(rollup, leaf) {
                pass.note_complete(subject);
            }
        }
        Ok(())
    }
}

/// `None` for a table that has no working trigger.
fn subject(rollup: &Rollup, leaf: &Leaf) -> Option<Subject> {
    Some(Subject { origin: leaf.origin?, stamp: Some(origin::stamp(rollup, leaf.oid)) })
}

/// The OIDs of the partitions that have no note of being complete, and that this merge can tell are so.
fn newly_complete(pass: &MergePass<'_, '_>) -> Result<BTreeSet<u32>> {
    if !pass.notes.is_populated() {
        return Ok(BTreeSet::new());
    }
    // A snapshot that is older than a partition's trigger may miss rows which that did not see either.
    let sees_all_rows =
        |leaf: &&Leaf| transaction::is_read_committed() || restore::got_trigger_with_source(pass.rollup, leaf.oid);
    let counted = examine(pass.rollup, pass.leaves, &pass.notes)?.counted;
    Ok(counted.into_iter().filter(sees_all_rows).map(|leaf| leaf.oid.to_u32()).collect())
}

/// Under `REPEATABLE READ`, a table that was rewritten or made after the snapshot was taken looks empty to that.
fn check_sees_each_file(pass: &MergePass<'_, '_>) -> Result<()> {
    for table in pass.leaves.iter().filter_map(|leaf| Relation::open(leaf.oid, LockMode::AccessShare)) {
        if versions::relfilenode_in_snapshot(table.oid()) != Some(table.relfilenode()) {
            return Err(too_late_to_change(&pass.rollup.name()));
        }
    }
    Ok(())
}

/// Under `REPEATABLE READ`, rows may have been committed after the snapshot was taken and before they had a trigger.
fn check_sees_all_rows(pass: &MergePass<'_, '_>) -> Result<()> {
    if transaction::is_read_committed() {
        return Ok(());
    }
    // Two snapshots that see the same tuples agree on their count, and on the sum of a hash of where each lies.
    let sql = format!(
        "SELECT count(*), coalesce(sum(hashtidextended(ctid, tableoid::int8) >> 33), 0)::int8 FROM {}",
        scan::from_clause(&pass.rollup.open_source(), Tables::All),
    );
    let digest = || Statement::parse(pass.definition.memory, &sql).rows(|row| [row.number(0), row.number(1)]);
    if digest()? != snapshot::with(Snapshot::Latest, digest)? {
        return Err(too_late_to_change(&pass.rollup.name()));
    }
    Ok(())
}
