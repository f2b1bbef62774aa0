//! `hll_add_agg` and `approx_count_distinct`, where their parameters are constants.

use pgrx::pg_sys::Oid;
use sketch::hll::{Family, Gatherer, Header};
use sketch::memory;

use super::aggregator::{Aggregator, Feed};
use super::hashing::{Hashed, Hashing};
use crate::error::Result;
use crate::grouped::AggregateKind;
use crate::hll::inputs::{self, Parameter, ParameterType};
use crate::pg::catalog::{self, Support};
use crate::pg::datum::RawForm;
use crate::pg::ffi::memory::Arena;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::tree::{AggregateCall, Expr};
use crate::pg::{MemoryContext, Resident, Value, ValueType, Varlena};
use crate::value::Hasher;

/// Groups are numbered as they appear, and so many neighbours fit in the processor's cache.
const NEAR_GROUPS: u32 = 32;

/// A state for each group, which is `None` until a row passes the aggregate's filter.
enum Sketches {}

impl Resident for Sketches {
    type In<'m> = memory::Vec<Option<Gatherer<MemoryContext<'m>>>, MemoryContext<'m>>;
}

pub struct AddValues<'q> {
    input: Expr<'q>,
    hashed: Hashed,
    /// The `hll_hash_` call that `hashed` stands in for.
    inlined: Option<Expr<'q>>,
    header: Header,
    /// Those of a sketch of hashes, which takes the rest from the settings in force when its state is made.
    hash_parameters: Option<Vec<i64>>,
    limit: usize,
    states: Option<Arena<Sketches>>,
    /// The last state that was handed on.
    taken: Option<Varlena>,
}

impl<'q> AddValues<'q> {
    /// `None` for a call that may fail or warn.
    pub fn of(call: &AggregateCall<'q>, kind: AggregateKind) -> Option<Self> {
        // A user's aggregate may hand our state on in another form.
        if catalog::library_symbol(Support::of(call.function).serialize)? != "hll_serialize" {
            return None;
        }
        let (&value, parameters) = call.arguments.split_first()?;
        let of_values = |header| {
            let (header, hasher) = hasher(header, value, call.collation)?;
            Some(Self::new(value, Hashing::Value(hasher), header))
        };
        match kind {
            AggregateKind::HllAddValues => {
                let parameters: Option<Vec<_>> = parameters.iter().map(|&expr| parameter(expr)).collect();
                of_values(inputs::value_parameters(&parameters?).ok()?)
            }
            AggregateKind::ApproxCountDistinct => {
                let error = parameters.first().map_or(Some(None), |error| error.constant().map(Some))?;
                of_values(inputs::count_parameters(error.map(|error| f64::from_bits(error.word()))).ok()?)
            }
            AggregateKind::HllAddHashes => {
                let numbers: Vec<i64> = parameters.iter().map(|number| number.integer()).collect::<Option<_>>()?;
                let header = inputs::hash_header(numbers.iter().copied()).ok()?;
                let (hashing, input, inlined) = match Hashing::of_call(value) {
                    Some((hashing, input)) => (hashing, input, Some(value)),
                    None => (Hashing::Hashed, value, None),
                };
                Some(Self { inlined, hash_parameters: Some(numbers), ..Self::new(input, hashing, header) })
            }
            _ => None,
        }
    }

    fn new(input: Expr<'q>, hashing: Hashing, header: Header) -> Self {
        Self {
            input,
            hashed: Hashed::new(hashing),
            inlined: None,
            header,
            hash_parameters: None,
            limit: 0,
            states: None,
            taken: None,
        }
    }
}

impl<'q> Aggregator<'q> for AddValues<'q> {
    fn inputs(&self) -> Vec<Expr<'q>> {
        vec![self.input]
    }

    fn group_bytes(&self, rows: f64) -> f64 {
        // A hash takes 16 bytes in a table that is half full, and a register 1.
        size_of::<Gatherer<MemoryContext<'_>>>() as f64 + (16.0 * rows).min(self.header.shape.log2m.registers() as f64)
    }

    fn group_cost(&self) -> f64 {
        10.0
    }

    fn part_cost(&self, rows: f64) -> f64 {
        // A small part keeps its hashes, and each is added twice more. A large one is packed in bulk.
        4.0 * if rows <= self.header.shape.explicit_limit() as f64 { rows } else { rows.min(100.0) }
    }

    fn row_cost(&self) -> f64 {
        1.0
    }

    fn reads_settings(&self) -> bool {
        self.hash_parameters.is_some()
    }

    fn begin(&mut self, node: ScanState<'q>, limit: usize) {
        self.inlined.into_iter().for_each(|call| node.authorize(call));
        self.limit = limit;
    }

    fn add(&mut self, feed: &Feed<'_>) -> Result<()> {
        if let Some(parameters) = &self.hash_parameters {
            self.header = inputs::hash_header(parameters.iter().copied())?;
        }
        let all_hashed = self.hashed.fill(feed, |row| feed.group(row))?;
        let (header, Hashed { hashes, labels: groups, .. }) = (self.header, &self.hashed);
        let states = self.states.get_or_insert_with(|| Arena::new(self.limit, |memory| memory::Vec::new_in(memory)));
        states.with(|states, memory| {
            let new = || Gatherer::new(header, memory);
            memory::reserve(states, feed.found.groups - states.len());
            states.resize_with(feed.found.groups, || None);
            let Some(each) = feed.found.each else {
                if feed.rows > 0 {
                    states[feed.found.only].get_or_insert_with(new).add_all(hashes, memory);
                }
                return;
            };
            if !all_hashed {
                // A row without a value makes an empty sketch.
                each.iter().for_each(|&group| _ = states[group as usize].get_or_insert_with(new));
            }
            let additions = if all_hashed { each } else { groups }.iter().map(|&group| group as usize).zip(hashes);
            let (lowest, highest) =
                each.iter().fold((u32::MAX, 0), |(low, high), &group| (low.min(group), high.max(group)));
            // Where the states are too many for the cache, these reads overlap their misses, as adding cannot.
            if highest.saturating_sub(lowest) > NEAR_GROUPS {
                let known = additions.clone().filter_map(|(group, &hash)| Some(states[group].as_ref()?.touch(hash)));
                std::hint::black_box(known.fold(0, |sum, word| sum ^ word));
            }
            additions.for_each(|(group, &hash)| states[group].get_or_insert_with(new).add(hash, memory));
        });
        Ok(())
    }

    fn take(&mut self, group: usize) -> Result<Option<Value<'_>>> {
        let states = self.states.as_mut().expect("a group has had rows");
        // Its memory is freed now, because `Finalize Aggregate` is about to need as much.
        let bytes = states.with(|states, memory| states[group].take().map(|state| state.serialize::<Varlena>(memory)));
        self.taken = bytes.transpose()?;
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

/// The header with its kind of key, and its hasher, if that takes every value of the type.
fn hasher(mut header: Header, value: Expr<'_>, collation: Oid) -> Option<(Header, Hasher)> {
    let value_type = ValueType { collation, ..value.value_type() };
    let never_fails = match header.family {
        Family::Murmur3 => RawForm::without_fail(value_type).is_some(),
        _ => Hasher::supports_results(value, collation),
    };
    let hasher = never_fails.then(|| Hasher::new(value_type, header.family).ok())??;
    header.kind = hasher.kind();
    Some((header, hasher))
}

fn parameter(expr: Expr<'_>) -> Option<Parameter<'_>> {
    ParameterType::of(expr.value_type()).ok()?.read_in_place(expr.constant()?)
}
