//! Writing the table of parts. The rows go straight to its heap, past the guard that stops SQL.

use std::cell::Cell;
use std::collections::BTreeSet;

use super::kind::{KeyColumns, Kind};
use super::lacking::Lacking;
use super::notes::{Note, StoredNote};
use super::shape::{Format, INDEXED_KEYS, Shape};
use super::stages::{Cutoff, Revision, SEALED};
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::Tid;
use crate::pg::server::relation::Relation;
use crate::pg::server::{HeapWriter, Statement};

/// Keys of more bytes than this go in columns that the index does not hold, since its entries have a limit.
const LONGEST_INDEXED: usize = 1500;

/// A row of the table, in the order of its columns. Keys and terms that it lacks are NULL.
#[derive(Default)]
struct Row<'r, 'v> {
    origin: Option<Value<'v>>,
    low: Option<Value<'v>>,
    keys: &'r [Option<Value<'v>>],
    kind: Option<Value<'v>>,
    terms: &'r [Option<Value<'v>>],
    high: Option<Value<'v>>,
    number: Option<Value<'v>>,
    stamp: Option<Value<'v>>,
    long_keys: &'r [Option<Value<'v>>],
    digest: Option<Value<'v>>,
    skipped: &'r [Option<Value<'v>>],
}

impl<'r, 'v> Row<'r, 'v> {
    /// One that has only the keys and terms of a partial row.
    fn of_group(shape: &Shape, partial: &'r [Option<Value<'v>>]) -> Self {
        let (keys, rest) = partial.split_at(shape.keys.len());
        Self { keys, terms: &rest[..shape.terms.len()], ..Self::default() }
    }

    fn values(&self, shape: &Shape) -> Vec<Option<Value<'v>>> {
        const OTHER_COLUMNS: usize = 7;
        let width = shape.keys.len() + shape.terms.len() + self.long_keys.len() + self.skipped.len() + OTHER_COLUMNS;
        let mut values = Vec::with_capacity(width);
        values.extend([self.origin, self.low]);
        values.extend((0..shape.keys.len()).map(|key| self.keys.get(key).copied().flatten()));
        values.push(self.kind);
        values.extend((0..shape.terms.len()).map(|term| self.terms.get(term).copied().flatten()));
        values.extend([self.high, self.number, self.stamp]);
        values.extend(self.long_keys);
        if shape.format != Format::First && (self.digest.is_some() || !self.skipped.is_empty()) {
            values.extend((self.long_keys.len()..shape.long_keys().len()).map(|_| None));
            values.push(self.digest);
            values.extend(self.skipped);
        }
        values
    }
}

/// A partial row's keys and terms and what it lacks, in the columns of the table, with the others NULL.
pub fn as_row<'v>(shape: &Shape, partial: &[Option<Value<'v>>], lacking: Lacking) -> Vec<Option<Value<'v>>> {
    Row { stamp: unless_zero(lacking.0), ..Row::of_group(shape, partial) }.values(shape)
}

fn unless_zero<'v>(number: i64) -> Option<Value<'v>> {
    (number != 0).then(|| number.into())
}

/// What is stored of a partial row, beside its span.
enum Contents {
    Keys,
    KeysAndNumber(i64),
    All,
}

pub struct PartWriter<'w> {
    heap: &'w HeapWriter<'w>,
    shape: &'w Shape,
    command: Option<u32>,
    inserted_rows: Cell<u64>,
    deleted_rows: Cell<u64>,
}

