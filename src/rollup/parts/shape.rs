//! The columns of one rollup's parts.

use pgrx::pg_sys::{self, Oid};

use super::kind::Kind;
use super::lacking::Lacking;
use crate::grouped::Merge;
use crate::pg::Value;
use crate::pg::datum::ColumnType;
use crate::pg::server::relation::Relation;
use crate::rollup::sql::list;

/// The index has at most so many of the keys.
pub(super) const INDEXED_KEYS: usize = 8;

#[derive(Clone, Copy)]
pub struct TermColumn {
    pub column_type: ColumnType,
    pub merge: Merge,
}

/// How a rollup is stored. A change to what docs/storage.md says of rollups needs another.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    /// That of version 3.1.0. It is served until its next merge, which upgrades it.
    First = 1,
    Second = 2,
}

#[derive(Clone)]
pub struct Shape {
    pub format: Format,
    pub keys: Vec<ColumnType>,
    pub terms: Vec<TermColumn>,
    /// The type of the span, if there is one.
    pub span: Option<Oid>,
    /// For how many sketches a part has the number of values.
    pub value_counts: usize,
    /// The position of a term that is `count(*)`.
    pub count_term: Option<usize>,
    /// The extension's schema.
    pub schema: String,
}

pub(super) fn key_name(position: usize) -> String {
    format!("k{}", position + 1)
}

pub(super) fn term_name(position: usize) -> String {
    format!("a{}", position + 1)
}

pub(super) fn long_key_name(position: usize) -> String {
    format!("long{}", position + 1)
}

/// The column that has how many of a part's rows gave a sketch no value. That is mostly none, and then it is NULL.
pub(super) fn skipped_name(position: usize) -> String {
    format!("skipped{}", position + 1)
}

/// What a partial row calls the number of values in that sketch.
pub(super) fn value_count_name(position: usize) -> String {
    format!("values{}", position + 1)
}

impl Shape {
    pub(super) fn key_names(&self) -> Vec<String> {
        (0..self.keys.len()).map(key_name).collect()
    }

    pub(super) fn indexed_keys(&self) -> Vec<String> {
        self.key_names().into_iter().take(INDEXED_KEYS).collect()
    }

    /// The columns of the index. With the kind first, it finds the notes, the marks and the fresh parts, and any group
    /// among those.
    pub(super) fn indexed_columns(&self) -> Vec<String> {
        ["kind".into()].into_iter().chain(self.indexed_keys()).collect()
    }

    /// Their numbers in the table.
    pub(super) fn indexed_column_numbers(&self) -> Vec<i16> {
        let columns = self.columns();
        let position = |wanted: String| columns.iter().position(|(name, _)| *name == wanted).expect("it is a column");
        self.indexed_columns().into_iter().map(|column| 1 + position(column) as i16).collect()
    }

    pub(super) fn term_names(&self) -> Vec<String> {
        (0..self.terms.len()).map(term_name).collect()
    }

    /// The positions of the keys that have a second column, for long values.
    pub(super) fn long_keys(&self) -> Vec<usize> {
        (0..self.keys.len().min(INDEXED_KEYS)).filter(|&key| self.keys[key].layout().is_varlena()).collect()
    }

    /// A select list of each key under its name, from whichever of its columns has it.
    pub(super) fn whole_keys(&self) -> Vec<String> {
        let long_keys = self.long_keys();
        let whole = |position: usize| {
            let name = key_name(position);
            if long_keys.contains(&position) {
                format!("coalesce({}, {name}) AS {name}", long_key_name(position))
            } else {
                name
            }
        };
        (0..self.keys.len()).map(whole).collect()
    }

    /// What a partial row calls its number of rows, and its numbers of values.
    pub(super) fn count_names(&self) -> Vec<String> {
        ["row_count".into()].into_iter().chain((0..self.value_counts).map(value_count_name)).collect()
    }

    /// The number of the table's rows in a stored part, or NULL. One from the first format has it only if the query
    /// asked for it.
    pub(super) fn known_rows(&self) -> String {
        let from_term = self.count_term.map_or("NULL".into(), |term| {
            format!("CASE WHEN {} THEN {} END", Lacking::terms([term]).is_absent_from("stamp"), term_name(term))
        });
        format!("CASE WHEN {} THEN coalesce(row_count, {from_term}) END", Lacking::ROWS.is_absent_from("stamp"))
    }

