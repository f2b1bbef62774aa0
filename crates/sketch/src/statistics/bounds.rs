//! Confidence intervals for a cardinality.

use std::f64::consts::SQRT_2;

use statrs::function::erf::erf_inv;

use super::collisions::Collisions;
use crate::hll::{Contents, Error, HashesRef, Histogram, HllRef, Result, Shape};

/// The share of the allowed misses that either end of a small count's interval may take. Its ends are whole numbers,
/// and most take much less than they may: at one half, the interval would be wider than its confidence asks.
const SHARE_OF_AN_END: f64 = 0.7;

/// How often an interval is to hold the true count.
#[derive(Clone, Copy, Debug)]
pub struct Confidence {
    /// The interval's reach to each side, in standard errors.
    pub(super) z: f64,
    /// How often it may miss.
    pub(super) miss: f64,
}

impl Confidence {
    pub fn new(level: f64) -> Result<Self> {
        if level > 0.0 && level < 1.0 {
            return Ok(Self { z: SQRT_2 * erf_inv(level), miss: 1.0 - level });
        }
        Err(Error::parameter("confidence", "above 0 and below 1", format_args!("{level:?}")))
    }
}

/// A rounded estimate, and an interval that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    pub estimate: i64,
    pub lower: i64,
    /// [`i64::MAX`] where saturated registers leave the count with no upper limit.
    pub upper: i64,
}

impl Bounds {
    pub fn exact(count: i64) -> Self {
        Self { estimate: count, lower: count, upper: count }
    }

    /// The bounds of a sketch, or `None` if it is undefined.
    pub fn of(sketch: HllRef<'_>, confidence: Confidence) -> Result<Option<Self>> {
        let shape = sketch.header().shape;
        Ok(match sketch.contents() {
            Contents::Undefined => None,
            Contents::Empty => Some(Self::exact(0)),
            Contents::Hashes(hashes) => Some(Self::of_hashes(hashes, confidence)),
            Contents::Registers(registers) => Some(Self::around(&Histogram::of(shape, registers)?, shape, confidence)),
        })
    }

    /// Short hashes are never too many, but two values may share one.
    pub(super) fn of_hashes(hashes: HashesRef<'_>, confidence: Confidence) -> Self {
        let exact = Self::exact(hashes.count() as i64);
        let Some(shortening) = hashes.shortening() else { return exact };
        // Only another writer's sketch, of millions of hashes, has too many collisions for this.
        let collisions = Collisions::after(hashes.count(), shortening.odds());
        Self { upper: collisions.map_or(i64::MAX, |most| exact.upper + most.quantile(1.0 - confidence.miss)), ..exact }
    }

    /// The bounds of registers that have this shape.
    pub fn around(histogram: &Histogram, shape: Shape, confidence: Confidence) -> Self {
        let normal = Self::normal(histogram, shape, confidence.z);
        let (filled, m) = (histogram.filled(), shape.log2m.registers());
        // The count is at least the values that set these registers, and short of those that would set another.
        let Some((fewest, most)) =
            filled.checked_sub(1).and_then(|f| Collisions::after(f, m).zip(Collisions::after(filled, m)))
        else {
            return normal;
        };
        let miss = SHARE_OF_AN_END * confidence.miss;
        Self {
            lower: normal.lower.min(filled as i64 + fewest.quantile(miss)),
            upper: normal.upper.max(filled as i64 + most.quantile(1.0 - miss)),
            ..normal
        }
    }

    /// Unless a count is small, the logarithm of its estimate is close to normal. This interval is symmetric in it.
    fn normal(histogram: &Histogram, shape: Shape, z: f64) -> Self {
        let whole = |count: f64| count.round() as i64;
        let count = histogram.estimate();
        let factor = (z * relative_error(count, shape)).exp();
        // A rare count u is known to ±z·√u. If that reaches 0, the sketch cannot be told from a saturated one.
        let unsaturated = shape.log2m.registers() - histogram.saturated();
        let unbounded = unsaturated < histogram.saturated() && unsaturated as f64 <= z * z;
        let estimate = whole(count);
        Self {
            estimate,
            // Each register that is set took a value of its own. Rounding both ends to the nearest would widen a
            // small count's interval, and a 95% one would cover over 97% near 6√m.
            lower: whole((count / factor).ceil()).max(histogram.filled() as i64).min(estimate),
            upper: if unbounded { i64::MAX } else { whole(count * factor) },
        }
    }
}

/// The relative standard error of an estimate of `count`.
fn relative_error(count: f64, shape: Shape) -> f64 {
    let m = shape.log2m.registers() as f64;
    // A fit to simulations, from linear counting's 0.5/m to HyperLogLog's 1.04²/m.
    let fitted = (1.08 - 0.58 * (-count / (5.0 * m)).exp()) / m;
    let q = Histogram::highest_exact_rank(shape);
    let highest_load = count / m / (1u64 << q) as f64;
    if highest_load < 0.125 {
        return fitted.sqrt();
    }
    // As registers saturate, the Cramér–Rao bound overtakes the fit. It is for a Poisson count, whose own
    // variance of 1/count is no part of the error.
    fitted.max(1.0 / (m * information(highest_load, q)) - 1.0 / count).sqrt()
}

/// One register's Fisher information on the logarithm of the count: Σ P′(k)² / P(k).
///
/// A register is at most k with probability exp(−load), where the load count / (m·2^k) is the number of values
/// expected above k. `highest_load` is that of rank q.
fn information(highest_load: f64, q: usize) -> f64 {
    let loads = (0..=q).rev().map(|below| highest_load * (1u64 << below) as f64);
    let at_most = loads.map(|load| ((-load).exp(), -load * (-load).exp())).chain([(1.0, 0.0)]);
    let (mut sum, mut previous) = (0.0, (0.0, 0.0));
    for (cumulative, slope) in at_most {
        if cumulative > previous.0 {
            sum += (slope - previous.1).powi(2) / (cumulative - previous.0);
        }
        previous = (cumulative, slope);
    }
    sum
}
