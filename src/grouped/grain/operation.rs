//! What one call does to the one of its arguments that is no constant.

use std::ops::RangeInclusive;

use pgrx::pg_sys::{self, Oid};
use sketch::bucket::{Ratio, Rounding, Step};

use super::clock::Clock;
use crate::pg::datum::time::{DAY, ORDINARY_TIMES};
use crate::pg::tree::Expr;

/// A time counts as its microseconds from the year 2000, a `date` as its days, and an `interval` as its microseconds.
pub type Chain = Vec<Step<Clock>>;

/// The rounding of a `double precision`. That of a `numeric` quotient is no worse.
pub const INEXACT: Step<Clock> = Step::Inexact { bits: 53 };

pub struct Operation<'q> {
    pub operand: Expr<'q>,
    pub outcome: Outcome,
}

pub enum Outcome {
    /// The steps give the call's result.
    Value(Chain),
    /// The result is not followed any further. It stays the same while each of these does.
    FunctionOf(Vec<Chain>, Coarseness),
}

/// What is known of a result for estimates, beyond the steps that it is a function of.
#[derive(Clone, Copy)]
pub struct Coarseness {
    /// For about so many results of those steps, it stays the same: a decade is ten years.
    pub units: f64,
    pub most_values: f64,
}

impl Coarseness {
    pub const PLAIN: Self = Self::of(1.0);

    pub const fn of(units: f64) -> Self {
        Self { units, most_values: f64::INFINITY }
    }
}

impl<'q> Operation<'q> {
    pub fn giving(operand: Expr<'q>, steps: impl IntoIterator<Item = Step<Clock>>) -> Self {
        Self { operand, outcome: Outcome::Value(steps.into_iter().collect()) }
    }
}

pub fn add(term: i64) -> Step<Clock> {
    Step::Add(Ratio::whole(term))
}

pub fn multiply(factor: i64) -> Step<Clock> {
    Step::Multiply(Ratio::whole(factor))
}

/// How many whole units of this length lie between 0 and the number.
pub fn count_of(length: i64) -> Chain {
    vec![Step::Divide(Ratio::whole(length)), Step::ToInteger(Rounding::Down)]
}

pub fn base_type(expr: Expr<'_>) -> Oid {
    expr.value_type().base().oid
}

/// The values of a type that can be computed with no fear of an overflow. `None` for one that is no whole number.
pub fn ordinary_values(of_type: Oid) -> Option<RangeInclusive<i64>> {
    let (first, last) = (ORDINARY_TIMES.start, ORDINARY_TIMES.end - 1);
    match of_type {
        pg_sys::INT2OID => Some(i16::MIN.into()..=i16::MAX.into()),
        pg_sys::INT4OID => Some(i32::MIN.into()..=i32::MAX.into()),
        pg_sys::INT8OID => Some(i64::MIN..=i64::MAX),
        pg_sys::DATEOID => Some(first / DAY..=last / DAY),
        pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID | pg_sys::INTERVALOID => Some(first..=last),
        _ => None,
    }
}
