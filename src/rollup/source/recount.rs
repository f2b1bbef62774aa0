//! The groups that have a mark, computed again from the table.

use pgrx::pg_sys::{self, NodeTag};

use super::scan::{self, Tables};
use crate::error::Result;
use crate::pg::MemoryContext;
use crate::pg::catalog::is_built_in;
use crate::pg::datum::{ColumnType, Tid};
use crate::pg::server::Tuplestore;
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::{Bounded, Bounds, Marks};
use crate::rollup::query::Definition;

pub struct Recount<'r> {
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
        let marks = Marks { rows: definition.group_rows(&rollup.parts), origins: self.origins };
        let partial_types = definition.shape.partial_types();

        // These may include groups that lie between the marked ones.
        let mut computed = Tuplestore::spilling(&partial_types);
        let condition = self.enclosing_condition(definition, marks)?;
        scan::for_each_partial_row(rollup, definition, self.tables, Some(condition), |partial| {
            computed.push(partial.iter().copied());
        })?;

        let mut marked = Tuplestore::spilling(&[vec![ColumnType::plain(pg_sys::TIDOID)], partial_types].concat());
        marks.pair_with_partial_rows().run_over(&computed, |row| {
            if self.only.is_none_or(|only| only == row.tid(0)) {
                marked.push(row.values());
            }
            Ok(())
        })?;
        computed.close();
        Ok(marked)
    }

    /// A condition that an index may serve, and that all the rows of the marked groups meet. It bounds the keys that
    /// are columns, and the span, so it takes or leaves each of those groups whole.
    fn enclosing_condition<'a>(&self, definition: &Definition<'a>, marks: Marks<'_, 'a>) -> Result<Expr<'a>> {
        let memory = definition.memory;
        let (mut bounded, mut columns) = (Vec::new(), Vec::new());
        if let Some(span) = definition.span.filter(|_| self.are_all_covered) {
            bounded.push(Bounded::Span);
            columns.push(span.column);
        }
        for (position, &key) in definition.query.keys.iter().enumerate() {
            if key.tag() == NodeTag::T_Var && is_built_in(key.value_type().oid) {
                bounded.push(Bounded::Key(position));
                columns.push(key);
            }
        }
        if bounded.is_empty() {
            return Ok(Expr::all_of(memory, []));
        }
        let ranges = marks.ranges(&bounded, self.only, |range| {
            Expr::all_of(memory, columns.iter().zip(range).map(|(&column, bounds)| is_within(memory, column, bounds)))
        })?;
        Ok(Expr::any_of(memory, ranges))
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
