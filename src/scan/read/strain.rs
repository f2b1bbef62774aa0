//! Notices when a sum could overflow, so that its error keeps its place among the others.
//!
//! A batch's expressions are all evaluated before its rows are added up. While the magnitudes of all values so far
//! fit in their type together, no group's sum can fail. From then on, each row ends a batch.

use std::ops::Range;

use pgrx::pg_sys;

use super::place::Place;
use crate::pg::catalog::MONEYOID;
use crate::pg::datum::Values;
use crate::pg::{Value, ValueType};

/// The types whose built-in aggregates can overflow.
#[derive(Clone, Copy)]
pub enum Summand {
    Float4,
    Float8,
    Money,
    Interval,
}

impl Summand {
    pub fn of(value_type: ValueType) -> Option<Self> {
        Some(match value_type.base().oid {
            pg_sys::FLOAT4OID => Self::Float4,
            pg_sys::FLOAT8OID => Self::Float8,
            pg_sys::INTERVALOID => Self::Interval,
            MONEYOID => Self::Money,
            _ => return None,
        })
    }

    /// The share of what is safe that a value takes.
    #[inline]
    fn load(self, value: Value<'_>) -> f64 {
        // A variance squares them. Infinity and NaN raise no error.
        let float = |number: f64| if number.is_finite() { number.abs() / 1e30 } else { 0.0 };
        let integer = |number: i64, bits: u32| number.unsigned_abs() as f64 / (1u64 << (bits - 2)) as f64;
        match self {
            Self::Float4 => float(f32::from_bits(value.word() as u32).into()),
            Self::Float8 => float(f64::from_bits(value.word())),
            Self::Money => integer(value.word() as i64, 64),
            Self::Interval => {
                let fields = u128::from_le_bytes(*value.fixed());
                integer(fields as i64, 64)
                    + integer(((fields >> 64) as i32).into(), 32)
                    + integer(((fields >> 96) as i32).into(), 32)
            }
        }
    }
}

#[derive(Default)]
pub struct Strain {
    pub watched: Vec<(Place, Summand)>,
    pub total: f64,
}

impl Strain {
    /// Adds the values that a row has for some of the watched sums. Gives whether it must end its batch.
    #[inline(always)]
    pub fn add<'a>(&mut self, sums: Range<usize>, value_at: impl Fn(Place) -> Option<Value<'a>>) -> bool {
        for &(place, summand) in &self.watched[sums] {
            self.total += value_at(place).map_or(0.0, |value| summand.load(value));
        }
        self.total >= 1.0
    }
}

/// The same for whole batches, where no sum may fail at all.
#[derive(Default)]
pub struct BatchStrain {
    /// By their places in a batch.
    pub watched: Vec<(usize, Summand)>,
    pub total: f64,
}

impl BatchStrain {
    /// Gives whether a sum might overflow if it took any of these rows.
    pub fn add(&mut self, columns: &[Values<'_>]) -> bool {
        for &(column, summand) in &self.watched {
            self.total += columns[column].iter().flatten().map(|value| summand.load(value)).sum::<f64>();
        }
        self.total >= 1.0
    }
}
