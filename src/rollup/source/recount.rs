//! The groups that have a mark, computed again from the table.

use pgrx::pg_sys::{self, NodeTag};

use super::lookups::{BoundedColumn, Lookups};
use super::scan::{self, Tables};
use crate::error::Result;
use crate::pg::catalog::is_built_in;
use crate::pg::datum::{ColumnType, Tid};
use crate::pg::server::Tuplestore;
use crate::pg::tree::Expr;
use crate::pg::{MemoryContext, Value};
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::{Among, Bounded, Bounds, Dealing, Marks};
use crate::rollup::query::Definition;

/// A condition that so many of a table's rows meet is not worth testing.
const NEARLY_ALL: f64 = 0.9;

pub struct Recount<'r> {
    /// Rows of the parts that include all of the groups that are to be computed.
    pub among: &'r Among,
    /// The origins whose marks count.
    pub origins: &'r [i64],
    /// The tables to read. A partition may have been attached since the reader listed them.
    pub tables: Tables<'r>,
    /// Whether the parts of those origins cover all the rows that will be read. Only then do their spans bound those.
    pub are_all_covered: bool,
    /// Only the group whose first mark this is.
    pub only: Option<Tid>,
}

impl Recount<'_> {
    /// For each marked group that still has rows, the `ctid` of its first mark and then its partial row, in the order
    /// of those `ctid`s. The result must be closed.
    pub fn run(&self, rollup: &Rollup, definition: &Definition<'_>) -> Result<Tuplestore> {
        let rows = definition.group_rows(&rollup.parts);
        let marks = Marks { rows, among: self.among, origins: self.origins, only: self.only };
        let partial_types = definition.shape.partial_types();

        // These may include groups that lie between the marked ones, or some rows of those.
        let mut computed = Tuplestore::spilling(&partial_types);
        self.read_table(rollup, definition, marks, |partial| computed.push(partial.iter().copied()))?;

        let mut marked = Tuplestore::spilling(&[vec![ColumnType::plain(pg_sys::TIDOID)], partial_types].concat());
        marks.pair_with_partial_rows().run_over(&computed, |row| {
            marked.push(row.values());
            Ok(())
        })?;
        computed.close();
        Ok(marked)
    }

    /// Lends partial rows that take each marked group whole.
    fn read_table<'a>(
        &self,
        rollup: &Rollup,
        definition: &Definition<'a>,
        marks: Marks<'_, 'a>,
        each: impl FnMut(&[Option<Value<'_>>]),
    ) -> Result<()> {
        let columns = self.bounded_columns(definition);
        let enclosing = self.enclosing_condition(rollup, definition, &columns, marks)?;
        // That condition names one group exactly.
        let lookups = match self.only {
            Some(_) => None,
            None => Lookups::if_cheaper(rollup, definition, self.tables, &columns, marks, enclosing)?,
        };
        match lookups {
            Some(lookups) => lookups.for_each_partial_row(rollup, definition, self.tables, each),
            None => scan::for_each_partial_row(rollup, definition, self.tables, Some(enclosing), each),
        }
    }

    /// The span, and the keys that are columns.
    fn bounded_columns<'a>(&self, definition: &Definition<'a>) -> Vec<BoundedColumn<'a>> {
        let mut columns = Vec::new();
        if let Some(span) = definition.span.filter(|span| self.are_all_covered && span.column.tag() == NodeTag::T_Var) {
            columns.push(BoundedColumn { bounded: Bounded::Span { strict_key: span.strict_key }, column: span.column });
        }
        for (position, &key) in definition.query.keys.iter().enumerate() {
            if key.tag() == NodeTag::T_Var && is_built_in(key.value_type().oid) {
                columns.push(BoundedColumn { bounded: Bounded::Key(position), column: key });
            }
        }
        columns
    }

    /// A condition that an index may serve, and that all the rows of the marked groups meet.
    fn enclosing_condition<'a>(
        &self,
        rollup: &Rollup,
        definition: &Definition<'a>,
        columns: &[BoundedColumn<'a>],
        marks: Marks<'_, 'a>,
    ) -> Result<Expr<'a>> {
        let memory = definition.memory;
        if columns.is_empty() {
            return Ok(Expr::all_of(memory, []));
        }
        let bounded: Vec<_> = columns.iter().map(|each| each.bounded).collect();
        let mut ranges = marks.ranges(&bounded, Dealing::Few, |range| {
            columns.iter().zip(range).map(|(each, bounds)| is_within(memory, each.column, bounds)).collect::<Vec<_>>()
        })?;
        // The one range of many groups may take in a column's every value, and to compare a text costs more than to count
        // its row. Numbers and times are compared anyway: that is cheap, and statistics know nothing of the latest.
        if let ([range], None) = (ranges.as_mut_slice(), self.only) {
            let rows_meeting = |condition| scan::estimate(rollup, definition, self.tables, condition).rows;
            let is_worth_testing = |(each, condition): &(&BoundedColumn<'a>, Expr<'a>)| {
                !each.column.column_type().layout().is_varlena()
                    || rows_meeting(*condition) < NEARLY_ALL * rows_meeting(Expr::all_of(memory, []))
            };
            *range =
                columns.iter().zip(range.clone()).filter(is_worth_testing).map(|(_, condition)| condition).collect();
        }
        Ok(Expr::any_of(memory, ranges.into_iter().map(|range| Expr::all_of(memory, range))))
    }
}

/// `column BETWEEN low AND high OR column IS NULL`, without what the bounds rule out.
fn is_within<'a>(memory: MemoryContext<'a>, column: Expr<'a>, bounds: &Bounds<'_>) -> Expr<'a> {
    let mut alternatives = Vec::new();
    if let Some((low, high)) = bounds.ends {
        alternatives.push(column.between(memory, Expr::literal(memory, low), Expr::literal(memory, high)));
    }
    if bounds.may_be_null {
        alternatives.push(column.is_null(memory));
    }
    Expr::any_of(memory, alternatives)
}
