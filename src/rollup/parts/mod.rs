//! The table of parts. docs/storage.md specifies its columns and the kinds of row.

pub mod view;

use pgrx::pg_sys::{self, Oid};

use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::{ColumnType, Tid};
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::Relation;
use crate::pg::server::{HeapWriter, Statement};
use crate::rollup::list;
use crate::rollup::query::terms::Merge;

/// The origin and the low end of the span.
const BEFORE_KEYS: usize = 2;

/// The high end of the span, the number and the stamp.
const AFTER_TERMS: usize = 3;

/// The index has at most so many of the keys.
const INDEXED_KEYS: usize = 8;

/// Keys of more bytes than this go in columns that the index does not hold, since its entries have a limit.
const LONGEST_INDEXED: usize = 1500;

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Kind {
    /// The terms of one group over some rows, as a writer appended them.
    Fresh = b'f',
    /// The same, as a merge left them.
    Merged = b'p',
    /// A row of this group was changed or deleted, so its parts no longer count.
    Mark = b'm',
    /// Its number is the token that lets the rollup's view call the functions which read the table.
    Control = b'c',
    /// The rollup has not been filled yet.
    Unfilled = b'u',
    /// The parts of this origin hold all of its table's rows.
    Complete = b'a',
    /// The table of this origin gained this number of rows.
    Tally = b't',
}

/// The kinds of row that belong to a group. In capitals, the keys are in the columns for long ones.
pub const GROUPED: &str = "('f', 'p', 'm', 'F', 'P', 'M')";

/// A row that belongs to no group.
pub struct Note {
    pub address: Tid,
    pub kind: Kind,
    pub origin: i64,
    pub number: i64,
    pub stamp: i64,
    /// The transaction that wrote it.
    pub writer: u32,
}

/// What a note is about: an origin, and with history the [stamp](crate::rollup::coverage::restored::stamp) of its partition.
#[derive(Clone, Copy)]
pub struct Subject {
    pub origin: i64,
    pub stamp: Option<i64>,
}

/// The columns of one rollup's parts.
#[derive(Clone)]
pub struct Shape {
    pub keys: Vec<ColumnType>,
    pub terms: Vec<(ColumnType, Merge)>,
    pub span: Option<Oid>,
    /// The extension's schema.
    pub schema: String,
}

impl Shape {
    pub fn key_names(&self) -> Vec<String> {
        (1..=self.keys.len()).map(|number| format!("k{number}")).collect()
    }

    pub fn term_names(&self) -> Vec<String> {
        (1..=self.terms.len()).map(|number| format!("a{number}")).collect()
    }

    /// The positions of the keys that have a second column, for long values.
    pub fn long_keys(&self) -> Vec<usize> {
        (0..self.keys.len().min(INDEXED_KEYS)).filter(|&key| self.keys[key].layout().is_varlena()).collect()
    }

    /// Those that are mostly NULL come last, where they take no room.
    pub fn columns(&self) -> Vec<(String, ColumnType)> {
        let [number, span] = [pg_sys::INT8OID, self.span.unwrap_or(pg_sys::INT8OID)].map(ColumnType::plain);
        let mut columns = vec![("origin".into(), number), ("low".into(), span)];
        columns.extend(self.key_names().into_iter().zip(self.keys.iter().copied()));
        columns.push(("kind".into(), ColumnType::plain(pg_sys::CHAROID)));
        columns.extend(self.term_names().into_iter().zip(self.terms.iter().map(|&(column_type, _)| column_type)));
        columns.extend([("high".into(), span), ("number".into(), number), ("stamp".into(), number)]);
        columns.extend(self.long_keys().into_iter().map(|key| (format!("long{}", key + 1), self.keys[key])));
        columns
    }

    /// The commands that make the table under this name.
    pub fn create(&self, name: &str) -> String {
        let declared = |(column, of): (String, ColumnType)| format!("{column} {}{}", of.name(), of.collate());
        let indexed = ["kind".into()].into_iter().chain(self.key_names().into_iter().take(INDEXED_KEYS));
        // Statistics would keep copies of sketches, and so of hashes that were erased.
        let unsampled = self.term_names().into_iter().map(|term| format!(", ALTER {term} SET STATISTICS 0"));
        format!(
            "CREATE TABLE {name} ({}) USING heap; CREATE INDEX ON {name} ({});
             ALTER TABLE {name} REPLICA IDENTITY NOTHING{};",
            list(self.columns().into_iter().map(declared)),
            list(indexed),
            unsampled.collect::<String>(),
        )
    }

    /// The table in a `FROM`, whatever its columns have been renamed to.
    pub fn table(&self, parts: &Relation) -> String {
        format!("ONLY {} AS parts ({})", parts.name(), list(self.columns().into_iter().map(|(name, _)| name)))
    }

    /// Each key, from whichever of its columns has it.
    pub fn whole_keys(&self) -> Vec<String> {
        let long = self.long_keys();
        let whole = |(key, name): (usize, String)| match long.contains(&key) {
            true => format!("coalesce(long{}, {name}) AS {name}", key + 1),
            false => name,
        };
        self.key_names().into_iter().enumerate().map(whole).collect()
    }

