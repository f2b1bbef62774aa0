//! The rows of the parts that belong to no group.

use super::kind::{KeyColumns, Kind, is_kind};
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::{Tid, Tuple};
use crate::pg::ffi::memory::scoped;
use crate::pg::server::Statement;
use crate::pg::server::relation::Relation;

pub struct Note {
    pub tid: Tid,
    pub kind: Kind,
    pub origin: i64,
    /// A control row's token, or a tally's count of rows.
    pub number: i64,
    pub stamp: i64,
    /// The transaction that wrote it.
    pub xmin: u32,
}

/// What a note is about: an origin, and with history the stamp of its partition.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subject {
    pub origin: i64,
    pub stamp: Option<i64>,
}

/// Some of the notes that the active snapshot sees.
pub struct Notes(Vec<Note>);

impl Notes {
    /// Those that tell what the parts cover: all but the tallies.
    pub fn of_status(table: &Relation) -> Result<Self> {
        Self::read(table, &[Kind::Control, Kind::Unpopulated, Kind::Complete])
    }

    pub fn read(table: &Relation, kinds: &[Kind]) -> Result<Self> {
        Self::select(table, kinds, "ALL")
    }

    /// At most so many of one kind.
    pub fn first(table: &Relation, kind: Kind, most: u64) -> Result<Self> {
        Self::select(table, &[kind], &most.to_string())
    }

    fn select(table: &Relation, kinds: &[Kind], limit: &str) -> Result<Self> {
        // The table's columns have not been checked yet, so the casts see to their types.
        let sql = format!(
            "SELECT ctid, kind::\"char\", origin::int8, number::int8, stamp::int8, xmin FROM ONLY {} WHERE {} LIMIT {limit}",
            table.name(),
            is_kind(kinds),
        );
        let note = |row: Tuple<'_>| {
            let letter = row.get(1).map_or(0, Value::word) as u8;
            let kind = kinds.iter().find(|kind| kind.letter(KeyColumns::Indexed) == letter);
            Note {
                tid: row.tid(0),
                kind: *kind.expect("it is one that was asked for"),
                origin: row.number(2),
                number: row.number(3),
                stamp: row.number(4),
                xmin: row.get(5).map_or(0, Value::word) as u32,
            }
        };
        scoped(|memory| Statement::parse(memory, &sql).rows(note)).map(Self)
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Note> {
        self.0.iter().filter(move |note| note.kind == kind)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_populated(&self) -> bool {
        self.of_kind(Kind::Unpopulated).next().is_none()
    }

    /// The note that the parts of this origin hold all of its rows.
    pub fn completion(&self, origin: i64) -> Option<&Note> {
        self.of_kind(Kind::Complete).find(|note| note.origin == origin)
    }

    /// Takes some out of this list, and gives them. The table keeps them.
    pub fn remove(&mut self, is_removed: impl Fn(&Note) -> bool) -> Vec<Note> {
        self.0.extract_if(.., |note| is_removed(note)).collect()
    }
}
