//! How each aggregate of a query merges across sets of rows, and how it finishes.
//!
//! A *term* is an aggregate whose results for two sets of rows give its result for both. `sum` is one, and `avg` is
//! not: it takes the two terms `sum` and `count`, and finishes with a division.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};
use serde::{Deserialize, Serialize};
use sketch::memory::Global;
use sketch::theta;

use super::aggregate::{Aggregate, AggregateKind, find_hll_add_agg};
use super::query::GroupedQuery;
use crate::error::{Result, SqlError, SqlState};
use crate::hll::inputs::count_parameters;
use crate::pg::catalog;
use crate::pg::tree::{AggregateCall, Expr};
use crate::pg::{MemoryContext, Value};

/// How the results of a term for several sets of rows are made one. A rollup stores the names.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Merge {
    /// Their sum, which is 0 if there are none.
    Count,
    Sum,
    Min,
    Max,
    BoolAnd,
    BoolOr,
    Every,
    HllUnion,
    /// A union that folds sketches to the lowest precision among them.
    HllFoldingUnion,
    CmsUnion,
    ThetaUnion,
    ThetaIntersection,
    /// The intersection of those that are not NULL, where NULL is the result for no rows.
    ThetaIntersectionOfAny,
}

impl Merge {
    /// Whether it fails for results of different shapes.
    pub fn unites_sketches(self) -> bool {
        !matches!(self, Self::Count | Self::Sum | Self::Min | Self::Max | Self::BoolAnd | Self::BoolOr | Self::Every)
    }
}

#[derive(Clone, Copy)]
pub struct Term<'a> {
    pub expr: Expr<'a>,
    pub merge: Merge,
}

/// How an aggregate's result comes from the merged terms. Each number is a position in [`Terms::all`].
#[derive(Clone, Copy, Debug)]
pub enum Finish {
    /// It is that term.
    Term(usize),
    /// The division that `avg` itself ends with, for a result of type `numeric`.
    NumericAverage { sum: usize, count: usize },
    /// The same, for `float8` and `interval`.
    FloatAverage { sum: usize, count: usize },
    /// The sketch's estimate, and no more than the count of values.
    Estimate { sketch: usize, count: usize },
    /// It is that term, or NULL where the term is [`null_intersection`].
    Intersection(usize),
}

impl Finish {
    /// The positions of its terms.
    pub fn terms(self) -> Vec<usize> {
        match self {
            Self::Term(term) | Self::Intersection(term) => vec![term],
            Self::NumericAverage { sum, count } | Self::FloatAverage { sum, count } => vec![sum, count],
            Self::Estimate { sketch, count } => vec![sketch, count],
        }
    }
}

/// Why an aggregate cannot be written as terms. Each `Oid` is that of the aggregate.
pub enum Obstacle {
    Distinct(Oid),
    Unknown(Oid),
    OrderedOrVariadic(Oid),
    /// The `error` of `approx_count_distinct` is not a constant.
    VaryingError,
    /// A parameter is out of range, or the user may not run an aggregate that it takes.
    Invalid(SqlError),
}

impl From<SqlError> for Obstacle {
    fn from(error: SqlError) -> Self {
        Self::Invalid(error)
    }
}

/// Whether a term that an aggregate is split into, such as the `sum` of `avg(x)`, also serves a `sum(x)` of the query.
#[derive(Clone, Copy, PartialEq)]
pub enum Sharing {
    Shared,
    /// Version 3.1.0 stored the two apart on PostgreSQL 14 and later. Such a rollup keeps its columns.
    Apart,
}

/// Where a term comes from.
#[derive(Clone, Copy, PartialEq)]
enum Author {
    Query,
    Split,
}

pub struct Terms<'a> {
    memory: MemoryContext<'a>,
    sharing: Sharing,
    /// One for each term.
    authors: Vec<Author>,
    /// Each once. Their order is that of the columns of a rollup's parts, so it is part of the stored format.
    pub all: Vec<Term<'a>>,
    /// One for each of the query's aggregates, in their order.
    pub finishes: Vec<Finish>,
}

impl<'a> Terms<'a> {
    pub fn of(memory: MemoryContext<'a>, query: &GroupedQuery<'a>, sharing: Sharing) -> Result<Self, Obstacle> {
        let mut terms = Self { memory, sharing, authors: Vec::new(), all: Vec::new(), finishes: Vec::new() };
        for aggregate in &query.aggregates {
            // Without a `GROUP BY`, even no rows make a group.
            let may_have_no_rows = query.keys.is_empty() || aggregate.call.filter.is_some();
            let finish = terms.split(aggregate, may_have_no_rows)?;
            terms.finishes.push(finish);
        }
        Ok(terms)
    }

    /// Adds the terms of one aggregate.
    fn split(&mut self, aggregate: &Aggregate<'a>, may_have_no_rows: bool) -> Result<Finish, Obstacle> {
        use AggregateKind::*;
        let call = &aggregate.call;
        if call.distinct {
            return Err(Obstacle::Distinct(call.function));
        }
        let Some(kind) = aggregate.kind.filter(|_| aggregate.is_known()) else {
            return Err(Obstacle::Unknown(call.function));
        };
        if !call.plain {
            return Err(Obstacle::OrderedOrVariadic(call.function));
        }
        let merge = match kind {
            Avg => return Ok(self.average(call)?),
            ApproxCountDistinct => return self.estimate(call),
            ThetaIntersect if may_have_no_rows => return Ok(self.intersection(call)?),
            ThetaIntersect => Merge::ThetaIntersection,
            Count => Merge::Count,
            Sum => Merge::Sum,
            Min => Merge::Min,
            Max => Merge::Max,
            BoolAnd => Merge::BoolAnd,
            BoolOr => Merge::BoolOr,
            Every => Merge::Every,
            HllAddHashes | HllAddLiteral | HllAddValues | HllUnion | HllRollupUnite => Merge::HllUnion,
            HllMerge => Merge::HllFoldingUnion,
            CmsAdd | CmsUnion => Merge::CmsUnion,
            ThetaAdd | ThetaUnion => Merge::ThetaUnion,
        };
        Ok(Finish::Term(self.add_by(Author::Query, aggregate.expr, merge)))
    }