    /// In a `FROM`, the rows of groups that meet a condition, with `address`, `is_mark` and `is_fresh`.
    pub fn groups(&self, parts: &Relation, condition: &str) -> String {
        let own =
            ["ctid AS address, origin, kind IN ('m', 'M') AS is_mark, kind IN ('f', 'F') AS is_fresh, low".into()];
        let columns = own.into_iter().chain(["coalesce(high, low) AS high".into()]).chain(self.whole_keys());
        let columns = list(columns.chain(self.term_names()));
        format!("(SELECT {columns} FROM {} WHERE kind IN {GROUPED} AND {condition}) AS parts", self.table(parts))
    }

    /// The aggregate that merges each term, under the term's name.
    pub fn merges(&self) -> Vec<String> {
        let merge = |((of, merge), name): (&(ColumnType, Merge), String)| {
            format!("{} AS {name}", merge.sql(&name, *of, &self.schema))
        };
        self.terms.iter().zip(self.term_names()).map(merge).collect()
    }

    /// A group's keys and terms in the columns of the table, with the others NULL.
    pub fn spread<'v>(&self, fact: &[Option<Value<'v>>]) -> Vec<Option<Value<'v>>> {
        let (keys, terms) = fact.split_at(self.keys.len());
        [&[None; BEFORE_KEYS], keys, &[None], &terms[..self.terms.len()], &[None; AFTER_TERMS]].concat()
    }

    /// Appends a *fact*: a group's keys, its terms, and then the two ends of the span if there is one.
    pub fn append(
        &self,
        to: &HeapWriter<'_>,
        kind: Kind,
        origin: i64,
        fact: &[Option<Value<'_>>],
        command: Option<u32>,
    ) {
        let (mut row, keys) = (self.spread(fact), self.keys.len());
        let (at_kind, at_high) = (BEFORE_KEYS + keys, row.len() - AFTER_TERMS);
        row[0] = Some(origin.into());
        if let [low, high] = fact[keys + self.terms.len()..] {
            row[1] = low;
            row[at_high] = high.filter(|&high| !low.is_some_and(|low| low.is_identical(high)));
        }
        if kind == Kind::Mark {
            row[at_kind..at_high].fill(None);
        }
        let mut letter = kind as u8;
        let indexed = fact[..keys.min(INDEXED_KEYS)].iter().flatten().filter(|key| key.layout().is_varlena());
        if indexed.map(|key| key.payload_len()).sum::<usize>() > LONGEST_INDEXED {
            letter.make_ascii_uppercase();
            let long: Vec<_> = self.long_keys().into_iter().map(|key| row[BEFORE_KEYS + key].take()).collect();
            row.extend(long);
        }
        row[at_kind] = Some(letter.into());
        to.insert(&row, command);
    }

    pub fn append_note(&self, to: &HeapWriter<'_>, kind: Kind, on: Subject, number: i64, command: Option<u32>) {
        let mut row = self.spread(&vec![None; self.keys.len() + self.terms.len()]);
        let last = row.len() - 1;
        (row[0], row[BEFORE_KEYS + self.keys.len()]) = (Some(on.origin.into()), Some((kind as u8).into()));
        (row[last - 1], row[last]) = (Some(number.into()), on.stamp.map(Value::from));
        to.insert(&row, command);
    }
}

/// The notes of these kinds that the active snapshot sees.
pub fn notes(parts: &Relation, kinds: &[Kind]) -> Result<Vec<Note>> {
    let letters = list(kinds.iter().map(|&kind| format!("'{}'", char::from(kind as u8))));
    let sql = format!(
        "SELECT ctid, kind::\"char\", origin::int8, number::int8, stamp::int8, xmin FROM ONLY {} WHERE kind IN ({letters})",
        parts.name()
    );
    scoped(|memory| {
        Statement::parse(memory, &sql).rows(|row| {
            let letter = row.get(1).map_or(0, Value::word) as u8;
            let kind = *kinds.iter().find(|&&kind| kind as u8 == letter).expect("it is one that was asked for");
            let writer = row.get(5).map_or(0, Value::word) as u32;
            Note {
                address: row.tid(0),
                kind,
                writer,
                origin: row.number(2),
                number: row.number(3),
                stamp: row.number(4),
            }
        })
    })
}

/// Deletes the rows whose addresses are the first column of a query of the parts.
pub fn delete(to: &HeapWriter<'_>, addresses: Statement<'_>) -> Result<()> {
    addresses.run(|row| {
        to.delete(row.tid(0));
        Ok(())
    })
}

/// A condition that holds for the parts of these origins.
pub fn of_origins(origins: impl IntoIterator<Item = i64>) -> String {
    format!("(origin IN (SELECT unnest('{{{}}}'::int8[]))) IS TRUE", list(origins))
}

/// `GROUP BY` these, which may be none.
pub fn group_by(columns: &[String]) -> String {
    if columns.is_empty() { String::new() } else { format!("GROUP BY {}", list(columns)) }
}
