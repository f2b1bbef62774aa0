//! One merge, and the small steps that all its work is made of.

use crate::error::Result;
use crate::pg::server::{snapshot, transaction};
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::{GroupRows, Kind, Note, Notes, PartWriter, Subject};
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
    /// The notes of status that it has not deleted. Those that it adds come in with [`Self::see_own_writes`].
    pub notes: Notes,
}

impl<'p, 'a> MergePass<'p, 'a> {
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
    pub fn clear(&mut self) -> Result<()> {
        self.writer.delete_all(self.group_rows().all())?;
        self.delete_notes(Kind::Unpopulated, |_| true);
        Ok(())
    }

    /// Notes that the parts hold all of a table's rows.
    pub fn note_complete(&self, subject: Subject) {
        self.writer.append_note(Kind::Complete, subject, 0);
    }

    pub fn delete_notes(&mut self, kind: Kind, is_deleted: impl Fn(&Note) -> bool) {
        for note in self.notes.remove(|note| note.kind == kind && is_deleted(note)) {
            self.writer.delete(note.tid);
        }
    }

    /// Makes what it has written so far visible to its later steps.
    pub fn see_own_writes(&mut self) -> Result<()> {
        snapshot::see_own_writes();
        self.notes = Notes::of_status(&self.rollup.parts)?;
        Ok(())
    }
}

/// Each merge writes a new control row, by which one with an older snapshot finds that it is too late.
pub fn replace_control_row(rollup: &Rollup, writer: &PartWriter<'_>, notes: &Notes) {
    for control in notes.of_kind(Kind::Control) {
        writer.delete(control.tid);
    }
    let home = Subject { origin: origin::home(rollup), stamp: None };
    let token = transaction::random() as i64;
    writer.append_note(Kind::Control, home, token);
}