    /// The number of a partial row's rows, or 0 if that is not known.
    pub fn row_count(&self, partial: &[Option<Value<'_>>]) -> i64 {
        partial[partial.len() - 1 - self.value_counts].map_or(0, |rows| rows.signed(0))
    }

    /// The two ends of a partial row's span, which it must have.
    pub fn span_in<'v>(&self, partial: &[Option<Value<'v>>]) -> [Option<Value<'v>>; 2] {
        let low = self.keys.len() + self.terms.len();
        [partial[low], partial[low + 1]]
    }

    /// A partial row of these keys and terms, with no numbers of values.
    pub fn partial_row<'v>(
        &self,
        mut keys_and_terms: Vec<Option<Value<'v>>>,
        span: [Option<Value<'v>>; 2],
        rows: Option<Value<'v>>,
    ) -> Vec<Option<Value<'v>>> {
        keys_and_terms.extend(span.into_iter().filter(|_| self.span.is_some()));
        keys_and_terms.push(rows);
        keys_and_terms.extend(vec![None; self.value_counts]);
        keys_and_terms
    }

    /// It with the types that this table has for so many keys and for these terms. `None` if that has too few columns.
    pub fn with_types_of(self, table: &Relation, keys: usize, merges: &[Merge], has_span: bool) -> Option<Self> {
        let types = table.types();
        let [_origin, low, rest @ ..] = types.as_slice() else { return None };
        let (keys, [_kind, terms @ ..]) = rest.split_at_checked(keys)? else { return None };
        let terms = terms.iter().zip(merges).map(|(&column_type, &merge)| TermColumn { column_type, merge }).collect();
        let shape = Self { keys: keys.into(), terms, span: has_span.then_some(low.oid), ..self };
        (shape.terms.len() == merges.len() && shape.fits(table)).then_some(shape)
    }

    /// The names of what follows the keys in a partial row.
    pub(super) fn names_after_keys(&self) -> Vec<String> {
        let mut names = self.term_names();
        if self.span.is_some() {
            names.extend(["low".into(), "high".into()]);
        }
        names.extend(self.count_names());
        names
    }

    /// The types of a *partial row*: a group's keys, its terms, the two ends of the span if there is one, its number
    /// of rows, and its numbers of values.
    pub fn partial_types(&self) -> Vec<ColumnType> {
        let mut types = self.keys.clone();
        types.extend(self.terms.iter().map(|term| term.column_type));
        if let Some(span) = self.span {
            types.extend([ColumnType::plain(span); 2]);
        }
        types.extend(vec![ColumnType::plain(pg_sys::INT8OID); 1 + self.value_counts]);
        types
    }

    /// The `bigint` columns that the first format lacks.
    fn added_columns(&self) -> Vec<String> {
        match self.format {
            Format::First => Vec::new(),
            Format::Second => ["digest".into()].into_iter().chain((0..self.value_counts).map(skipped_name)).collect(),
        }
    }

    /// The command that gives a table of the first format this shape.
    pub fn add_columns(&self, name: &str) -> String {
        let additions = self.added_columns().into_iter().map(|column| format!("ADD {column} bigint"));
        format!("ALTER TABLE {name} {}", list(additions))
    }

    /// The name and type of each column of the table. Those that are mostly NULL come last, where they take no room.
    fn columns(&self) -> Vec<(String, ColumnType)> {
        let bigint = ColumnType::plain(pg_sys::INT8OID);
        let span = self.span.map_or(bigint, ColumnType::plain);
        let mut columns = vec![("origin".into(), bigint), ("low".into(), span)];
        columns.extend(self.key_names().into_iter().zip(self.keys.iter().copied()));
        columns.push(("kind".into(), ColumnType::plain(pg_sys::CHAROID)));
        columns.extend(self.term_names().into_iter().zip(self.terms.iter().map(|term| term.column_type)));
        columns.extend([("high".into(), span), ("number".into(), bigint), ("stamp".into(), bigint)]);
        columns.extend(self.long_keys().into_iter().map(|key| (long_key_name(key), self.keys[key])));
        columns.extend(self.added_columns().into_iter().map(|name| (name, bigint)));
        columns
    }

    /// What the view calls the first columns of a group, which has the type of a row of the table.
    pub(super) fn group_column_names(&self) -> Vec<String> {
        let names = self.columns().into_iter().map(|(name, _)| name).take_while(|name| name != "stamp");
        names.chain(["lacking".into()]).collect()
    }

    /// The place of a column in the table, from 0.
    pub(super) fn place_of(&self, name: &str) -> usize {
        self.columns().iter().position(|(own, _)| own == name).expect("it is a column")
    }

    /// A condition on the table.
    pub fn is_control_row(&self) -> String {
        format!("kind = '{}'", char::from(Kind::Control as u8))
    }

    /// The names of all columns, as a list in SQL.
    pub fn column_list(&self) -> String {
        list(self.columns().into_iter().map(|(name, _)| name))
    }

    /// Whether a table still starts with these columns.
    pub fn fits(&self, table: &Relation) -> bool {
        let types: Vec<_> = self.columns().into_iter().map(|(_, column_type)| column_type).collect();
        table.types().starts_with(&types)
    }

    /// The commands that make the table under this name.
    pub fn create_table(&self, name: &str) -> String {
        let declare = |(column, of): (String, ColumnType)| format!("{column} {}{}", of.name(), of.collate());
        let columns = list(self.columns().into_iter().map(declare));
        let indexed = list(self.indexed_columns());
        // A subscriber makes its own parts, so a publication needs no way to tell rows apart.
        let mut changes = vec!["REPLICA IDENTITY NOTHING".to_string()];
        // Statistics would keep copies of sketches, and so of hashes that were erased.
        changes.extend(self.term_names().iter().map(|term| format!("ALTER {term} SET STATISTICS 0")));
        format!(
            "CREATE TABLE {name} ({columns}) USING heap;
             CREATE INDEX ON {name} ({indexed});
             ALTER TABLE {name} {};",
            list(changes),
        )
    }

    /// The table in a `FROM`, whatever its columns have been renamed to.
    pub(super) fn aliased(&self, table: &Relation) -> String {
        format!("ONLY {} AS parts ({})", table.name(), self.column_list())
    }
}
