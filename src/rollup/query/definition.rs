//! A rollup's query, taken apart into what its parts store.

use std::ops::Range;

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::clock;
use super::dependence::{self, Dependence};
use crate::error::{Result, SqlError};
use crate::grouped::{GroupedQuery, Obstacle, Sharing, Terms, built_in_aggregate};
use crate::pg::MemoryContext;
use crate::pg::catalog::{self, is_built_in, names};
use crate::pg::datum::ColumnType;
use crate::pg::server::relation::Relation;
use crate::pg::tree::{Expr, Select};
use crate::rollup::errors::refusal;
use crate::rollup::parts::{Format, GroupRows, Shape, TermColumn};

/// The types of column that a key is likely to be a bucket of, and an index to be on.
const SPAN_TYPES: [Oid; 6] =
    [pg_sys::TIMESTAMPTZOID, pg_sys::TIMESTAMPOID, pg_sys::DATEOID, pg_sys::INT8OID, pg_sys::INT4OID, pg_sys::INT2OID];

/// Whether it is a date or a timestamp.
pub fn is_a_time(of_type: ColumnType) -> bool {
    SPAN_TYPES[..3].contains(&of_type.base().oid)
}

/// What a rollup's span is of.
#[derive(Clone, Copy, PartialEq)]
pub enum Spanning {
    /// The first column that a key is computed from and that an index is likely to be on, if there is one.
    AnyColumn,
    /// The time by which its groups age: the first column of one in its keys, or else the first key that is one.
    Time,
}

/// A column of the rollup, as its query has it.
pub struct ResultColumn<'a> {
    pub name: String,
    pub expr: Expr<'a>,
}

/// A part keeps the least and the greatest value of this, so that an index on it finds the rows of a group again.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    /// With [`Spanning::Time`], it may be a key that is no column.
    pub column: Expr<'a>,
    /// Its `min` and its `max`.
    pub ends: [Expr<'a>; 2],
    /// The position of a key that is NULL whenever the column is.
    pub strict_key: Option<usize>,
}

pub struct Definition<'a> {
    pub memory: MemoryContext<'a>,
    pub query: GroupedQuery<'a>,
    pub terms: Terms<'a>,
    pub results: Vec<ResultColumn<'a>>,
    /// The table's columns that the keys, terms and conditions read, each once and in the table's order.
    pub columns: Vec<Expr<'a>>,
    pub span: Option<Span<'a>>,
    /// The number of a group's rows, and then the number of values in each of its sketches that has a use for that.
    pub counts: Vec<Expr<'a>>,
    pub shape: Shape,
}

impl<'a> Definition<'a> {
    /// Reads a query that `admit::source` has passed. The extension is in this schema.
    ///
    /// The rollup has the first `width` of its columns. A view can be given more, and they cannot be dropped again.
    pub fn new(
        memory: MemoryContext<'a>,
        select: &Select<'a>,
        width: usize,
        schema: &str,
        format: Format,
        sharing: Sharing,
        spanning: Spanning,
    ) -> Result<Self> {
        let results: Vec<_> =
            select.results().into_iter().take(width).map(|(name, expr)| ResultColumn { name, expr }).collect();
        let result_exprs: Vec<_> = results.iter().map(|result| result.expr).collect();
        let query = GroupedQuery::new(select.keys(), select.condition().into_iter().collect(), &result_exprs);
        if !query.dependent_columns.is_empty() {
            return Err(refusal("a column that is neither a key nor in an aggregate", "Add it to a GROUP BY."));
        }
        let terms = Terms::of(memory, &query, sharing).map_err(explain)?;

        let stored: Vec<_> = query.keys.iter().copied().chain(terms.all.iter().map(|term| term.expr)).collect();
        if stored.is_empty() {
            return Err(refusal("a query that has no GROUP BY and no aggregate", "Use a view for that."));
        }
        let columns = columns_of(stored.iter().chain(&query.conditions).copied());
        if columns.first().is_some_and(|column| column.column_number() < Some(1)) {
            return Err(refusal("a whole row or a system column", "Name the table's own columns."));
        }
        if let Some(value) = stored.iter().find(|value| value.column_type().is_pseudo()) {
            let what = format!("a key or result of type {}", value.value_type().name());
            return Err(refusal(what, "Use its fields one by one."));
        }
        if let Some(key) = query.keys.iter().find(|key| !key.value_type().is_ordered()) {
            let what = format!("a key of type {}, which has no order", key.value_type().name());
            return Err(refusal(what, "Cast it to text."));
        }

        let span = Span::of(memory, &query.keys, spanning)?;
        let term_columns =
            terms.all.iter().map(|term| TermColumn { column_type: term.expr.column_type().base(), merge: term.merge });
        let value_counts = if format == Format::First { Vec::new() } else { terms.value_counts()? };
        let shape = Shape {
            format,
            value_counts: value_counts.len(),
            count_term: terms.row_count(),
            keys: query.keys.iter().map(|key| key.column_type().base()).collect(),
            terms: term_columns.collect(),
            span: span.map(|span| span.column.column_type().base().oid),
            schema: schema.into(),
        };
        let counts = [vec![Expr::count_of_rows(memory)], value_counts].concat();
        Ok(Self { memory, query, terms, results, columns, span, counts, shape })
    }

