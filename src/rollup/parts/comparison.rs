//! The groups of history beside those that the table gives now.

use super::groups::GroupRows;
use super::kind::{Kind, is_kind};
use super::shape::key_name;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::Tid;
use crate::pg::server::{Statement, Tuplestore};
use crate::rollup::sql::{list, partition_by};

/// How many rows history has counted.
#[derive(Clone, Copy, PartialEq)]
pub enum Counted {
    Rows(i64),
    /// Some were counted in the first format, by a query with no `count(*)`, or came from an `INSERT`.
    Unknown,
}

/// The two sides, for all groups that have some keys in common.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub in_table: i64,
    pub counted: Counted,
    /// Whether history has a row from before the table's first, by the span. It has none if there is no span.
    pub starts_earlier: bool,
    /// Whether history may have counted some of the table's rows: it has some, and they do not all come before those.
    pub may_overlap: bool,
}

pub enum Side<'r, 'v> {
    Part(Tid),
    /// A partial row that was computed from the table.
    Table(&'r [Option<Value<'v>>]),
}

impl GroupRows<'_, '_> {
    /// Lends each part and each of the table's partial rows, with the comparison of all that share these keys with it.
    pub fn compare(
        self,
        computed: &Tuplestore,
        shared_keys: &[usize],
        mut each: impl FnMut(Comparison, Side<'_, '_>) -> Result<()>,
    ) -> Result<()> {
        let (keys, others) = (self.shape.key_names(), self.shape.names_after_keys());
        let columns = list(keys.iter().chain(&others));
        // The terms of the parts are not needed, and may be large.
        let terms = self.shape.term_names();
        let without_terms = others.iter().map(|name| if terms.contains(name) { "NULL" } else { name });
        let both = format!(
            "SELECT NULL::tid AS tid, NULL::int8 AS known_rows, * FROM input AS computed ({columns})
             UNION ALL SELECT tid, {}, {} FROM {}",
            self.shape.known_rows(),
            list(keys.iter().map(String::as_str).chain(without_terms)),
            self.subquery(&is_kind(&[Kind::Fresh, Kind::Merged])),
        );
        let of_table = |aggregate: &str| format!("{aggregate} FILTER (WHERE tid IS NULL) OVER shared");
        let of_parts = |aggregate: &str| format!("{aggregate} FILTER (WHERE tid IS NOT NULL) OVER shared");
        let starts_earlier = match self.shape.span {
            Some(_) => format!("{} < {}", of_parts("min(low)"), of_table("min(low)")),
            None => "false".into(),
        };
        let ends_earlier = match self.shape.span {
            Some(_) => format!("{} < {}", of_parts("max(high)"), of_table("min(low)")),
            None => "false".into(),
        };
        let may_overlap = format!("{} > 0 AND ({ends_earlier}) IS NOT TRUE", of_parts("count(*)"));
        let sql = format!(
            "SELECT tid, ({in_table})::int8, ({counted})::int8, {is_unknown}, {starts_earlier}, {may_overlap}, {columns}
             FROM ({both}) AS both_sides WINDOW shared AS ({shared})",
            in_table = of_table("sum(row_count)"),
            counted = of_parts("sum(known_rows)"),
            is_unknown = of_parts("bool_or(known_rows IS NULL)"),
            shared = partition_by(&shared_keys.iter().copied().map(key_name).collect::<Vec<_>>()),
        );
        Statement::over(self.memory, &self.shape.partial_types(), &sql).run_over(computed, |row| {
            let counted = if row.is_true(3) { Counted::Unknown } else { Counted::Rows(row.number(2)) };
            let comparison = Comparison {
                in_table: row.number(1),
                counted,
                starts_earlier: row.is_true(4),
                may_overlap: row.is_true(5),
            };
            match row.get(0) {
                Some(tid) => each(comparison, Side::Part(Tid::of(tid))),
                None => each(comparison, Side::Table(&row.values()[6..])),
            }
        })
    }
}
