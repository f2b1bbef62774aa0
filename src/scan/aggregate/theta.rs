//! `theta_add_agg`, where its weight and parameters are constants.

use sketch::memory;
use sketch::theta::{Header, Member, Sketch, Weight};

use super::hashing::{Hashed, Hashing};
use super::{Aggregator, Executor, Feed};
use crate::error::Result;
use crate::pg::catalog::{self, Support};
use crate::pg::expr::{AggregateCall, Expr};
use crate::pg::memory::Arena;
use crate::pg::{Context, Resident, Value, ValueType, Varlena};
use crate::theta::input::{self, DEFAULTS};
use crate::value::Hasher;

/// A state for each group, which is `None` until a row passes the aggregate's filter.
enum Samples {}

impl Resident for Samples {
    type In<'m> = memory::Vec<Option<Sketch<Context<'m>>>, Context<'m>>;
}

pub struct AddMembers<'q> {
    input: Expr<'q>,
    hashed: Hashed,
    header: Header,
    weight: Weight,
    limit: usize,
    states: Option<Arena<Samples>>,
    /// The last state that was handed on.
    taken: Option<Varlena>,
}

impl<'q> AddMembers<'q> {
    /// `None` for any other call, and for one that may fail. A tally that is too large fails only in the result.
    pub fn of(call: &AggregateCall<'q>) -> Option<Self> {
        let support = Support::of(call.function);
        let symbols = [catalog::library_symbol(support.transition)?, catalog::library_symbol(support.serialize)?];
        let ["theta_add_trans" | "theta_add_shaped_trans", "theta_serialize"] = symbols.each_ref().map(String::as_str)
        else {
            return None;
        };
        let (&input, rest) = call.arguments.split_first()?;
        let weight = rest.first().map_or(Some(Weight::ONE), |weight| Weight::new(weight.integer()?).ok())?;
        let log2k = rest.get(1).map_or(Some(DEFAULTS.0), |log2k| log2k.integer())?;
        let hash = rest.get(2).map_or(Some(DEFAULTS.1), |hash| Some(hash.constant()?.bytes()))?;
        if !Hasher::supports_results(input, call.collation) {
            return None;
        }
        let value_type = ValueType { collation: call.collation, ..input.value_type() };
        let (header, hasher) = input::prepare(value_type, (log2k, hash)).ok()?;
        let hashed = Hashed::new(Hashing::Value(hasher));
        Some(Self { input, hashed, header, weight, limit: 0, states: None, taken: None })
    }
}

impl<'q> Aggregator<'q> for AddMembers<'q> {
    fn inputs(&self) -> Vec<Expr<'q>> {
        vec![self.input]
    }

    fn group_bytes(&self, rows: f64) -> f64 {
        // There are up to 2k members, each with two slots of 4 bytes in the index.
        let members = rows.min(2.0 * self.header.log2k.k() as f64);
        size_of::<Sketch<Context<'_>>>() as f64 + (size_of::<Member>() + 8) as f64 * members
    }

    fn group_cost(&self) -> f64 {
        10.0
    }

    fn part_cost(&self, rows: f64) -> f64 {
        // Each member that is kept is sorted, packed, unpacked and added again.
        6.0 * rows.min(self.header.log2k.k() as f64)
    }

    fn row_cost(&self) -> f64 {
        1.0
    }

    fn begin(&mut self, _: Executor<'q>, limit: usize) {
        self.limit = limit;
    }

    fn add(&mut self, feed: &Feed<'_>) -> Result<()> {
        let all_hashed = self.hashed.fill(feed)?;
        let (header, weight, Hashed { hashes, groups, .. }) = (self.header, self.weight, &self.hashed);
        let states = self.states.get_or_insert_with(|| Arena::new(self.limit, |memory| memory::Vec::new_in(memory)));
        states.with(|states, memory| {
            let new = || Sketch::new(header, memory);
            memory::reserve(states, feed.found.groups - states.len());
            states.resize_with(feed.found.groups, || None);
            let Some(each) = feed.found.each else {
                if feed.rows > 0 {
                    let state = states[feed.found.only].get_or_insert_with(new);
                    hashes.iter().for_each(|&hash| state.add(hash, weight));
                }
                return;
            };
            if !all_hashed {
                // A row without a value makes an empty sketch.
                each.iter().for_each(|&group| _ = states[group as usize].get_or_insert_with(new));
            }
            for (&group, &hash) in if all_hashed { each } else { groups }.iter().zip(hashes) {
                states[group as usize].get_or_insert_with(new).add(hash, weight);
            }
        });
        Ok(())
    }

    fn take(&mut self, group: usize) -> Result<Option<Value<'_>>> {
        let states = self.states.as_mut().expect("a group has had rows");
        // Its memory is freed now, because `Finalize Aggregate` is about to need as much.
        self.taken = states.with(|states, _| states[group].take().map(|state| state.serialize()));
        Ok(self.taken.as_ref().map(Value::from))
    }

    fn clear(&mut self) {
        (self.states, self.taken) = (None, None);
        self.hashed.clear();
    }

    fn bytes(&self) -> usize {
        self.states.as_ref().map_or(0, Arena::bytes)
    }
}
