//! A group's keys and terms, as the row that a `Partial Aggregate` would give.

use pgrx::pg_sys::{self, Oid};
use sketch::hll::{Accumulator, Header, HllRef, Shape, Sparsity};
use sketch::memory::Global;
use sketch::{cms, theta};

use super::measures::header_of;
use super::question::Wanted;
use crate::error::Result;
use crate::grouped::{Aggregate, Finish, Merge};
use crate::pg::call::partial;
use crate::pg::datum::ColumnType;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::Tuplestore;
use crate::pg::{MemoryContext, Value, Varlena};

/// How one column is made. Each number is the position of a key or of a term.
enum Recipe {
    Key(usize),
    /// The state is the result.
    Term(usize),
    Sum {
        sum: usize,
        count: Option<usize>,
        state: Oid,
        argument: Oid,
    },
    /// The shape is the wanted one, where the term's may be more precise.
    Hll {
        sketch: usize,
        count: Option<usize>,
        shape: Option<Shape>,
    },
    Theta(usize),
    Cms(usize),
}

pub struct PartialRows {
    recipes: Vec<Recipe>,
    pub rows: Tuplestore,
}

impl PartialRows {
    /// They must be closed.
    pub fn new<'a>(memory: MemoryContext<'a>, wanted: &Wanted<'a>, types: &[ColumnType]) -> Self {
        let (mut keys, mut aggregates) = (0.., wanted.aggregates.iter().zip(&wanted.terms.finishes));
        let recipe = |&is_aggregate: &bool| match is_aggregate.then(|| aggregates.next()).flatten() {
            Some((aggregate, &finish)) => Recipe::of(memory, wanted, aggregate, finish),
            None => Recipe::Key(keys.next().expect("the range has no end")),
        };
        Self { recipes: wanted.are_aggregates.iter().map(recipe).collect(), rows: Tuplestore::spilling(types) }
    }

    pub fn push(&mut self, keys: &[Option<Value<'_>>], terms: &[Option<Value<'_>>]) -> Result<()> {
        scoped(|memory| {
            let mut row = Vec::new();
            for (recipe, of_type) in self.recipes.iter().zip(self.rows.types()) {
                row.push(recipe.make(memory, keys, terms)?.map(|value| value.stored_as(of_type.layout())));
            }
            self.rows.push(row);
            Ok(())
        })
    }
}

impl Recipe {
    fn of<'a>(memory: MemoryContext<'a>, wanted: &Wanted<'a>, aggregate: &Aggregate<'a>, finish: Finish) -> Self {
        let (term, terms) = (finish.terms()[0], &wanted.terms);
        // A `sum` and an `avg` of the same values may share one state, which must then have their number.
        let count = terms.finishes.iter().find_map(|&other| match other {
            Finish::NumericAverage { sum, count } | Finish::FloatAverage { sum, count } => {
                (sum == term).then_some(count)
            }
            Finish::Estimate { sketch, count } => (sketch == term).then_some(count),
            Finish::Term(_) | Finish::Intersection(_) => None,
        });
        match terms.all[term].merge {
            Merge::Sum => {
                let argument = aggregate.call.arguments[0].column_type().base().oid;
                Self::Sum { sum: term, count, state: aggregate.call.state_type, argument }
            }
            Merge::HllUnion | Merge::HllFoldingUnion => {
                let header = header_of(memory, &Aggregate::of(terms.all[term].expr).expect("a term is one"));
                Self::Hll { sketch: term, count, shape: header.map(|header| header.shape) }
            }
            Merge::ThetaUnion => Self::Theta(term),
            Merge::CmsUnion => Self::Cms(term),
            _ => {
                assert!(aggregate.call.state_type != pg_sys::INTERNALOID, "the aggregate has a state of its own");
                Self::Term(term)
            }
        }
    }

    /// NULL is the state of no rows.
    fn make<'v>(
        &self,
        memory: MemoryContext<'v>,
        keys: &[Option<Value<'v>>],
        terms: &[Option<Value<'v>>],
    ) -> Result<Option<Value<'v>>> {
        let number = |count: Option<usize>| count.and_then(|count| terms[count]).map(|count| count.signed(0));
        let of_sketch = |term: usize, serialize: &dyn Fn(&[u8]) -> Result<Varlena>| {
            let state = terms[term].map(|sketch| sketch.with_bytes(serialize)).transpose()?;
            Ok(state.map(|state| Value::from(&state).copy_to(memory)))
        };
        match *self {
            Self::Key(key) => Ok(keys[key]),
            Self::Term(term) => Ok(terms[term]),
            Self::Sum { sum, count, state, argument } => {
                Ok(terms[sum].map(|sum| partial::of_sum(memory, state, argument, sum, number(count).unwrap_or(1))))
            }
            Self::Hll { sketch, count, shape } => of_sketch(sketch, &|bytes| {
                let sketch = HllRef::parse(bytes)?;
                let header = Header { shape: shape.unwrap_or(sketch.header().shape), ..sketch.header() };
                Ok(Accumulator::of_sketch(sketch, header, number(count).unwrap_or(0) as u64, Global)
                    .serialize_as(Sparsity::Auto)?)
            }),
            Self::Theta(term) => of_sketch(term, &|bytes| {
                let sketch = theta::ThetaRef::parse(bytes)?;
                let mut state = theta::Sketch::new(sketch.header(), Global);
                state.absorb(sketch)?;
                Ok(state.serialize())
            }),
            Self::Cms(term) => {
                of_sketch(term, &|bytes| Ok(cms::Sketch::load(cms::CmsRef::parse(bytes)?, Global).serialize()))
            }
        }
    }
}