    /// Adds a term that an aggregate is split into.
    fn add(&mut self, expr: Expr<'a>, merge: Merge) -> usize {
        self.add_by(Author::Split, expr, merge)
    }

    /// Adds a term unless it is there, and gives its position.
    fn add_by(&mut self, author: Author, expr: Expr<'a>, merge: Merge) -> usize {
        let may_serve = |position: usize| self.sharing == Sharing::Shared || self.authors[position] == author;
        let serves = |&position: &usize| may_serve(position) && self.all[position].expr == expr;
        if let Some(position) = (0..self.all.len()).find(serves) {
            return position;
        }
        self.all.push(Term { expr, merge });
        self.authors.push(author);
        self.all.len() - 1
    }

    /// Adds the count of the values that a call takes.
    fn add_count(&mut self, call: &AggregateCall<'a>) -> Result<usize> {
        Ok(self.add(count_of_values(self.memory, call)?, Merge::Count))
    }

    /// For each term that adds plain values to an `hll`, the count of those. An estimate is never above it.
    pub fn value_counts(&self) -> Result<Vec<Expr<'a>>> {
        let aggregates = self.all.iter().filter_map(|term| Aggregate::of(term.expr));
        let sketches = aggregates.filter(|aggregate| aggregate.kind == Some(AggregateKind::HllAddValues));
        sketches.map(|sketch| count_of_values(self.memory, &sketch.call)).collect()
    }

    /// The position of a `count(*)` that has no `FILTER`.
    pub fn row_count(&self) -> Option<usize> {
        let counts_rows = |call: AggregateCall<'a>| call.arguments.is_empty() && call.filter.is_none();
        let is_it = |term: &Term<'a>| Aggregate::of(term.expr).is_some_and(|aggregate| counts_rows(aggregate.call));
        self.all.iter().position(|term| term.merge == Merge::Count && is_it(term))
    }

    fn average(&mut self, call: &AggregateCall<'a>) -> Result<Finish> {
        let mut value = call.arguments[0];
        // `avg(float4)` adds up in `float8`, and `sum(float4)` does not.
        if value.value_type().oid == pg_sys::FLOAT4OID {
            value = value.coerced(self.memory, pg_sys::FLOAT8OID).expect("a float4 is a float8");
        }
        let sum = built_in_aggregate(c"sum", value.value_type().oid)?;
        let sum = self.add(Expr::aggregate(self.memory, sum, &[value], call.filter), Merge::Sum);
        let count = self.add_count(call)?;
        Ok(match call.expr.value_type().oid {
            pg_sys::NUMERICOID => Finish::NumericAverage { sum, count },
            _ => Finish::FloatAverage { sum, count },
        })
    }

    fn estimate(&mut self, call: &AggregateCall<'a>) -> Result<Finish, Obstacle> {
        let memory = self.memory;
        let error = match call.arguments.get(1) {
            Some(error) => Some(error.simplified(memory).constant().ok_or(Obstacle::VaryingError)?),
            None => None,
        };
        let header = count_parameters(error.map(|error| f64::from_bits(error.word())))?;
        let log2m = Value::parse(memory, pg_sys::INT4OID, &header.shape.log2m.get().to_string());
        let arguments = [call.arguments[0], Expr::literal(memory, log2m)];
        let add_agg = find_hll_add_agg().ok_or_else(|| permission_denied(c"hll_add_agg"))?;
        let sketch = self.add(Expr::aggregate(memory, add_agg, &arguments, call.filter), Merge::HllUnion);
        let count = self.add_count(call)?;
        Ok(Finish::Estimate { sketch, count })
    }

    /// An intersection is NULL for no rows, which must not change the other sets' result. It is also NULL for rows
    /// that are all NULL, which must empty that result. So the term takes [`null_intersection`] for each NULL row.
    fn intersection(&mut self, call: &AggregateCall<'a>) -> Result<Finish> {
        let memory = self.memory;
        let stand_in = Value::parse(memory, call.expr.value_type().oid, &null_intersection()?);
        let argument = call.arguments[0].or_else(memory, Expr::literal(memory, stand_in));
        let term = Expr::aggregate(memory, call.function, &[argument], call.filter);
        Ok(Finish::Intersection(self.add(term, Merge::ThetaIntersectionOfAny)))
    }
}

fn count_of_values<'a>(memory: MemoryContext<'a>, call: &AggregateCall<'a>) -> Result<Expr<'a>> {
    let count = built_in_aggregate(c"count", pg_sys::ANYOID)?;
    Ok(Expr::aggregate(memory, count, &call.arguments[..1], call.filter))
}

/// The text of the empty `theta` that stands for a NULL in an intersection.
pub fn null_intersection() -> Result<String> {
    let bytes: Vec<u8> = theta::Sketch::new(theta::Header::STAND_IN, Global).encode()?;
    Ok(format!("\\x{}", const_hex::encode(bytes)))
}

/// PostgreSQL's own aggregate of this name, for one argument of this type.
pub fn built_in_aggregate(name: &CStr, argument: Oid) -> Result<Oid> {
    catalog::built_in_aggregate(name, argument).ok_or_else(|| permission_denied(name))
}

fn permission_denied(aggregate: &CStr) -> SqlError {
    let message = format!("permission denied for aggregate {}", aggregate.to_string_lossy());
    SqlError::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
}
