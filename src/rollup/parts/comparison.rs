//! The groups of history beside those that the table gives now.

use super::groups::GroupRows;
use super::history::Unit;
use super::kind::{Kind, is_kind};
use super::lacking::Lacking;
use super::shape::key_name;
use super::stretches::Stretches;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::{Tid, Tuple};
use crate::pg::server::{Statement, Tuplestore};
use crate::rollup::sql::{list, partition_by};

/// How many rows history has counted.
#[derive(Clone, Copy, PartialEq)]
pub enum Counted {
    Rows(i64),
    /// Some were counted in the first format, by a query with no `count(*)`, or came from an `INSERT`. Or the table
    /// has more, which a part that lacks its keys may have counted.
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
    /// Whether it has parts, and all are fresh.
    pub is_fresh: bool,
    /// Whether it has a part whose span is NULL.
    pub is_undated: bool,
    /// Whether the table's rows come after the span of every part that history has, of whichever group.
    pub is_latest: bool,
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
        let by_keys = shared_keys.iter().copied().map(key_name).collect();
        self.compare_by(computed, [by_keys], |[comparison], side| each(comparison, side))
    }

    /// The same, and then the comparison of all that lie in its stretch. With no stretches, that is of all there are.
    pub fn compare_also_by_time(
        self,
        computed: &Tuplestore,
        shared_keys: &[usize],
        stretches: Option<&Stretches>,
        each: impl FnMut([Comparison; 2], Side<'_, '_>) -> Result<()>,
    ) -> Result<()> {
        let by_keys = shared_keys.iter().copied().map(key_name).collect();
        let by_time = Vec::from_iter(stretches.map(|stretches| stretches.number_of("low")));
        self.compare_by(computed, [by_keys, by_time], each)
    }

    /// Each of `divisions` has the expressions that the rows of one comparison share.
    fn compare_by<const N: usize>(
        self,
        computed: &Tuplestore,
        divisions: [Vec<String>; N],
        mut each: impl FnMut([Comparison; N], Side<'_, '_>) -> Result<()>,
    ) -> Result<()> {
        let (keys, others) = (self.shape.key_names(), self.shape.names_after_keys());
        let columns = list(keys.iter().chain(&others));
        // The terms of the parts are not needed, and may be large.
        let terms = self.shape.term_names();
        let without_terms = others.iter().map(|name| if terms.contains(name) { "NULL" } else { name });
        let both = format!(
            "SELECT NULL::tid AS tid, NULL::int8 AS known_rows, NULL::bool AS is_fresh, * FROM input AS computed ({columns})
             UNION ALL SELECT tid, {}, is_fresh, {} FROM {}",
            self.shape.known_rows(),
            list(keys.iter().map(String::as_str).chain(without_terms)),
            self.subquery(&is_kind(&[Kind::Fresh, Kind::Merged])),
        );
        let windows =
            divisions.iter().enumerate().map(|(number, shared)| format!("w{number} AS ({})", partition_by(shared)));
        let reach = self.shape.span.map(|_| self.reach()).transpose()?;
        let comparisons = (0..N).flat_map(|number| self.comparison_over(&format!("w{number}"), reach.as_ref()));
        let sql = format!(
            "SELECT tid, {}, {columns} FROM ({both}) AS both_sides WINDOW {}",
            list(comparisons),
            list(windows)
        );
        Statement::over(self.memory, &self.shape.partial_types(), &sql).run_over(computed, |row| {
            let comparisons = std::array::from_fn(|number| Comparison::at(row, 1 + number * COLUMNS));
            match row.get(0) {
                Some(tid) => each(comparisons, Side::Part(Tid::of(tid))),
                None => each(comparisons, Side::Table(&row.values()[1 + N * COLUMNS..])),
            }
        })
    }

    fn reach(self) -> Result<Reach> {
        let has_undated =
            format!("EXISTS (SELECT FROM {})", self.subquery(&format!("{} AND low IS NULL", lacks_keys())));
        let of_dated = self.stretches_of(&lacks_keys(), Unit::Part)?;
        Ok(Reach { of_dated, of_all: self.stretches_of(&has_undated, Unit::Part)?, has_undated })
    }

    /// The columns that [`Comparison::at`] reads.
    fn comparison_over(self, window: &str, reach: Option<&Reach>) -> [String; COLUMNS] {
        let of_table = |aggregate: &str| format!("{aggregate} FILTER (WHERE tid IS NULL) OVER {window}");
        let of_parts = |aggregate: &str| format!("{aggregate} FILTER (WHERE tid IS NOT NULL) OVER {window}");
        let by_span = |condition: String| if self.shape.span.is_some() { condition } else { "false".into() };
        let is_before_table = |end: &str| by_span(format!("{} < {}", of_parts(end), of_table("min(low)")));
        let is_after = |parts: &str| by_span(format!("{} > (SELECT max(high) FROM {parts})", of_table("min(low)")));
        let (first, last) = (format!("({})", of_table("min(low)")), format!("({})", of_table("max(high)")));
        let is_latest = is_after(&self.subquery(&is_kind(&[Kind::Fresh, Kind::Merged])));
        let is_out_of_reach = reach.map_or("false".into(), |Reach { of_dated, of_all, has_undated }| {
            let may_be_imported =
                format!("{has_undated} AND {} AND ({is_latest}) IS NOT TRUE", of_all.misses(&first, &first));
            format!("{} AND NOT ({may_be_imported})", of_dated.misses(&first, &last))
        });
        let lacking_keys = self.subquery(&lacks_keys());
        [
            format!("({})::int8", of_table("sum(row_count)")),
            format!("({})::int8", of_parts("sum(known_rows)")),
            of_parts("bool_or(known_rows IS NULL)"),
            is_before_table("min(low)"),
            format!("{} > 0 AND ({}) IS NOT TRUE", of_parts("count(*)"), is_before_table("max(high)")),
            of_parts("bool_and(is_fresh)"),
            by_span(of_parts("bool_or(low IS NULL)")),
            format!("EXISTS (SELECT FROM {lacking_keys}) AND ({is_out_of_reach}) IS NOT TRUE"),
            is_latest,
        ]
    }
}

/// The times at which the parts that lack their keys may have counted rows.
struct Reach {
    of_dated: Stretches,
    /// A condition that some have no span, as after an `INSERT`. Those may fill any gap between all the others.
    has_undated: String,
    of_all: Stretches,
}

fn lacks_keys() -> String {
    format!("{} AND NOT ({})", is_kind(&[Kind::Fresh, Kind::Merged]), Lacking::KEYS.is_absent_from("stamp"))
}

/// Those that a comparison takes in a query.
const COLUMNS: usize = 9;

impl Comparison {
    fn at(row: Tuple<'_>, first: usize) -> Self {
        let (in_table, counted) = (row.number(first), row.number(first + 1));
        let [is_unknown, starts_earlier, may_overlap, is_fresh, is_undated, is_within_reach, is_latest] =
            std::array::from_fn(|flag| row.is_true(first + 2 + flag));
        let may_be_elsewhere = is_within_reach && in_table > counted;
        Self {
            in_table,
            counted: if is_unknown || may_be_elsewhere { Counted::Unknown } else { Counted::Rows(counted) },
            starts_earlier,
            may_overlap: may_overlap || may_be_elsewhere,
            is_fresh: is_fresh && !may_be_elsewhere,
            is_undated,
            is_latest,
        }
    }
}
