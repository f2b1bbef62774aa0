//! Cardinalities, of stored sketches and of aggregates' states.
//!
//! A catalog from postgresql-hll names the symbols `hll_cardinality` and `hll_*_card_unpacked`, and its indexes
//! may hold their results. So those symbols answer as they always did, and the current catalog names others.

use sketch::hll::{Error, HllRef};

use super::aggregates::HllState;
use crate::pg::sql_function;

type Estimate<T> = Result<Option<T>, Error>;

/// The estimate as a whole number. There cannot be more distinct values than `values`.
pub fn whole(estimate: f64, values: u64) -> i64 {
    (estimate.round() as u64).min(values).min(i64::MAX as u64) as i64
}

fn count(sketch: HllRef<'_>, values: u64) -> Estimate<i64> {
    Ok(sketch.estimate()?.map(|estimate| whole(estimate, values)))
}

fn of_state<T>(state: HllState<'_>, estimator: fn(HllRef<'_>) -> Estimate<f64>, round: fn(f64) -> T) -> Estimate<T> {
    Ok(state.read(|state| estimator(state.sketch())).transpose()?.flatten().map(round))
}

fn current(sketch: HllRef<'_>) -> Estimate<f64> {
    sketch.estimate()
}

fn legacy(sketch: HllRef<'_>) -> Estimate<f64> {
    sketch.legacy_estimate()
}

/// postgresql-hll turns NaN into the lowest `bigint`.
fn legacy_bigint(number: f64) -> i64 {
    if number.is_finite() { number as i64 } else { i64::MIN }
}

sql_function! {
    /// `hll_cardinality(hll)` and `#hll`.
    fn hll_estimate(sketch: HllRef<'_>) -> Estimate<f64> {
        sketch.estimate()
    }

    fn hll_cardinality_classic(sketch: HllRef<'_>) -> Estimate<f64> {
        sketch.classic_estimate()
    }

    /// `hll_count(hll)`: NULL is the empty set.
    fn hll_count(sketch: Option<HllRef<'_>>) -> Estimate<i64> {
        sketch.map_or(Ok(Some(0)), |sketch| count(sketch, u64::MAX))
    }

    /// The final function of `approx_count_distinct`.
    fn hll_count_unpacked(state: HllState<'_>) -> Estimate<i64> {
        state.read(|state| count(state.sketch(), state.values())).unwrap_or(Ok(Some(0)))
    }

    fn hll_estimate_unpacked(state: HllState<'_>) -> Estimate<f64> {
        of_state(state, current, |estimate| estimate)
    }

    fn hll_floor_estimate_unpacked(state: HllState<'_>) -> Estimate<i64> {
        of_state(state, current, |estimate| estimate.floor() as i64)
    }

    fn hll_ceil_estimate_unpacked(state: HllState<'_>) -> Estimate<i64> {
        of_state(state, current, |estimate| estimate.ceil() as i64)
    }

    fn hll_cardinality(sketch: HllRef<'_>) -> Estimate<f64> {
        sketch.legacy_estimate()
    }

    fn hll_card_unpacked(state: HllState<'_>) -> Estimate<f64> {
        of_state(state, legacy, |estimate| estimate)
    }

    fn hll_floor_card_unpacked(state: HllState<'_>) -> Estimate<i64> {
        of_state(state, legacy, |estimate| legacy_bigint(estimate.floor()))
    }

    fn hll_ceil_card_unpacked(state: HllState<'_>) -> Estimate<i64> {
        of_state(state, legacy, |estimate| legacy_bigint(estimate.ceil()))
    }
}