impl PartWriter<'_> {
    /// Lends a writer to a table of parts that is locked for writing. Its rows count as inserted by this command of
    /// the transaction, or else by the current one.
    pub fn with<T>(
        table: &Relation,
        shape: &Shape,
        command: Option<u32>,
        write: impl FnOnce(&PartWriter<'_>) -> T,
    ) -> T {
        let (inserted_rows, deleted_rows) = (Cell::new(0), Cell::new(0));
        HeapWriter::with(table, |heap| write(&PartWriter { heap, shape, command, inserted_rows, deleted_rows }))
    }

    /// Appends a partial row as a part or a mark.
    pub fn append(&self, kind: Kind, origin: i64, partial: &[Option<Value<'_>>]) {
        self.append_lacking(kind, origin, Lacking::NOTHING, partial);
    }

    pub fn append_lacking(&self, kind: Kind, origin: i64, lacking: Lacking, partial: &[Option<Value<'_>>]) {
        let contents = if kind == Kind::Mark { Contents::Keys } else { Contents::All };
        self.append_row(kind, origin, lacking.0, contents, partial);
    }

    /// The partial row is of the rows that were so revised.
    pub fn append_dated_mark(&self, origin: i64, revision: Revision, cutoff: Cutoff, partial: &[Option<Value<'_>>]) {
        let contents = match revision {
            Revision::Deleted => Contents::All,
            Revision::Replaced => Contents::KeysAndNumber(self.shape.row_count(partial)),
            Revision::Arrived => Contents::KeysAndNumber(-self.shape.row_count(partial)),
        };
        self.append_row(Kind::Mark, origin, cutoff.stamp(revision), contents, partial);
    }

    fn append_row(&self, kind: Kind, origin: i64, stamp: i64, contents: Contents, partial: &[Option<Value<'_>>]) {
        let shape = self.shape;
        let mut row = Row { origin: Some(origin.into()), stamp: unless_zero(stamp), ..Row::of_group(shape, partial) };
        let rest = &partial[shape.keys.len() + shape.terms.len()..];
        let (span, counts) = rest.split_at(if shape.span.is_some() { 2 } else { 0 });
        if let &[low, high] = span {
            let is_one_value = low.zip(high).is_some_and(|(low, high)| low.is_identical(high));
            row.low = low;
            row.high = if is_one_value { None } else { high };
        }
        let skipped = skipped_rows(counts[0], &counts[1..]);
        match contents {
            Contents::Keys => row.terms = &[],
            Contents::KeysAndNumber(number) => (row.terms, row.number) = (&[], Some(number.into())),
            Contents::All => (row.number, row.skipped) = (counts[0], &skipped),
        }
        if !are_too_long(row.keys) {
            row.kind = Some(kind.letter(KeyColumns::Indexed).into());
            return self.insert(&row);
        }
        let mut keys = row.keys.to_vec();
        let long_keys: Vec<_> = shape.long_keys().into_iter().map(|position| keys[position].take()).collect();
        let kind = Some(kind.letter(KeyColumns::Long).into());
        self.insert(&Row { keys: &keys, long_keys: &long_keys, kind, ..row });
    }

    /// Appends the mark for one row, which is given as its keys and then any value of the span.
    pub fn append_mark(&self, origin: i64, row: &[Option<Value<'_>>]) {
        let (keys, span) = row.split_at(self.shape.keys.len());
        let (terms, counts) = (vec![None; self.shape.terms.len()], vec![None; 1 + self.shape.value_counts]);
        self.append(Kind::Mark, origin, &[keys, &terms, span, span, &counts].concat());
    }

    /// It is stored like a sealed part that came from no table, and is none.
    pub fn append_seal(&self, keys: &[Option<Value<'_>>]) {
        let partial = self.shape.partial_row([keys, &vec![None; self.shape.terms.len()]].concat(), [None, None], None);
        self.append_row(Kind::Seal, SEALED, Lacking::ROWS.0, Contents::Keys, &partial);
    }

    /// Its numbers are stored as NULL where they are 0.
    pub fn append_note(&self, note: Note) {
        self.insert(&Row {
            origin: Some(note.origin.into()),
            kind: Some(note.kind.letter(KeyColumns::Indexed).into()),
            number: unless_zero(note.number),
            stamp: unless_zero(note.stamp),
            digest: unless_zero(note.digest),
            ..Row::default()
        });
    }

    /// Leaves the table with the new notes in place of the old. One that is among both is not written again.
    pub fn replace_notes(&self, old: &[StoredNote], new: impl IntoIterator<Item = Note>) {
        let mut missing = BTreeSet::from_iter(new);
        for stored in old {
            if !missing.remove(&stored.note) {
                self.delete(stored.tid);
            }
        }
        for note in missing {
            self.append_note(note);
        }
    }

    fn insert(&self, row: &Row<'_, '_>) {
        self.heap.insert(&row.values(self.shape), self.command);
        self.inserted_rows.update(|rows| rows + 1);
    }

    pub fn inserted_rows(&self) -> u64 {
        self.inserted_rows.get()
    }

    /// Only a merge may, so that nobody else is deleting the row.
    pub fn delete(&self, tid: Tid) {
        self.heap.delete(tid);
        self.deleted_rows.update(|rows| rows + 1);
    }

    pub fn deleted_rows(&self) -> u64 {
        self.deleted_rows.get()
    }

    /// Deletes the rows whose `ctid`s are the first column of a query of the parts.
    pub fn delete_all(&self, tids: Statement<'_>) -> Result<()> {
        tids.run(|row| {
            self.delete(row.tid(0));
            Ok(())
        })
    }
}

/// For each sketch, how many rows gave it no value. It is empty if all gave one to each.
fn skipped_rows<'v>(rows: Option<Value<'_>>, value_counts: &[Option<Value<'_>>]) -> Vec<Option<Value<'v>>> {
    let skipped = |values: &Option<Value<'_>>| Some(rows?.signed(0) - (*values)?.signed(0)).filter(|&rows| rows != 0);
    if value_counts.iter().all(|values| skipped(values).is_none()) {
        return Vec::new();
    }
    value_counts.iter().map(|values| skipped(values).map(Value::from)).collect()
}

fn are_too_long(keys: &[Option<Value<'_>>]) -> bool {
    let indexed = keys.iter().take(INDEXED_KEYS).flatten();
    let bytes: usize = indexed.filter(|key| key.layout().is_varlena()).map(|key| key.payload_len()).sum();
    bytes > LONGEST_INDEXED
}
