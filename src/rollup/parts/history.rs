//! Queries by which history is written, carried into another rollup, set free, or kept from being discarded.

use pgrx::pg_sys;

use super::groups::GroupRows;
use super::kind::{KeyColumns, Kind, is_kind_with};
use super::lacking::{self, Lacking};
use super::shape::{key_name, term_name};
use super::stages::{Cutoff, SEALED};
use super::terms::{merged_term, merged_terms};
use crate::pg::catalog::names;
use crate::pg::datum::{ColumnType, Tuple};
use crate::pg::server::Statement;
use crate::rollup::sql::{group_by, list, partition_by};

/// What a query takes as one.
#[derive(Clone, Copy, PartialEq)]
pub enum Unit {
    Group,
    Part,
}

impl<'a> GroupRows<'_, 'a> {
    /// A query of the parts, whatever their origin and any marks. The select list is as in the rollup's view.
    pub fn as_counted(self, select_list: &[String], unit: Unit) -> Statement<'a> {
        let keys = self.shape.key_names();
        let columns = list(keys.iter().cloned().chain(merged_terms(self.shape)).chain([lacking::MERGED.into()]));
        let by_unit = group_by(&[keys, Vec::from_iter((unit == Unit::Part).then(|| "tid".into()))].concat());
        let groups = format!("SELECT {columns} FROM {} WHERE NOT is_mark {by_unit}", self.subquery("true"));
        Statement::parse(self.memory, &format!("SELECT {} FROM ({groups}) AS groups", list(select_list)))
    }

    /// A query of each part: its keys, its terms and its span, and then its number of rows, its `ctid`, whether its group
    /// is live by the cutoff, and what it lacks.
    pub fn to_carry(self, cutoff: Option<Cutoff>) -> Statement<'a> {
        let keys = self.shape.key_names();
        let is_live = cutoff.map_or("false".into(), |cutoff| {
            let makes_history = format!("NOT is_mark AND (origin = {SEALED} OR low < {})", cutoff.sql());
            format!("bool_or({makes_history}) OVER ({}) IS NOT TRUE", partition_by(&keys))
        });
        let sql = format!(
            "SELECT {columns}, low, high, {known_rows}, tid, is_live, stamp
             FROM (SELECT *, {is_live} AS is_live FROM {parts}) AS parts WHERE NOT (is_mark OR is_seal)",
            columns = list(keys.iter().chain(&self.shape.term_names())),
            known_rows = self.shape.known_rows(),
            parts = self.subquery_with_seals(),
        );
        Statement::parse(self.memory, &sql)
    }

    /// What the part in a row of that query lacks.
    pub fn lacking_in(row: Tuple<'_>) -> Lacking {
        Lacking(row.number(row.values().len() - 1))
    }

    /// A query of the earliest event of each first key.
    pub fn beginnings_of_first_keys(self) -> Statement<'a> {
        let by_first_key = group_by(&Vec::from_iter(self.shape.key_names().into_iter().take(1)));
        Statement::parse(self.memory, &format!("SELECT min(low) FROM {} {by_first_key}", self.subquery("true")))
    }

    /// A query of each part's first key, its earliest event, whether it came from an `INSERT` into the rollup, and its
    /// number of rows.
    pub fn beginnings(self) -> Statement<'a> {
        let first_key = if self.shape.keys.is_empty() { "NULL::int".into() } else { key_name(0) };
        let is_imported = format!("NOT ({})", Lacking::ROWS.is_absent_from("stamp"));
        let parts = self.subquery("true");
        // With no keys, a part may be of no rows.
        let has_rows = format!("NOT is_mark AND {} IS DISTINCT FROM 0", self.shape.known_rows());
        let columns = list([first_key, "low".into(), is_imported, self.shape.known_rows()]);
        Statement::parse(self.memory, &format!("SELECT {columns} FROM {parts} WHERE {has_rows}"))
    }

    pub fn term_types(self) -> Vec<ColumnType> {
        self.shape.terms.iter().map(|term| term.column_type).collect()
    }

    /// A query of one row, with a stored value of each term that is a sketch.
    pub fn some_sketches(self) -> Statement<'a> {
        let parts = self.subquery("true");
        let any = |position: usize| match self.shape.terms[position].merge.unites_sketches() {
            true => {
                format!("(SELECT {term} FROM {parts} WHERE {term} IS NOT NULL LIMIT 1)", term = term_name(position))
            }
            false => "NULL".into(),
        };
        Statement::parse(self.memory, &format!("SELECT {}", list((0..self.shape.terms.len()).map(any))))
    }

    /// A query of `input`, whose rows are of terms. It fails unless the sketches of one term unite.
    pub fn uniting_input(self, term: usize) -> Statement<'a> {
        self.uniting(term, "")
    }

    /// The same, with those of all parts.
    pub fn uniting_input_and_parts(self, term: usize) -> Statement<'a> {
        self.uniting(term, &format!("UNION ALL SELECT {} FROM {}", term_name(term), self.subquery("true")))
    }

    fn uniting(self, term: usize, more_rows: &str) -> Statement<'a> {
        let (merged, name) = (merged_term(self.shape, term), term_name(term));
        let sql = format!("SELECT {merged} FROM (SELECT c{} AS {name} FROM input {more_rows}) AS sketches", term + 1);
        Statement::over(self.memory, &self.term_types(), &sql)
    }

    /// A query of `input`, which has the keys of one group, with these NULL. For each part, seal and mark of that
    /// group, it gives the `ctid`, whether it is no mark, whether it makes the group history, and whether it tells of rows
    /// after the cutoff.
    pub fn of_group(self, are_null: &[bool], cutoff: Option<Cutoff>) -> Statement<'a> {
        let makes_history =
            cutoff.map_or("true".into(), |cutoff| format!("origin = {SEALED} OR low < {}", cutoff.sql()));
        let is_recent = cutoff.map_or("false".into(), |cutoff| format!("is_seal OR high >= {}", cutoff.sql()));
        let is_equal = |(position, (key, &is_null)): (usize, (&ColumnType, &bool))| match is_null {
            // Of a row, this asks about the value itself and not its fields.
            true => format!("{} IS NOT DISTINCT FROM NULL", key_name(position)),
            false => names::equality(&key_name(position), &format!("input.c{}", position + 1), key.oid),
        };
        let conditions: Vec<_> = self.shape.keys.iter().zip(are_null).enumerate().map(is_equal).collect();
        // The index serves the first branch. Equal keys may differ in length, so both are asked.
        let branch = |keys: Vec<String>, key_columns| {
            let [is_mark, is_seal] = [Kind::Mark, Kind::Seal].map(|kind| is_kind_with(&[kind], key_columns));
            let own = format!(
                "ctid AS tid, {is_mark} AS is_mark, {is_seal} AS is_seal, origin, low, coalesce(high, low) AS high"
            );
            let columns = list([own].into_iter().chain(keys));
            let is_wanted = is_kind_with(&[Kind::OF_GROUPS.as_slice(), &[Kind::Seal]].concat(), key_columns);
            format!("SELECT {columns} FROM {} WHERE {is_wanted}", self.shape.aliased(self.table))
        };
        // `OFFSET` keeps it a lookup.
        let sql = format!(
            "SELECT found.* FROM input, LATERAL (
                 SELECT tid, NOT is_mark, {makes_history}, {is_recent}
                 FROM ({indexed} UNION ALL {long}) AS parts WHERE {is_of_it} OFFSET 0
             ) AS found",
            indexed = branch(self.shape.key_names(), KeyColumns::Indexed),
            long = branch(self.shape.whole_keys(), KeyColumns::Long),
            is_of_it = conditions.into_iter().chain(["true".into()]).collect::<Vec<_>>().join(" AND "),
        );
        Statement::over(self.memory, &self.shape.keys, &sql)
    }

    /// The type of the earliest event in a row of [`Self::beginnings`].
    pub fn span_type(self) -> ColumnType {
        ColumnType::plain(self.shape.span.unwrap_or(pg_sys::INT8OID))
    }
}
