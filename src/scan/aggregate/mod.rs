//! The aggregates that the node computes. Each joins through [`Aggregator`], and has a line in [`recognize`].

#[allow(unsafe_code)]
mod calls;
mod count;
mod fold;
mod hashing;
mod hll;
mod lanes;
mod theta;
mod transition;

use super::budget::Budget;
use super::group::Found;
use super::node::ScanState;
use super::read::{self, Batch, BatchRows, Earlier, Role, Summand, Wanted};
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::{Gathered, Values};
use crate::pg::tree::{AggregateCall, Expr};

/// What one row may add to a state that grows, as when a table of hashes doubles.
const LARGE_GROWTH: usize = 8 << 10;

/// One call of an aggregate, and its state for each group.
pub trait Aggregator<'q> {
    /// The expressions whose values it is fed.
    fn inputs(&self) -> Vec<Expr<'q>>;

    /// About how many bytes a group of so many rows takes.
    fn group_bytes(&self, rows: f64) -> f64;

    /// The work of handing one group on to `Finalize Aggregate`, in operators.
    fn group_cost(&self) -> f64;

    /// What more it takes to build and hand on a part of a group that has so many rows, in operators.
    fn part_cost(&self, _rows: f64) -> f64 {
        0.0
    }

    /// The work of adding one row, where that for an `hll` is 1.
    fn row_cost(&self) -> f64;

    /// The most bytes that one row may add to its group's state.
    fn row_growth(&self) -> usize {
        LARGE_GROWTH
    }

    fn hazard(&self) -> Hazard {
        Hazard::Never
    }

    /// Whether a state depends on the settings in force at its first row.
    fn reads_settings(&self) -> bool {
        false
    }

    /// Gets ready to run, within about `limit` bytes. The planner asks only the methods above.
    fn begin(&mut self, executor: ScanState<'q>, limit: usize);

    fn add(&mut self, feed: &Feed<'_>) -> Result<()>;

    /// A group's partial state, as a `Partial Aggregate` would return it. It is asked for once.
    fn take(&mut self, group: usize) -> Result<Option<Value<'_>>>;

    /// Forgets all groups, and frees their memory.
    fn clear(&mut self);

    /// The memory that its groups take.
    fn bytes(&self) -> usize;
}

/// When a row may make an aggregate raise an error, other than for lack of memory.
#[derive(Clone, Copy, PartialEq)]
pub enum Hazard {
    Never,
    /// Only if the magnitudes of its inputs add up to very much.
    Overflow,
    Anytime,
}

/// What computes this call, or `None` if the query must take the ordinary plan.
pub fn recognize<'q>(call: &AggregateCall<'q>) -> Option<Box<dyn Aggregator<'q> + 'q>> {
    fn boxed<'q>(aggregator: impl Aggregator<'q> + 'q) -> Box<dyn Aggregator<'q> + 'q> {
        Box::new(aggregator)
    }
    if !call.plain {
        return None;
    }
    let native = count::Count::of(call).map(boxed).or_else(|| hll::AddValues::of(call).map(boxed));
    let native = native.or_else(|| theta::AddMembers::of(call).map(boxed));
    native.or_else(|| fold::Fold::of(call).map(boxed)).or_else(|| transition::Transition::of(call).map(boxed))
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

/// The rows of a batch that pass an aggregate's `FILTER`.
pub struct Feed<'a> {
    pub rows: usize,
    pub inputs: Vec<Values<'a>>,
    pub found: Found<'a>,
}

impl Feed<'_> {
    #[inline(always)]
    pub fn group(&self, row: usize) -> usize {
        self.found.each.map_or(self.found.only, |groups| groups[row] as usize)
    }
}

/// An aggregator, with the places of its filter and inputs in a batch.
pub struct Measure<'q> {
    pub aggregator: Box<dyn Aggregator<'q> + 'q>,
    /// It reads none but the first so many columns.
    pub columns: usize,
    filter: Option<usize>,
    inputs: Vec<(usize, Gathered)>,
    passed: Vec<u16>,
    groups: Vec<u32>,
}

impl<'q> Measure<'q> {
    /// Adds what it needs to the columns that are wanted, in the order that PostgreSQL would evaluate them.
    pub fn new(
        aggregator: Box<dyn Aggregator<'q> + 'q>,
        filter: Option<Expr<'q>>,
        wanted: &mut Vec<Wanted<'q>>,
        earlier: &[Self],
    ) -> Self {
        let after = Earlier {
            may_fail: earlier.iter().any(|measure| measure.aggregator.hazard() == Hazard::Anytime),
            sums: wanted.iter().filter(|wanted| matches!(wanted.role, Role::Summed(_))).count(),
        };
        let mut want = |expr, guard, role| {
            wanted.push(Wanted { expr, guard, role, after });
            wanted.len() - 1
        };
        let may_overflow = aggregator.hazard() == Hazard::Overflow;
        let role = |input: Expr<'_>| {
            Summand::of(input.value_type()).filter(|_| may_overflow).map_or(Role::Plain, Role::Summed)
        };
        let filter = filter.map(|filter| want(filter, None, Role::Condition));
        let inputs = aggregator
            .inputs()
            .into_iter()
            .map(|input| (want(input, filter, role(input)), Gathered::default()))
            .collect();
        Self { aggregator, columns: wanted.len(), filter, inputs, passed: Vec::new(), groups: Vec::new() }
    }

    /// Forgets all groups, and frees all that a batch took.
    pub fn clear(&mut self) {
        self.aggregator.clear();
        self.inputs.iter_mut().for_each(|(_, room)| *room = Gathered::default());
        (self.passed, self.groups) = Default::default();
    }

    pub fn add(&mut self, batch: &Batch<'_>, found: Found<'_>) -> Result<()> {
        let Some(filter) = self.filter else {
            let inputs = self.inputs.iter().map(|&(place, _)| batch.columns[place]).collect();
            return self.aggregator.add(&Feed { rows: batch.rows, inputs, found });
        };
        read::true_rows(batch.columns[filter], &mut self.passed);
        let each = found.each.map(|groups| {
            self.groups.clear();
            self.groups.extend(self.passed.iter().map(|&row| groups[usize::from(row)]));
            &self.groups[..]
        });
        let inputs = self.inputs.iter_mut().map(|(place, room)| batch.columns[*place].gather(&self.passed, room));
        self.aggregator.add(&Feed { rows: self.passed.len(), inputs: inputs.collect(), found: Found { each, ..found } })
    }
}
