//! Reading the rows of many marked groups, one range of one column at a time.
//!
//! One condition can name only a few ranges, or each row would be compared with them all. And the planner costs an `OR`
//! of ranges as if their rows were scattered. So the ranges here are rows, and the table is looked up for each.
//!
//! That pays only with an index, and for a small share of the table. The planner's costs of a few ranges tell both.

use pgrx::pg_sys;

use super::scan::{self, Tables};
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::{ColumnType, Tuple};
use crate::pg::server::{Statement, Tuplestore};
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::{Bounded, Dealing, Marks};
use crate::rollup::query::Definition;
use crate::rollup::sql::list;

/// The cost of so many ranges stands for that of all.
const SAMPLES: usize = 4;

/// The fused scan cannot take the rows of a lookup, so they cost more than the planner's figure.
const SURCHARGE: f64 = 2.0;

/// A column of the table whose least and greatest value in a group the parts know.
#[derive(Clone, Copy)]
pub(super) struct BoundedColumn<'a> {
    pub bounded: Bounded,
    pub column: Expr<'a>,
}

pub(super) struct Lookups<'a> {
    /// No two ranges share a value of the first.
    columns: Vec<BoundedColumn<'a>>,
    /// Each has, for each column, the least value, the greatest, and whether it may be NULL.
    ranges: Tuplestore,
    count: usize,
    /// Whether the first column may be NULL in a marked group.
    needs_nulls: bool,
}

impl<'a> Lookups<'a> {
    /// Those by the best of these columns, if they cost less than a scan for the enclosing condition.
    pub fn if_cheaper(
        rollup: &Rollup,
        definition: &Definition<'a>,
        tables: Tables<'_>,
        columns: &[BoundedColumn<'a>],
        marks: Marks<'_, 'a>,
        enclosing: Expr<'a>,
    ) -> Result<Option<Self>> {
        let cost_of = |condition| scan::estimate(rollup, definition, tables, condition).cost;
        let (mut best, mut least_cost) = (None, None);
        for first in 0..columns.len() {
            let mut columns = columns.to_vec();
            columns.swap(0, first);
            let lookups = Self::new(columns, marks)?;
            // A single range is no narrower than that condition.
            if lookups.count <= 1 {
                lookups.close();
                continue;
            }
            let cost = SURCHARGE * lookups.cost(definition, cost_of);
            if cost >= *least_cost.get_or_insert_with(|| cost_of(enclosing)) {
                lookups.close();
                continue;
            }
            least_cost = Some(cost);
            if let Some(worse) = best.replace(lookups) {
                worse.close();
            }
        }
        Ok(best)
    }

    fn new(columns: Vec<BoundedColumn<'a>>, marks: Marks<'_, 'a>) -> Result<Self> {
        let types = columns.iter().flat_map(|each| {
            let of_ends = each.column.column_type().base();
            [of_ends, of_ends, ColumnType::plain(pg_sys::BOOLOID)]
        });
        let mut ranges = Tuplestore::spilling(&types.collect::<Vec<_>>());
        let (mut count, mut needs_nulls) = (0, false);
        let bounded: Vec<_> = columns.iter().map(|each| each.bounded).collect();
        marks.ranges(&bounded, Dealing::Disjoint(bounded[0]), |range| {
            needs_nulls |= range[0].may_be_null;
            if range[0].ends.is_some() {
                count += 1;
                ranges.push(range.iter().flat_map(|bounds| {
                    let (low, high) = bounds.ends.unzip();
                    [low, high, Some(bounds.may_be_null.into())]
                }));
            }
        })?;
        Ok(Self { columns, ranges, count, needs_nulls })
    }

    fn close(self) {
        self.ranges.close();
    }

    fn cost(&self, definition: &Definition<'a>, cost_of: impl Fn(Expr<'a>) -> f64) -> f64 {
        let (memory, column) = (definition.memory, self.columns[0].column);
        let condition = |range: Tuple<'_>| {
            let end = |position| Expr::literal(memory, range.get(position).expect("the first column has ends"));
            column.between(memory, end(0), end(1))
        };
        let stride = self.count.div_ceil(SAMPLES);
        let mut samples = Vec::new();
        for position in 0..self.count {
            let sample = self.ranges.next(|range| (position % stride == 0).then(|| condition(range)));
            samples.extend(sample.flatten().map(&cost_of));
        }
        let of_nulls = if self.needs_nulls { cost_of(column.is_null(memory)) } else { 0.0 };
        of_nulls + samples.iter().sum::<f64>() / samples.len() as f64 * self.count as f64
    }

    /// Lends each partial row of the rows in the ranges.
    pub fn for_each_partial_row(
        self,
        rollup: &Rollup,
        definition: &Definition<'a>,
        tables: Tables<'_>,
        each: impl FnMut(&[Option<Value<'_>>]),
    ) -> Result<()> {
        let rows = Statement::over(definition.memory, self.ranges.types(), &self.sql(rollup, definition, tables));
        scan::run_over(rollup, scan::grouped(definition, rows, None), &self.ranges, each)?;
        self.close();
        Ok(())
    }

    /// A query of `input`, which holds the ranges. It has the columns that the rollup reads.
    fn sql(&self, rollup: &Rollup, definition: &Definition<'a>, tables: Tables<'_>) -> String {
        let column_names = scan::column_names(rollup, definition);
        let from = scan::from_clause(rollup, tables);
        let table = format!("(SELECT {} FROM {from}) AS source", list(&column_names));
        let name_of = |each: &BoundedColumn<'a>| {
            let position = definition.column_numbers().position(|number| Some(number) == each.column.column_number());
            format!("source.{}", column_names[position.expect("the rollup reads it")])
        };
        let is_within = |(position, each): (usize, &BoundedColumn<'a>)| {
            let [low, high, may_be_null] = [1, 2, 3].map(|field| format!("input.c{}", 3 * position + field));
            let name = name_of(each);
            match position {
                // An index finds these rows.
                0 => format!("{name} BETWEEN {low} AND {high}"),
                // These spare the aggregates the rows of other groups.
                _ => format!("({name} BETWEEN {low} AND {high} OR {name} IS NULL AND {may_be_null})"),
            }
        };
        let is_in_range: Vec<_> = self.columns.iter().enumerate().map(is_within).collect();
        // `OFFSET` keeps it a lookup for each range. The rows that are NULL in the first column are in none.
        format!(
            "SELECT * FROM (
                 SELECT found.* FROM input, LATERAL (SELECT * FROM {table} WHERE {is_in_range} OFFSET 0) AS found
                 UNION ALL SELECT * FROM {table} WHERE {needs_nulls} AND {first} IS NULL
             ) AS in_ranges",
            is_in_range = is_in_range.join(" AND "),
            needs_nulls = self.needs_nulls,
            first = name_of(&self.columns[0]),
        )
    }
}
