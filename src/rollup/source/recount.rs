//! The groups that have a mark, computed again from the table.

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::error::Result;
use crate::pg::Value;
use crate::pg::catalog::is_built_in;
use crate::pg::datum::{ColumnType, Tid};
use crate::pg::server::{Statement, Tuplestore};
use crate::pg::tree::{Expr, Inequality};
use crate::rollup::catalog::Rollup;
use crate::rollup::list;
use crate::rollup::parts::{self, group_by};
use crate::rollup::query::definition::Definition;
use crate::rollup::source::facts;

/// Up to so many groups, the table is searched in `RANGES` ranges. More are looked for in one.
const MOST_SEARCHED: usize = 200;
const RANGES: usize = 16;

pub struct Marked<'r> {
    /// The origins whose marks count.
    pub origins: &'r [i64],
    /// The tables to read. A partition may have been attached since the reader listed them.
    pub leaves: &'r [Oid],
    /// Whether their parts cover all the rows that will be read.
    pub covers_all: bool,
    /// Only the group whose first mark this is.
    pub only: Option<Tid>,
}

impl Marked<'_> {
    /// For each marked group that still has rows, the address of its first mark and then its fact, in that order.
    /// The result must be closed.
    pub fn recount(&self, rollup: &Rollup, definition: &Definition<'_>) -> Result<Tuplestore> {
        let shape = &definition.shape;
        let ends = shape.span.into_iter().flat_map(|span| [ColumnType::plain(span); 2]);
        let types: Vec<_> =
            shape.keys.iter().copied().chain(shape.terms.iter().map(|term| term.0)).chain(ends).collect();
        let mut found = Tuplestore::spilling(&types);
        facts::compute(rollup, definition, self.leaves, Some(self.whereabouts(rollup, definition)?), |fact| {
            found.push(fact.iter().copied())
        })?;

        // Grouping pairs each fact with its marks by the keys' own equality, with NULL equal to NULL.
        let keys = shape.key_names();
        let rest: Vec<_> = shape
            .term_names()
            .into_iter()
            .chain(shape.span.iter().flat_map(|_| ["low".into(), "high".into()]))
            .collect();
        let (columns, nulls) = (list(keys.iter().chain(&rest)), rest.iter().map(|_| "NULL".into()));
        let sql = format!(
            "SELECT mark, {columns} FROM (
                 SELECT min(address) OVER ({partition}) AS mark, * FROM (
                     SELECT NULL::tid AS address, * FROM input AS facts ({columns})
                     UNION ALL SELECT address, {marks} FROM {parts} WHERE is_mark) AS both_kinds) AS paired
             WHERE address IS NULL AND mark IS NOT NULL ORDER BY mark",
            partition = partition_by(&keys),
            marks = list(keys.iter().cloned().chain(nulls)),
            parts = shape.groups(&rollup.parts, &parts::of_origins(self.origins.iter().copied())),
        );
        let mut groups = Tuplestore::spilling(&[&[ColumnType::plain(pg_sys::TIDOID)], types.as_slice()].concat());
        Statement::over(definition.memory, &types, &sql).run_over(&found, |row| {
            if self.only.is_none_or(|only| only == row.tid(0)) {
                groups.push(row.values());
            }
            Ok(())
        })?;
        found.close();
        Ok(groups)
    }

    /// A condition that an index may serve, and that all the rows of the marked groups meet. It bounds the keys that
    /// are columns, and the span, so it takes or leaves each of those groups whole.
    fn whereabouts<'a>(&self, rollup: &Rollup, definition: &Definition<'a>) -> Result<Expr<'a>> {
        let (memory, shape) = (definition.memory, &definition.shape);
        let span =
            definition.span.filter(|_| self.covers_all).map(|span| (span, "low".to_string(), "high".to_string()));
        let is_column =
            |(key, _): &(&Expr<'_>, String)| key.tag() == NodeTag::T_Var && is_built_in(key.value_type().oid);
        let keys = definition.keys.iter().zip(shape.key_names()).filter(is_column);
        let bounded: Vec<_> = span.into_iter().chain(keys.map(|(&key, name)| (key, name.clone(), name))).collect();
        if bounded.is_empty() {
            return Ok(Expr::all_of(memory, []));
        }
        let ends = bounded.iter().map(|(_, low, high)| {
            format!(
                "percentile_disc(0) WITHIN GROUP (ORDER BY {low}), percentile_disc(1) WITHIN GROUP (ORDER BY {high}),
                 bool_or({low} IS NULL)"
            )
        });
        let sql = format!(
            "SELECT {ends} FROM (
                 SELECT *, CASE WHEN count(*) OVER () <= {MOST_SEARCHED} THEN ntile({RANGES}) OVER (ORDER BY {order}) END AS tile
                 FROM (SELECT {columns} FROM {parts} {groups} HAVING {first_mark}) AS marked) AS tiled
             GROUP BY tile",
            ends = list(ends),
            order = list(bounded.iter().map(|(_, low, _)| low)),
            columns = list(shape.key_names().into_iter().chain(["min(low) AS low, max(high) AS high".into()])),
            parts = shape.groups(&rollup.parts, &parts::of_origins(self.origins.iter().copied())),
            groups = group_by(&shape.key_names()),
            first_mark = match self.only {
                Some(only) => format!("min(address) FILTER (WHERE is_mark) = '{only}'"),
                None => "bool_or(is_mark)".into(),
            },
        );
        let ranges = Statement::parse(memory, &sql).rows(|row| {
            let within = |(position, (column, low, _)): (usize, &(Expr<'a>, String, String))| {
                let bound =
                    |inequality, value: Value<'_>| column.compared(memory, inequality, Expr::literal(memory, value));
                let ends = row.get(3 * position).zip(row.get(3 * position + 1));
                let between = ends.map(|(low, high)| {
                    Expr::all_of(memory, [bound(Inequality::AtLeast, low), bound(Inequality::AtMost, high)])
                });
                // The ends of a span do not tell whether it was ever NULL.
                let may_be_null = low == "low" || row.is_true(3 * position + 2);
                Expr::any_of(memory, between.into_iter().chain(may_be_null.then(|| column.is_null(memory))))
            };
            Expr::all_of(memory, bounded.iter().enumerate().map(within))
        })?;
        Ok(Expr::any_of(memory, ranges))
    }
}

pub fn partition_by(columns: &[String]) -> String {
    if columns.is_empty() { String::new() } else { format!("PARTITION BY {}", list(columns)) }
}
