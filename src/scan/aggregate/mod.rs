//! The aggregates that the node computes. Each joins through [`Aggregator`], and has a line in [`recognize`].

mod aggregator;
#[allow(unsafe_code)]
mod calls;
mod count;
mod fold;
mod hashing;
mod hll;
mod measure;
mod theta;
mod transition;

pub use self::aggregator::{Aggregator, Hazard};
pub use self::measure::Measure;
use super::budget::Budget;
use super::read::BatchRows;
use crate::grouped::{Aggregate, AggregateKind};

/// What computes this call, or `None` if the query must take the ordinary plan.
pub fn recognize<'q>(aggregate: &Aggregate<'q>) -> Option<Box<dyn Aggregator<'q> + 'q>> {
    fn boxed<'q>(aggregator: impl Aggregator<'q> + 'q) -> Box<dyn Aggregator<'q> + 'q> {
        Box::new(aggregator)
    }
    use AggregateKind::*;
    let call = &aggregate.call;
    if !call.plain {
        return None;
    }
    let native = match aggregate.kind {
        Some(Count) => Some(boxed(count::Count::of(call))),
        Some(Sum) => fold::Fold::of(call, fold::Operation::Sum).map(boxed),
        Some(Min) => fold::Fold::of(call, fold::Operation::Least).map(boxed),
        Some(Max) => fold::Fold::of(call, fold::Operation::Greatest).map(boxed),
        Some(kind @ (HllAddHashes | HllAddValues | ApproxCountDistinct)) => hll::AddValues::of(call, kind).map(boxed),
        Some(ThetaAdd) => theta::AddMembers::of(call).map(boxed),
        _ => None,
    };
    native.or_else(|| transition::Transition::of(aggregate).map(boxed))
}

/// How many rows these aggregates may take at once.
pub fn batch_rows<'a, 'q: 'a>(
    aggregators: impl Iterator<Item = &'a (dyn Aggregator<'q> + 'q)> + Clone,
    has_keys: bool,
    budget: Budget,
) -> BatchRows {
    // Without keys there is one state for each, which cannot be made any smaller.
    let growth = if has_keys { aggregators.clone().map(|each| each.row_growth()).sum() } else { 0 };
    let most = budget.batch_rows(growth);
    // Aggregates take a batch in turn. Where two steps may fail, a batch is one row, so the right error is first.
    match aggregators.filter(|each| each.hazard() == Hazard::Anytime).count() {
        0 => BatchRows { usual: most, interpreted: most },
        1 => BatchRows { usual: most, interpreted: 1 },
        _ => BatchRows { usual: 1, interpreted: 1 },
    }
}
