//! An aggregate's share of each batch: its inputs, in the rows that pass its `FILTER`.

use super::aggregator::{Aggregator, Feed, Hazard};
use crate::error::Result;
use crate::pg::datum::Gathered;
use crate::pg::tree::Expr;
use crate::scan::group::Found;
use crate::scan::read::{self, Batch, Earlier, Role, Summand, Wanted};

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
