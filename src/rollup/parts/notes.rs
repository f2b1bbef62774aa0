//! The rows of the parts that belong to no group.

use std::ops::ControlFlow;

use pgrx::pg_sys;
use sketch::rollup::tally::Tally;

use super::kind::{KeyColumns, Kind};
use super::stages::Cutoff;
use crate::pg::datum::Tid;
use crate::pg::server::lookup::{self, Found, Visibility};
use crate::pg::server::relation::Relation;

/// The columns of a note's numbers. The first format lacks the last.
const NUMBERS: [&str; 4] = ["origin", "number", "stamp", "digest"];

/// What a note says. docs/storage.md has what each number means for each kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Note {
    pub kind: Kind,
    pub origin: i64,
    pub number: i64,
    pub stamp: i64,
    pub digest: i64,
}

impl Note {
    /// One whose other numbers are 0.
    pub fn new(kind: Kind, origin: i64) -> Self {
        Self { kind, origin, number: 0, stamp: 0, digest: 0 }
    }

    pub fn with_tally(self, tally: Tally) -> Self {
        Self { number: tally.rows, digest: tally.digest, ..self }
    }

    pub fn tally(self) -> Tally {
        Tally { rows: self.number, digest: self.digest }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct StoredNote {
    pub note: Note,
    pub tid: Tid,
    /// The transaction that wrote it.
    pub xmin: u32,
}

/// Whether notes can be read from this table.
pub fn has_columns_of_notes(table: &Relation) -> bool {
    let kind = table.column_number("kind");
    let has_kind = kind > 0 && table.types()[kind as usize - 1].oid == pg_sys::CHAROID;
    has_kind && NUMBERS[..3].iter().all(|name| table.column_number(name) > 0)
}

/// That of the oldest dated mark that there is now. No group that begins before it has a correction waiting.
pub fn earliest_cutoff_of_marks(table: &Relation) -> Option<Cutoff> {
    let (column, stamp) = (table.column_number("kind"), table.column_number("stamp"));
    let mut earliest = None;
    for letter in [KeyColumns::Indexed, KeyColumns::Long].map(|keys| Kind::Mark.letter(keys)) {
        lookup::for_each_with_letter(
            table,
            (column, letter),
            [stamp],
            Visibility::Current,
            |Found { numbers: [stamp], .. }| {
                earliest = Some(Cutoff(stamp).min(earliest.unwrap_or(Cutoff(stamp))));
                ControlFlow::Continue(())
            },
        );
    }
    earliest
}

/// Some of a rollup's notes, in order.
#[derive(PartialEq)]
pub struct Notes(Vec<StoredNote>);

impl Notes {
    /// The kinds that tell what the parts cover.
    pub const STATUS: &[Kind] =
        &[Kind::Control, Kind::Unpopulated, Kind::Complete, Kind::Gap, Kind::Uncounted, Kind::Lost, Kind::Fact];

    /// The kinds by which history checks a table.
    pub const TALLIES: &[Kind] = &[Kind::Tally, Kind::Balance, Kind::Vanished, Kind::Awaited, Kind::Untraceable];

    /// Those that the active snapshot sees.
    pub fn read(table: &Relation, kinds: &[Kind]) -> Self {
        Self::find(table, kinds, Visibility::Snapshot, usize::MAX)
    }

    /// Those that there are now. A writer's snapshot may be old, and what it reads must bring it into no conflict.
    pub fn current(table: &Relation, kinds: &[Kind]) -> Self {
        Self::find(table, kinds, Visibility::Current, usize::MAX)
    }

    /// At most so many of one kind.
    pub fn first(table: &Relation, kind: Kind, most: usize) -> Self {
        Self::find(table, &[kind], Visibility::Snapshot, most)
    }

    fn find(table: &Relation, kinds: &[Kind], visibility: Visibility, most: usize) -> Self {
        let (column, numbers) = (table.column_number("kind"), NUMBERS.map(|name| table.column_number(name)));
        let mut notes = Vec::new();
        for &kind in kinds {
            let letter = kind.letter(KeyColumns::Indexed);
            lookup::for_each_with_letter(table, (column, letter), numbers, visibility, |found| {
                let Found { tid, xmin, numbers: [origin, number, stamp, digest] } = found;
                notes.push(StoredNote { note: Note { kind, origin, number, stamp, digest }, tid, xmin });
                if notes.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
        }
        notes.sort_unstable_by_key(|stored| stored.note);
        Self(notes)
    }

    pub fn all(&self) -> &[StoredNote] {
        &self.0
    }

    pub fn of_kind(&self, kind: Kind) -> &[StoredNote] {
        let start = self.0.partition_point(|stored| stored.note.kind < kind);
        let end = self.0.partition_point(|stored| stored.note.kind <= kind);
        &self.0[start..end]
    }

    fn about(&self, kind: Kind, origin: i64) -> Option<Note> {
        let notes = self.of_kind(kind);
        notes.binary_search_by_key(&origin, |stored| stored.note.origin).ok().map(|position| notes[position].note)
    }

    /// It is also if a restore has loaded the parts of one that was, which bring a control row and no such note.
    pub fn is_populated(&self) -> bool {
        self.of_kind(Kind::Unpopulated).len() < self.of_kind(Kind::Control).len().max(1)
    }

    /// Whether a restore has loaded rows into the parts since the last merge. A merge puts its own transaction ID into
    /// its control row, and a row that is loaded gets another. The first format has no such ID.
    pub fn are_loaded(&self) -> bool {
        match self.of_kind(Kind::Control) {
            [] => false,
            [control] => control.note.stamp != 0 && control.note.stamp != i64::from(control.xmin),
            _ => true,
        }
    }

    /// The note of this kind that a merge has left about an origin, unless a gap or a restore has made it void.
    pub fn finding(&self, kind: Kind, origin: i64) -> Option<Note> {
        self.about(kind, origin).filter(|_| self.about(Kind::Gap, origin).is_none() && !self.are_loaded())
    }
}