    /// Its results, keys and conditions.
    pub(super) fn expressions(&self) -> impl Iterator<Item = Expr<'a>> {
        let results = self.results.iter().map(|result| result.expr);
        results.chain(self.query.keys.iter().copied()).chain(self.query.conditions.iter().copied())
    }

    /// What its expressions depend on, if that is no more than settings.
    pub fn dependence(&self) -> Result<Dependence> {
        let mut most = Dependence::Nothing;
        for expr in self.expressions() {
            most = most.max(dependence::of_expression(expr)?);
        }
        Ok(most)
    }

    pub fn column_types(&self) -> Vec<ColumnType> {
        self.columns.iter().map(|column| column.column_type()).collect()
    }

    /// The numbers of [`Self::columns`] in the table that the query is on.
    pub fn column_numbers(&self) -> impl Iterator<Item = i16> {
        self.columns.iter().filter_map(|column| column.column_number())
    }

    /// Their names, which a partition has too. It takes no lock, since the holder of a partition that waited for the
    /// source would deadlock with `ALTER TABLE`.
    pub fn column_names(&self, source: Oid) -> Vec<String> {
        self.column_numbers().map(|number| names::column(source, number)).collect()
    }

    /// One of its expressions as it is run, with these in place of [`Self::columns`].
    pub fn bind(&self, expr: Expr<'a>, replacements: &[Expr<'a>]) -> Expr<'a> {
        replace_columns(self.memory, clock::with_checks(self.memory, expr), &self.columns, replacements)
    }

    /// A condition on the keys that is evaluated only for rows which the query counts, since a key may fail for others.
    pub fn where_counted(&self, on_keys: Expr<'a>) -> Expr<'a> {
        // A bare column cannot fail, and a condition on it may use an index.
        if self.query.conditions.is_empty() || self.query.keys.first().is_none_or(|key| key.tag() == NodeTag::T_Var) {
            return on_keys;
        }
        on_keys.guarded(self.memory, Expr::all_of(self.memory, self.query.conditions.iter().copied()))
    }

    /// Whether it computes the same columns as another of the same table.
    pub fn is_the_same_as(&self, other: &Self) -> bool {
        let are_equal = |own: &[Expr<'a>], others: &[Expr<'a>]| {
            let as_others = own.iter().map(|&expr| replace_columns(self.memory, expr, &self.columns, &other.columns));
            as_others.eq(others.iter().copied())
        };
        let results = |of: &Self| of.results.iter().map(|result| result.expr).collect::<Vec<_>>();
        self.column_numbers().eq(other.column_numbers())
            && are_equal(&results(self), &results(other))
            && are_equal(&self.query.keys, &other.query.keys)
            && are_equal(&self.query.conditions, &other.query.conditions)
    }

    /// For each result, the positions of the aggregates in it.
    pub fn aggregates_of_results(&self) -> Vec<Range<usize>> {
        let mut end = 0;
        let positions = |result: &ResultColumn<'a>| {
            let start = end;
            end += GroupedQuery::new(self.query.keys.clone(), Vec::new(), &[result.expr]).aggregates.len();
            start..end
        };
        self.results.iter().map(positions).collect()
    }

    /// Whether a key is a time, or is computed from one.
    pub fn is_of_a_time(&self, key: usize) -> bool {
        self.query.keys[key].nodes().iter().any(|node| is_a_time(node.column_type()))
    }

    /// The position of the key that a result is, if it is one.
    pub fn key_of_result(&self, result: usize) -> Option<usize> {
        self.query.keys.iter().position(|&key| key == self.results[result].expr)
    }

    /// The parts and marks in this table, which has the definition's shape.
    pub fn group_rows<'r>(&'r self, table: &'r Relation) -> GroupRows<'r, 'a> {
        GroupRows { memory: self.memory, table, shape: &self.shape }
    }
}

