//! The queries that give the same over a rollup's parts as over its groups, as `sum` of a count does.

use pgrx::pg_sys::NodeTag;

use crate::grouped::{Aggregate, AggregateKind, Merge};
use crate::pg::plan::table_function::FunctionRel;
use crate::pg::tree::{Expr, Syntax};
use crate::rollup::scan::profile::Profile;

/// Whether each aggregate merges a term as the rollup would, and nothing else reads any but a key.
pub fn is_enough(rel: FunctionRel<'_>, profile: &Profile) -> bool {
    let Some(results) = rel.grouped_results() else { return false };
    let keys = &profile.shape.keys;
    let is_no_key = |column: &Expr<'_>| rel.has(*column) && !profile.places.keys.iter().any(|&key| is_at(*column, key));
    let others_in = |expr: &Expr<'_>| expr.variables().into_iter().filter(is_no_key).count();

    let mut merged = 0;
    for node in results.iter().flat_map(|result| result.nodes()).filter(|node| node.tag() == NodeTag::T_Aggref) {
        match Aggregate::of(node) {
            Some(aggregate) if merges_a_term(rel, profile, &aggregate) => {
                merged += others_in(&aggregate.call.arguments[0])
            }
            _ => return false,
        }
    }
    // With no keys, there is a group even with no parts.
    !keys.is_empty()
        && keys.iter().all(|key| key.has_one_image())
        && results.iter().map(others_in).sum::<usize>() == merged
        && !rel.columns_in_conditions().iter().any(is_no_key)
}

fn is_at(column: Expr<'_>, place: usize) -> bool {
    column.column_number() == Some(place as i16 + 1)
}

fn merges_a_term(rel: FunctionRel<'_>, profile: &Profile, aggregate: &Aggregate<'_>) -> bool {
    let (&[argument], true) = (aggregate.call.arguments.as_slice(), aggregate.call.plain && aggregate.is_known())
    else {
        return false;
    };
    // The view of history hides a term that some part lacks.
    let is_about_lacking = |test: Expr<'_>| {
        test.variables().into_iter().all(|column| rel.has(column) && is_at(column, profile.places.lacking))
    };
    let column = match argument.syntax() {
        Syntax::Case { subject: None, arms, otherwise } if matches!(otherwise.syntax(), Syntax::Constant(None)) => {
            match arms[..] {
                [(test, shown)] if is_about_lacking(test) => shown,
                _ => return false,
            }
        }
        _ => argument,
    };
    let Some(term) = profile.places.terms.iter().position(|&place| rel.has(column) && is_at(column, place)) else {
        return false;
    };
    let term = profile.shape.terms[term];
    aggregate.call.collation == term.column_type.collation
        && matches!(
            (aggregate.kind, term.merge),
            (Some(AggregateKind::Sum), Merge::Count | Merge::Sum)
                | (Some(AggregateKind::Min), Merge::Min)
                | (Some(AggregateKind::Max), Merge::Max)
                | (Some(AggregateKind::HllUnion), Merge::HllUnion)
                | (Some(AggregateKind::HllMerge), Merge::HllUnion | Merge::HllFoldingUnion)
                | (Some(AggregateKind::ThetaUnion), Merge::ThetaUnion)
        )
}
