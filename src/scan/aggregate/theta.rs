//! `theta_add_agg`, where its parameters are constants.

use sketch::memory;
use sketch::theta::{Header, Member, Sketch, Weight};

use super::aggregator::{Aggregator, Feed, Hazard};
use super::hashing::{Hashed, Hashing};
use crate::error::Result;
use crate::pg::catalog::{self, Support};
use crate::pg::ffi::memory::Arena;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::tree::{AggregateCall, Expr};
use crate::pg::{MemoryContext, Resident, Value, ValueType, Varlena};
use crate::theta::input::{self, DEFAULTS};
use crate::value::Hasher;

/// A state for each group, which is `None` until a row passes the aggregate's filter.
enum Samples {}

impl Resident for Samples {
    type In<'m> = memory::Vec<Option<Sketch<MemoryContext<'m>>>, MemoryContext<'m>>;
}

#[derive(Clone, Copy)]
enum Weighing<'q> {
    Constant(Weight),
    /// Its values may be NULL, or negative.
    ByRow(Expr<'q>),
}

pub struct AddMembers<'q> {
    input: Expr<'q>,
    hashed: Hashed,
    header: Header,
    weight: Weighing<'q>,
    limit: usize,
    states: Option<Arena<Samples>>,
    /// The last state that was handed on.
    taken: Option<Varlena>,
}

impl<'q> AddMembers<'q> {
    /// `None` for a call whose parameters or values may fail.
    pub fn of(call: &AggregateCall<'q>) -> Option<Self> {
        // A user's aggregate may hand our state on in another form.
        if catalog::library_symbol(Support::of(call.function).serialize)? != "theta_serialize" {
            return None;
        }
        let (&input, rest) = call.arguments.split_first()?;
        let weight = rest.first().map_or(Weighing::Constant(Weight::ONE), |&expr| {
            expr.integer().and_then(|weight| Weight::new(weight).ok()).map_or(Weighing::ByRow(expr), Weighing::Constant)
        });
        let log2k = rest.get(1).map_or(Some(DEFAULTS.0), |log2k| log2k.integer())?;
        let hash = rest.get(2).map_or(Some(DEFAULTS.1), |hash| hash.constant()?.bytes_in_place())?;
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
        match self.weight {
            Weighing::Constant(_) => vec![self.input],
            Weighing::ByRow(weight) => vec![self.input, weight],
        }
    }

    fn group_bytes(&self, rows: f64) -> f64 {
        // There are up to 2k members, each with two slots of 4 bytes in the index.
        let members = rows.min(2.0 * self.header.log2k.k() as f64);
        size_of::<Sketch<MemoryContext<'_>>>() as f64 + (size_of::<Member>() + 8) as f64 * members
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

    /// A tally that is too large fails only in the result.
    fn hazard(&self) -> Hazard {
        if matches!(self.weight, Weighing::ByRow(_)) { Hazard::Anytime } else { Hazard::Never }
    }

    fn begin(&mut self, _: ScanState<'q>, limit: usize) {
        self.limit = limit;
    }

    fn add(&mut self, feed: &Feed<'_>) -> Result<()> {
        let weigh = |row| match self.weight {
            Weighing::Constant(weight) => Ok(Some(weight)),
            Weighing::ByRow(_) => feed.inputs[1].get(row).map(|weight| Weight::new(weight.signed(0))).transpose(),
        };
        let all_hashed = self.hashed.fill(feed, |row| row)?;
        let (header, Hashed { hashes, labels: rows, .. }) = (self.header, &self.hashed);
        let states = self.states.get_or_insert_with(|| Arena::new(self.limit, |memory| memory::Vec::new_in(memory)));
        states.with(|states, memory| {
            let new = || Sketch::new(header, memory);
            memory::reserve(states, feed.found.groups - states.len());
            states.resize_with(feed.found.groups, || None);
            if let (None, Weighing::Constant(weight), 1..) = (feed.found.each, self.weight, feed.rows) {
                let state = states[feed.found.only].get_or_insert_with(new);
                hashes.iter().for_each(|&hash| state.add(hash, weight));
                return Ok(());
            }
            // A row without a value makes an empty sketch, and has its weight checked.
            for row in 0..if all_hashed { 0 } else { feed.rows } {
                states[feed.group(row)].get_or_insert_with(new);
                weigh(row)?;
            }
            for (place, &hash) in hashes.iter().enumerate() {
                let row = if all_hashed { place } else { rows[place] as usize };
                let state = states[feed.group(row)].get_or_insert_with(new);
                weigh(row)?.into_iter().for_each(|weight| state.add(hash, weight));
            }
            Ok(())
        })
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