impl<'a> Span<'a> {
    fn of(memory: MemoryContext<'a>, keys: &[Expr<'a>], spanning: Spanning) -> Result<Option<Self>> {
        let column = match spanning {
            Spanning::AnyColumn => {
                let computed_keys = keys.iter().filter(|key| key.tag() != NodeTag::T_Var);
                computed_keys
                    .flat_map(|key| key.variables())
                    .find(|column| SPAN_TYPES.contains(&column.value_type().oid))
            }
            Spanning::Time => {
                let mut candidates = keys.iter().flat_map(|key| key.variables()).chain(keys.iter().copied());
                Some(candidates.find(|each| is_a_time(each.column_type())).ok_or_else(no_time_to_go_by)?)
            }
        };
        let Some(column) = column else { return Ok(None) };
        let end = |name| -> Result<_> {
            let aggregate = built_in_aggregate(name, column.column_type().base().oid)?;
            Ok(Expr::aggregate(memory, aggregate, &[column], None))
        };
        let strict_key = keys.iter().position(|&key| is_strict_in(key, column));
        Ok(Some(Self { column, ends: [end(c"min")?, end(c"max")?], strict_key }))
    }
}

/// Whether a chain of PostgreSQL's own strict calls leads from the column to the expression.
fn is_strict_in(expr: Expr<'_>, column: Expr<'_>) -> bool {
    let is_strict = |function| is_built_in(function) && catalog::read_function(function, |row| row.proisstrict);
    let mut unvisited = vec![expr];
    while let Some(node) = unvisited.pop() {
        if node == column {
            return true;
        }
        let is_call = matches!(node.tag(), NodeTag::T_FuncExpr | NodeTag::T_OpExpr | NodeTag::T_RelabelType);
        if is_call && node.functions().into_iter().all(is_strict) {
            unvisited.extend(node.children());
        }
    }
    false
}

/// The columns that some expressions of one table read, each once and in the table's order.
pub(super) fn columns_of<'a>(exprs: impl IntoIterator<Item = Expr<'a>>) -> Vec<Expr<'a>> {
    let mut columns: Vec<_> = exprs.into_iter().flat_map(Expr::variables).collect();
    columns.sort_by_key(|column| column.column_number());
    columns.dedup_by_key(|column| column.column_number());
    columns
}

/// A copy of an expression, in which each of `columns` has given way to the replacement at its position.
pub(super) fn replace_columns<'a>(
    memory: MemoryContext<'a>,
    expr: Expr<'a>,
    columns: &[Expr<'a>],
    replacements: &[Expr<'a>],
) -> Expr<'a> {
    expr.replace(memory, |node| {
        let number = node.column_number()?;
        let position = columns.iter().position(|column| column.column_number() == Some(number))?;
        Some(replacements[position])
    })
}

fn no_time_to_go_by() -> SqlError {
    SqlError::parameter("history_after needs a key that is a date or a timestamp, or is computed from one")
        .hint("Add one to the GROUP BY, such as at::date, or use keep_history => true.")
}

fn explain(obstacle: Obstacle) -> SqlError {
    match obstacle {
        Obstacle::Distinct(aggregate) => refusal(
            format!("{}(DISTINCT)", names::function(aggregate)),
            "For a count of distinct values, use approx_count_distinct() or hll_add_agg().",
        ),
        Obstacle::Unknown(aggregate) => refusal(
            format!("the aggregate {}()", names::function(aggregate)),
            "A rollup takes this extension's aggregates, count, sum, avg, min, max, bool_and and bool_or.",
        ),
        Obstacle::OrderedOrVariadic(aggregate) => {
            refusal(format!("ORDER BY or VARIADIC in {}()", names::function(aggregate)), "Leave it out.")
        }
        Obstacle::VaryingError => {
            refusal("an error of approx_count_distinct() that is not a constant", "Give it as a number.")
        }
        Obstacle::Invalid(error) => error,
    }
}
