//! One merge, and the small steps that all its work is made of.

use crate::error::Result;
use crate::pg::catalog::cache;
use crate::pg::datum::time;
use crate::pg::server::{snapshot, transaction};
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::meaning::Review;
use crate::rollup::parts::{Format, GroupRows, Kind, Loads, Note, Notes, PartWriter, StoredNote};
use crate::rollup::query::Definition;
use crate::rollup::source::scan::{self, Tables};
use crate::rollup::source::{Leaf, origin};

/// It runs as the owner and under one snapshot, and holds the merge lock.
pub struct MergePass<'p, 'a> {
    pub rollup: &'p Rollup,
    pub definition: &'p Definition<'a>,
    pub writer: &'p PartWriter<'p>,
    /// The tables as its snapshot sees them.
    pub leaves: &'p [Leaf],
    /// The notes of status, as they were at the last call of [`Self::see_own_writes`].
    pub notes: Notes,
    /// What restores of data alone have loaded since the last merge.
    pub loads: Option<Loads>,
}

impl<'p, 'a> MergePass<'p, 'a> {
    /// Deletes the notes that are void, and makes the others this database's own.
    pub fn begin(&mut self) -> Result<()> {
        let (rollup, notes) = (self.rollup, &self.notes);
        for kind in [Kind::Complete, Kind::Uncounted] {
            self.delete_notes(kind, |note| notes.finding(kind, note.origin).is_none());
        }
        self.delete_notes(Kind::Gap, |_| true);
        let unpopulated = (!notes.is_populated()).then(|| Note::new(Kind::Unpopulated, 0));
        self.writer.replace_notes(notes.of_kind(Kind::Unpopulated), unpopulated);
        self.record_meaning()?;
        replace_control_row(rollup, self.writer, notes);
        self.see_own_writes();
        Ok(())
    }

    /// Adds the facts that hold now to those that the parts were written under.
    pub fn record_meaning(&self) -> Result<()> {
        if self.rollup.format == Format::First {
            return Ok(());
        }
        let review = self.review_meaning()?;
        self.writer.replace_notes(self.notes.of_kind(Kind::Fact), review.notes());
        if !review.unrecorded.is_empty() {
            // If this is rolled back, a writer that has seen the new facts must forget them.
            self.tell_writers();
        }
        Ok(())
    }

    /// Declares that the parts mean what the query does now. No writer may be running under an earlier meaning.
    pub fn accept_meaning(&mut self) -> Result<()> {
        self.writer.replace_notes(self.notes.of_kind(Kind::Fact), self.review_meaning()?.current);
        self.tell_writers();
        self.see_own_writes();
        Ok(())
    }

    pub fn review_meaning(&self) -> Result<Review> {
        Ok(Review::new(self.rollup, &*self.rollup.meaning()?, &self.notes))
    }

    /// Has each writer read the notes of status again.
    pub fn tell_writers(&self) {
        cache::invalidate(self.rollup.parts.oid());
    }

    pub fn group_rows(&self) -> GroupRows<'p, 'a> {
        self.definition.group_rows(&self.rollup.parts)
    }

    /// Appends the parts for the rows of some tables that meet a condition, under this origin.
    pub fn fill(&self, tables: Tables<'_>, origin: i64, condition: Option<Expr<'a>>) -> Result<()> {
        scan::for_each_partial_row(self.rollup, self.definition, tables, condition, |partial| {
            self.writer.append(Kind::Merged, origin, partial);
        })
    }

    /// Deletes all parts and marks, so that the rollup can be populated afresh.
    pub fn clear(&self) -> Result<()> {
        self.writer.delete_all(self.group_rows().all())?;
        self.delete_notes(Kind::Unpopulated, |_| true);
        Ok(())
    }

    /// It must not be called twice for one note, with no [`Self::see_own_writes`] between.
    pub fn delete_notes(&self, kind: Kind, is_deleted: impl Fn(Note) -> bool) {
        for stored in self.notes.of_kind(kind).iter().filter(|stored| is_deleted(stored.note)) {
            self.writer.delete(stored.tid);
        }
    }

    /// Makes what it has written so far visible to its later steps.
    pub fn see_own_writes(&mut self) {
        snapshot::see_own_writes();
        self.notes = Notes::read(&self.rollup.parts, Notes::STATUS);
    }
}

/// Each merge writes a new control row, by which one with an older snapshot finds that it is too late.
pub fn replace_control_row(rollup: &Rollup, writer: &PartWriter<'_>, notes: &Notes) {
    let token = (transaction::random() | 1) as i64;
    let xid = if rollup.format == Format::First { 0 } else { transaction::current_xid().into() };
    let control = Note {
        kind: Kind::Control,
        origin: origin::home(rollup),
        number: token,
        stamp: xid,
        digest: lineage(rollup, notes),
    };
    writer.replace_notes(notes.of_kind(Kind::Control), [control]);
    if rollup.format != Format::First {
        let time = Note { number: time::now(), ..Note::new(Kind::MergeTime, 0) };
        writer.replace_notes(Notes::read(&rollup.parts, &[Kind::MergeTime]).all(), [time]);
    }
}

/// A number that a dump keeps, by which a copy of the same history is known. Of several loads, the last one's stays.
///
/// It is drawn anew until there is a merged part, so that databases which were made from one template differ in it.
fn lineage(rollup: &Rollup, notes: &Notes) -> i64 {
    let later =
        |one: StoredNote, other: StoredNote| if transaction::precedes(one.xmin, other.xmin) { other } else { one };
    let inherited = notes.of_kind(Kind::Control).iter().copied().reduce(later).map(|control| control.note.digest);
    let has_merged_part = || !Notes::first(&rollup.parts, Kind::Merged, 1).all().is_empty();
    inherited.filter(|&lineage| lineage != 0 && has_merged_part()).unwrap_or_else(|| (transaction::random() | 1) as i64)
}
