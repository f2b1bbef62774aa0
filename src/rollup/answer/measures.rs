//! Where a rollup's parts have each term that a query wants.

use sketch::hll::Header;

use super::holdings::{Held, Holdings};
use super::misfit::Misfit;
use crate::grouped::{Aggregate, AggregateKind};
use crate::hll::inputs::{ParameterType, value_parameters};
use crate::pg::MemoryContext;
use crate::pg::server::relation::Relation;
use crate::pg::tree::Expr;

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Term(usize),
    /// The number of a part's rows.
    Rows,
    /// The number of values in one of its sketches.
    Values(usize),
}

pub struct Measure<'a> {
    pub source: Source,
    /// Only the parts that meet all these count.
    pub filters: Vec<Expr<'a>>,
}

/// The terms of a rollup, and all that it counts besides.
pub struct Stock<'s, 'a> {
    pub memory: MemoryContext<'a>,
    pub table: &'s Relation,
    pub holdings: &'s Holdings,
    pub terms: &'s [Held<'a>],
    /// Those that all of its rows meet.
    pub conditions: &'s [Expr<'a>],
}

impl<'a> Stock<'_, 'a> {
    /// The one that leaves the fewest conditions of the wanted term's `FILTER` to be tested.
    pub fn find(&self, wanted: Expr<'a>) -> Result<Measure<'a>, Misfit<'a>> {
        let aggregate = Aggregate::of(wanted).expect("a term is one");
        let conjuncts = |filter: Option<Expr<'a>>| filter.map_or(Vec::new(), |filter| filter.conjuncts(self.memory));
        let mut filters = conjuncts(aggregate.call.filter);
        filters.retain(|filter| !filter.follows_from(self.memory, self.conditions));
        let counted = (aggregate.kind == Some(AggregateKind::Count)).then(|| self.counted(&aggregate));

        let mut found =
            Vec::from_iter((counted == Some(None)).then(|| Measure { source: Source::Rows, filters: filters.clone() }));
        let (mut sketches, mut misfit) = (0.., Misfit::Aggregate(wanted));
        for (position, &held) in self.terms.iter().enumerate() {
            let Some(stored) = Aggregate::of(held.expr) else { continue };
            let sketch = (stored.kind == Some(AggregateKind::HllAddValues)).then(|| sketches.next()).flatten();
            let source = match (counted, stored.kind, sketch) {
                (Some(counted), Some(AggregateKind::Count), _) if counted == self.counted(&stored) => {
                    Source::Term(position)
                }
                (Some(counted), _, Some(sketch)) if counted == self.counted(&stored) => Source::Values(sketch),
                (None, ..) if gives(self.memory, &stored, &aggregate) => Source::Term(position),
                _ => continue,
            };
            let own = conjuncts(stored.call.filter);
            if !own.iter().all(|each| filters.contains(each) || each.follows_from(self.memory, self.conditions)) {
                continue;
            }
            match self.holdings.check_settings(held) {
                Ok(()) => found.push(Measure {
                    source,
                    filters: filters.iter().copied().filter(|each| !own.contains(each)).collect(),
                }),
                Err(setting) => misfit = setting,
            }
        }
        found.into_iter().min_by_key(|measure| measure.filters.len()).ok_or(misfit)
    }

    /// The first argument, unless it is never NULL.
    fn counted(&self, aggregate: &Aggregate<'a>) -> Option<Expr<'a>> {
        let is_never_null = |value: &Expr<'a>| {
            value.constant().is_some()
                || value.relabelled_column_number().is_some_and(|number| self.table.is_never_null(number))
        };
        aggregate.call.arguments.first().copied().filter(|value| !is_never_null(value))
    }
}

/// Whether the results of one aggregate give those of another, apart from their `FILTER`s.
fn gives<'a>(memory: MemoryContext<'a>, stored: &Aggregate<'a>, wanted: &Aggregate<'a>) -> bool {
    // A compact sketch has less of each hash.
    if stored.expr != stored.call.expr || (stored.kind, stored.call.collation) != (wanted.kind, wanted.call.collation) {
        return false;
    }
    match (header_of(memory, stored), header_of(memory, wanted)) {
        (Some(has), Some(wants)) => {
            stored.call.arguments[0] == wanted.call.arguments[0]
                && has.family == wants.family
                && has.shape.meet(wants.shape) == wants.shape
                && has.shape.expthresh == wants.shape.expthresh
        }
        _ => (stored.call.function, &stored.call.arguments) == (wanted.call.function, &wanted.call.arguments),
    }
}

/// The family and shape of an `hll_add_agg` of plain values, if its parameters are constants.
pub fn header_of<'a>(memory: MemoryContext<'a>, aggregate: &Aggregate<'a>) -> Option<Header> {
    if aggregate.kind != Some(AggregateKind::HllAddValues) {
        return None;
    }
    let read =
        |parameter: &Expr<'a>| ParameterType::of(parameter.value_type()).ok()?.read(parameter.constant(), memory).ok();
    value_parameters(&aggregate.call.arguments[1..].iter().map(read).collect::<Option<Vec<_>>>()?).ok()
}
