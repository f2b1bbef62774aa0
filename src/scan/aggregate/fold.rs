//! `sum` of `smallint` and `integer`, and `min` and `max` of integers and times. Their state is one number.

use pgrx::pg_sys;
use sketch::memory::{self, Vec};

use super::aggregator::{Aggregator, Feed};
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::Layout;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::tree::{AggregateCall, Expr};

#[derive(Clone, Copy)]
pub enum Operation {
    Sum,
    Least,
    Greatest,
}

pub struct Fold<'q> {
    operation: Operation,
    input: Expr<'q>,
    /// The layout of the partial state.
    result: Layout,
    states: Vec<Option<i64>>,
}

impl<'q> Fold<'q> {
    /// `None` unless the state is one number.
    pub fn of(call: &AggregateCall<'q>, operation: Operation) -> Option<Self> {
        let &[input] = call.arguments.as_slice() else { return None };
        let input_type = input.value_type().base().oid;
        let result = match (operation, input_type) {
            (Operation::Sum, pg_sys::INT2OID | pg_sys::INT4OID) => pg_sys::INT8OID,
            (Operation::Sum, _) => return None,
            (Operation::Least | Operation::Greatest, _) => input_type,
        };
        Value::is_number(result).then(|| Self { operation, input, result: Layout::of(result), states: Vec::new() })
    }

    #[inline(always)]
    fn fold(&mut self, feed: &Feed<'_>, identity: i64, combine: impl Fn(i64, i64) -> i64) {
        let values = feed.inputs[0];
        let unused_bits = 64 - 8 * values.layout().fixed_len().expect("it is a word") as u32;
        let numbers = values.words().map(|word| (word << unused_bits) as i64 >> unused_bits);
        let mut add =
            |group: usize, number| self.states[group] = Some(combine(self.states[group].unwrap_or(identity), number));
        match (feed.found.each, values.nulls()) {
            (None, []) => numbers.reduce(&combine).into_iter().for_each(|number| add(feed.found.only, number)),
            (Some(groups), []) => groups.iter().zip(numbers).for_each(|(&group, number)| add(group as usize, number)),
            (_, nulls) => numbers
                .enumerate()
                .filter(|&(row, _)| !nulls[row])
                .for_each(|(row, number)| add(feed.group(row), number)),
        }
    }
}

impl<'q> Aggregator<'q> for Fold<'q> {
    fn inputs(&self) -> std::vec::Vec<Expr<'q>> {
        vec![self.input]
    }

    fn group_bytes(&self, _rows: f64) -> f64 {
        size_of::<Option<i64>>() as f64
    }

    fn group_cost(&self) -> f64 {
        1.0
    }

    fn row_cost(&self) -> f64 {
        0.4
    }

    fn row_growth(&self) -> usize {
        0
    }

    fn begin(&mut self, _: ScanState<'q>, _limit: usize) {}

    fn add(&mut self, feed: &Feed<'_>) -> Result<()> {
        let new = feed.found.groups - self.states.len();
        memory::reserve(&mut self.states, new);
        self.states.resize(feed.found.groups, None);
        match self.operation {
            // PostgreSQL does not check this sum either.
            Operation::Sum => self.fold(feed, 0, i64::wrapping_add),
            Operation::Least => self.fold(feed, i64::MAX, i64::min),
            Operation::Greatest => self.fold(feed, i64::MIN, i64::max),
        }
        Ok(())
    }

    fn take(&mut self, group: usize) -> Result<Option<Value<'_>>> {
        Ok(self.states[group].map(|number| Value::number(number, self.result)))
    }

    fn clear(&mut self) {
        self.states = Vec::new();
    }

    fn bytes(&self) -> usize {
        self.states.capacity() * size_of::<Option<i64>>()
    }
}
