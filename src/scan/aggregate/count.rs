//! `count(*)` and `count(x)`.

use sketch::memory::{self, Vec};

use super::aggregator::{Aggregator, Feed};
use crate::error::Result;
use crate::pg::Value;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::tree::{AggregateCall, Expr};

pub struct Count<'q> {
    input: Option<Expr<'q>>,
    counts: Vec<i64>,
}

impl<'q> Count<'q> {
    pub fn of(call: &AggregateCall<'q>) -> Self {
        Self { input: call.arguments.first().copied(), counts: Vec::new() }
    }
}

impl<'q> Aggregator<'q> for Count<'q> {
    fn inputs(&self) -> std::vec::Vec<Expr<'q>> {
        self.input.into_iter().collect()
    }

    fn group_bytes(&self, _rows: f64) -> f64 {
        size_of::<i64>() as f64
    }

    fn group_cost(&self) -> f64 {
        0.0
    }

    fn row_cost(&self) -> f64 {
        0.2
    }

    fn row_growth(&self) -> usize {
        0
    }

    fn begin(&mut self, _: ScanState<'q>, _limit: usize) {}

    fn add(&mut self, feed: &Feed<'_>) -> Result<()> {
        let new = feed.found.groups - self.counts.len();
        memory::reserve(&mut self.counts, new);
        self.counts.resize(feed.found.groups, 0);
        let nulls = feed.inputs.first().map_or(&[][..], |input| input.nulls());
        match feed.found.each {
            None => self.counts[feed.found.only] += (feed.rows - nulls.iter().filter(|&&null| null).count()) as i64,
            Some(groups) if nulls.is_empty() => groups.iter().for_each(|&group| self.counts[group as usize] += 1),
            Some(groups) => {
                groups.iter().zip(nulls).for_each(|(&group, &null)| self.counts[group as usize] += i64::from(!null))
            }
        }
        Ok(())
    }

    fn take(&mut self, group: usize) -> Result<Option<Value<'_>>> {
        Ok(Some(self.counts[group].into()))
    }

    fn clear(&mut self) {
        self.counts = Vec::new();
    }

    fn bytes(&self) -> usize {
        self.counts.capacity() * size_of::<i64>()
    }
}
