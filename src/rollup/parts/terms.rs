//! The SQL that merges the terms in a group's parts, and finishes its aggregates from them.

use super::shape::{Shape, TermColumn, key_name, term_name};
use crate::error::Result;
use crate::grouped::{Finish, Merge, null_intersection};
use crate::pg::MemoryContext;
use crate::pg::catalog::names;
use crate::pg::server::Statement;
use crate::pg::server::relation::Relation;
use crate::pg::tree::Expr;
use crate::rollup::sql::list;

/// A select list of the aggregate that merges each term, under the term's name.
pub(super) fn merged_terms(shape: &Shape) -> Vec<String> {
    (0..shape.terms.len()).map(|position| merged_term(shape, position)).collect()
}

pub(super) fn merged_term(shape: &Shape, position: usize) -> String {
    let name = term_name(position);
    format!("{} AS {name}", merge(&name, shape.terms[position], &shape.schema))
}

/// The casts keep a term's type, where `sum` would widen it or `min` lose its modifier.
fn merge(column: &str, term: TermColumn, schema: &str) -> String {
    let built_in = |aggregate: &str| format!("{aggregate}({column})::{}", term.column_type.name());
    let ours = |aggregate: &str| format!("{schema}.{aggregate}({column})");
    match term.merge {
        Merge::Count => format!("coalesce(sum({column}), 0)::bigint"),
        Merge::Sum => built_in("sum"),
        Merge::Min => built_in("min"),
        Merge::Max => built_in("max"),
        Merge::BoolAnd => built_in("bool_and"),
        Merge::BoolOr => built_in("bool_or"),
        Merge::Every => built_in("every"),
        Merge::HllUnion => ours("hll_rollup_unite"),
        Merge::HllFoldingUnion => ours("hll_merge_agg"),
        Merge::CmsUnion => ours("cms_union_agg"),
        Merge::ThetaUnion => ours("theta_union_agg"),
        Merge::ThetaIntersection => ours("theta_intersect_agg"),
        Merge::ThetaIntersectionOfAny => format!("{} FILTER (WHERE {column} IS NOT NULL)", ours("theta_intersect_agg")),
    }
}

fn finish(finish: Finish, schema: &str) -> Result<String> {
    Ok(match finish {
        Finish::Term(term) => term_name(term),
        Finish::NumericAverage { sum, count } => {
            format!("{}::numeric / nullif({}, 0)::numeric", term_name(sum), term_name(count))
        }
        Finish::FloatAverage { sum, count } => format!("{} / nullif({}, 0)::float8", term_name(sum), term_name(count)),
        Finish::Estimate { sketch, count } => {
            format!("least({schema}.hll_count({}), {})", term_name(sketch), term_name(count))
        }
        Finish::Intersection(term) => {
            let (term, stand_in) = (term_name(term), names::literal(&null_intersection()?));
            format!("CASE WHEN {term} OPERATOR({schema}.<>) {stand_in}::{schema}.theta THEN {term} END")
        }
    })
}

/// Each of a query's keys and then each of its aggregates, as an expression in the columns of the table of parts.
pub fn finished_columns<'a>(
    memory: MemoryContext<'a>,
    table: &Relation,
    shape: &Shape,
    keys: &[Expr<'a>],
    finishes: &[Finish],
) -> Result<Vec<Expr<'a>>> {
    let mut columns = Vec::new();
    // A key that is of a domain is stored as its base type.
    for (position, key) in keys.iter().enumerate() {
        columns.push(format!("{}::{}", key_name(position), key.column_type().name()));
    }
    for &each in finishes {
        columns.push(finish(each, &shape.schema)?);
    }
    Ok(Statement::parse(memory, &format!("SELECT {} FROM {}", list(columns), shape.aliased(table))).columns())
}
