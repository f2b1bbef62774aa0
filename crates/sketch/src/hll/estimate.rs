//! The cardinality estimator of Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog sketches"
//! (2017). It needs only a histogram of the registers, and has no bias table and no switch point.

use std::f64::consts::LN_2;

use super::{Contents, Error, HllRef, Log2m, RegistersRef, Result, Shape};
use crate::simd::Counts;

/// How many registers hold each value.
#[derive(Clone, Debug)]
pub struct Histogram {
    /// Index q + 1 counts the saturated registers: those above q, which say only "at least this much".
    counts: [u32; 62],
    q: usize,
    log2m: Log2m,
}

impl Histogram {
    /// From the number of registers at each value, which sum to 2^log2m.
    #[inline]
    pub fn new(shape: Shape, by_value: &Counts) -> Result<Self> {
        let log2m = shape.log2m;
        if log2m < Log2m::MIN {
            return Err(Error::TooFewRegisters(log2m));
        }
        let q = Self::highest_exact_rank(shape);
        let mut counts = [0; 62];
        counts[..=q].copy_from_slice(&by_value[..=q]);
        counts[q + 1] = log2m.registers() as u32 - counts.iter().sum::<u32>();
        Ok(Self { counts, q, log2m })
    }

    pub fn of(shape: Shape, registers: RegistersRef<'_>) -> Result<Self> {
        Self::new(shape, &registers.counts())
    }

    /// The paper's q: the highest rank that neither the hash's length nor the register's width cuts off.
    pub fn highest_exact_rank(shape: Shape) -> usize {
        (64 - shape.log2m.get()).min(shape.regwidth.max_rank() - 1).into()
    }

    /// How many registers are not 0.
    pub fn filled(&self) -> usize {
        self.log2m.registers() - self.counts[0] as usize
    }

    /// How many registers are saturated.
    pub fn saturated(&self) -> usize {
        self.counts[self.q + 1] as usize
    }

    /// Whether every register is saturated. The estimate is then only a lower bound.
    pub fn is_saturated(&self) -> bool {
        self.saturated() == self.log2m.registers()
    }

    /// The number of distinct values. It is always finite.
    pub fn estimate(&self) -> f64 {
        let (counts, q) = (&self.counts, self.q);
        if self.is_saturated() {
            // The likelihood has no maximum. Give the highest estimate that this shape can make.
            let mut nearly = self.clone();
            nearly.counts[q + 1] -= 1;
            nearly.counts[q] += 1;
            return nearly.estimate();
        }
        let m = self.log2m.registers() as f64;
        let saturated = m * tau(1.0 - f64::from(counts[q + 1]) / m);
        // Until a register adds to it, the sum stays 0. Each step waits for the last, so skipping those is worth it.
        let top = if saturated == 0.0 { counts[..=q].iter().rposition(|&count| count > 0).unwrap_or(0) } else { q };
        let exact = counts[1..=top].iter().rev().fold(saturated, |z, &count| 0.5 * (z + f64::from(count)));
        let z = exact + m * sigma(f64::from(counts[0]) / m);
        // The last factor removes the first-order bias of few registers.
        let estimate = m * m / (2.0 * LN_2 * z) / (1.0 + (3.0 * LN_2 - 1.0) / m);
        if self.log2m.get() < RIPPLE_LOG2M || estimate == 0.0 { estimate } else { estimate * xi(estimate / m) }
    }
}

/// From this precision on, the ripple of [`xi`] would be a bias of more than 0.15 standard errors.
const RIPPLE_LOG2M: u8 = 28;

/// ξ(load) = ln 2 · Σ(all k) y·e^−y, where y = load·2^k. The paper takes it for 1, which it is to within 10^−5.
#[cold]
fn xi(load: f64) -> f64 {
    // It repeats with each doubling of the load, and the terms left out are below 2^−40.
    let load = load.log2().fract().exp2();
    LN_2 * (-42..=6).map(|k| load * 2f64.powi(k)).map(|y| y * (-y).exp()).sum::<f64>()
}

/// σ(x) = x + Σ(k ≥ 1) x^(2^k) · 2^(k−1), which stands in for the registers that are still 0.
fn sigma(mut x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut sum, mut weight) = (x, 1.0);
    loop {
        x *= x;
        let next = sum + x * weight;
        if next == sum {
            return sum;
        }
        (sum, weight) = (next, 2.0 * weight);
    }
}

/// τ(x) = (1 − x − Σ(k ≥ 1) (1 − x^(2^−k))² · 2^−k) / 3, which stands in for the saturated registers.
fn tau(mut x: f64) -> f64 {
    let (mut sum, mut weight) = (1.0 - x, 0.5);
    loop {
        x = x.sqrt();
        let next = sum - (1.0 - x) * (1.0 - x) * weight;
        if next == sum {
            return sum / 3.0;
        }
        (sum, weight) = (next, 0.5 * weight);
    }
}

impl HllRef<'_> {
    /// The number of distinct values: exact while the sketch keeps its hashes, and `None` if it is undefined.
    pub fn estimate(self) -> Result<Option<f64>> {
        self.estimate_by(|registers| Ok(Histogram::of(self.header.shape, registers)?.estimate()))
    }

    #[inline]
    pub(super) fn estimate_by(self, estimator: impl FnOnce(RegistersRef<'_>) -> Result<f64>) -> Result<Option<f64>> {
        Ok(match self.contents {
            Contents::Undefined => None,
            Contents::Empty => Some(0.0),
            Contents::Hashes(hashes) => Some(hashes.count() as f64),
            Contents::Registers(registers) => Some(estimator(registers)?),
        })
    }
}
