//! The joint maximum-likelihood estimate of two sets, from Otmar Ertl, "New cardinality estimation algorithms for
//! HyperLogLog sketches" (2017).
//!
//! Values arrive at three Poisson rates: a for the left set only, b for the right only, and x for both. With
//! F(λ, k) = exp(−λ / (m·2^k)) up to q and 1 above, a pair of registers has
//! P(K₁ ≤ k₁, K₂ ≤ k₂) = F(a, k₁)·F(b, k₂)·F(x, min(k₁, k₂)).

use std::array::from_fn;

use super::comparison::Comparison;
use crate::hll::{Histogram, Registers, Shape};

/// A number for each of a, b and x.
pub type Rates = [f64; 3];
type Matrix = [Rates; 3];

const MAX_STEPS: usize = 50;
const MAX_HALVINGS: usize = 12;
/// The most that one step changes the logarithm of a rate.
const MAX_STRIDE: f64 = 2.0;
/// Twice the gain in log-likelihood that a step must promise. Less is under a thousandth of a standard error.
const TOLERANCE: f64 = 1e-6;

pub struct Likelihood {
    registers: Comparison,
    q: usize,
    m: f64,
}

impl Likelihood {
    /// Compares registers of one shape. The cost follows how many are set.
    pub fn new(shape: Shape, left: &Registers, right: &Registers) -> Self {
        let q = Histogram::highest_exact_rank(shape);
        Self { registers: Comparison::of(left, right, q as u8 + 1), q, m: shape.log2m.registers() as f64 }
    }

    /// For each side, how many of its registers are above the other's. Each is proof of a value that the other lacks.
    pub fn exceeding(&self) -> [u32; 2] {
        self.registers.sides.map(|side| side.higher.iter().sum())
    }

    /// The likeliest rates, from a start at which all are positive. Rounding does not depend on which set is left.
    pub fn maximize(mut self, [a, b, x]: Rates) -> Rates {
        if self.registers.sides[0] <= self.registers.sides[1] {
            return self.likeliest([a, b, x]);
        }
        self.registers.sides.reverse();
        let [b, a, x] = self.likeliest([b, a, x]);
        [a, b, x]
    }

    fn likeliest(&self, start: Rates) -> Rates {
        let best = self.climb(start, [0.0; 3], None);
        // A logarithm only approaches an empty overlap.
        let [a, b, x] = best.rates;
        let disjoint = [a + x, b + x, 0.0];
        if self.at(disjoint).value >= best.value - TOLERANCE { disjoint } else { best.rates }
    }

    /// Newton's method on the logarithms of the rates, each step halved until the likelihood does not fall.
    ///
    /// Each rate is credited with so many more events than were seen, and the one that is `held` does not move.
    pub fn climb(&self, start: Rates, credits: Rates, held: Option<usize>) -> Point {
        let at = |rates| self.at(rates).credited(credits);
        let mut best = at(start);
        for _ in 0..MAX_STEPS {
            let Some(step) = best.newton_step(held) else { break };
            let stride = step.iter().fold(MAX_STRIDE, |stride, part| stride.max(part.abs()));
            let better = (0..MAX_HALVINGS)
                .map(|halvings| MAX_STRIDE / stride / f64::from(1 << halvings))
                .map(|scale| at(from_fn(|i| best.rates[i] * (scale * step[i]).exp())))
                .find(|next| next.value >= best.value);
            let Some(better) = better else { break };
            best = better;
        }
        best
    }

    fn at(&self, rates: Rates) -> Point {
        let mut point = Point { rates, value: 0.0, slope: [0.0; 3], curvature: [[0.0; 3]; 3] };
        let Comparison { sides: [left, right], equal } = &self.registers;
        // The lower register of a pair bounds the shared values too. The higher was set by its own set's alone.
        let unequal = [
            (&left.lower, [1.0, 0.0, 1.0]),
            (&left.higher, [1.0, 0.0, 0.0]),
            (&right.lower, [0.0, 1.0, 1.0]),
            (&right.higher, [0.0, 1.0, 0.0]),
        ];
        for rank in 0..=self.q + 1 {
            // The chance that one value lands in a given register above this rank, and also at it.
            let chance = 1.0 / (self.m * (1u64 << rank.min(self.q)) as f64);
            for (counts, sources) in unequal.into_iter().filter(|(counts, _)| counts[rank] > 0) {
                let (count, chances) = (counts[rank].into(), sources.map(|source| source * chance));
                if rank <= self.q {
                    point.none_above(count, chances);
                }
                if rank > 0 {
                    point.one_reached(count, chances);
                }
            }
            if equal[rank] > 0 && rank <= self.q {
                point.none_above(equal[rank].into(), [chance; 3]);
            }
            if equal[rank] > 0 && rank > 0 {
                point.both_reached(equal[rank].into(), chance);
            }
        }
        point
    }
}

/// The log-likelihood at some rates, with its first derivatives by the rates and its negated second ones.
pub struct Point {
    pub rates: Rates,
    pub value: f64,
    pub slope: Rates,
    curvature: Matrix,
}

impl Point {
    /// Adds credit·ln(rate) for each rate.
    fn credited(mut self, credits: Rates) -> Self {
        for (i, (credit, rate)) in credits.into_iter().zip(self.rates).enumerate().filter(|(_, it)| it.0 > 0.0) {
            self.value += credit * rate.ln();
            self.slope[i] += credit / rate;
            self.curvature[i][i] += credit / (rate * rate);
        }
        self
    }

    /// Counts registers in which no value came above their rank: P = exp(−load).
    fn none_above(&mut self, count: f64, chances: Rates) {
        self.value -= count * dot(self.rates, chances);
        self.slope = from_fn(|i| self.slope[i] - count * chances[i]);
    }

    /// Counts registers in which some value came at their rank: P = 1 − exp(−load).
    fn one_reached(&mut self, count: f64, chances: Rates) {
        let (miss, hit) = miss_and_hit(dot(self.rates, chances));
        self.add(count, hit, chances.map(|chance| chance * miss), chances.map(|i| chances.map(|j| -i * j * miss)));
    }

    /// Counts pairs that a shared value set, or else one value from each set.
    fn both_reached(&mut self, count: f64, chance: f64) {
        let [(miss_a, hit_a), (miss_b, hit_b), (miss_x, hit_x)] = self.rates.map(|rate| miss_and_hit(rate * chance));
        let first @ [a, b, x] = [miss_a * hit_b, miss_b * hit_a, miss_a + hit_a * miss_b].map(|p| p * miss_x * chance);
        let ab = miss_a * miss_b * miss_x * chance;
        let second = [[-a, ab, -a], [ab, -b, -b], [-a, -b, -x]].map(|row| row.map(|entry| entry * chance));
        self.add(count, hit_x + miss_x * hit_a * hit_b, first, second);
    }

    /// Adds count·ln P, given P and its derivatives.
    fn add(&mut self, count: f64, probability: f64, first: Rates, second: Matrix) {
        let first = first.map(|entry| entry / probability);
        self.value += count * probability.ln();
        self.slope = from_fn(|i| self.slope[i] + count * first[i]);
        self.curvature =
            from_fn(|i| from_fn(|j| self.curvature[i][j] + count * (first[i] * first[j] - second[i][j] / probability)));
    }

    /// The change in the logarithms of the rates, or `None` at the top.
    fn newton_step(&self, held: Option<usize>) -> Option<Rates> {
        let scales: Rates = from_fn(|i| if held == Some(i) { 0.0 } else { self.rates[i] });
        let slope: Rates = from_fn(|i| scales[i] * self.slope[i]);
        // Going over to logarithms takes the slope off the diagonal. Adding its size instead keeps the step
        // uphill, and is the same at the top. The ridge is for where the likelihood is flat or not concave.
        [1e-9, 1e-3, 1e-1, 1e1]
            .into_iter()
            .find_map(|ridge| {
                let mut matrix: Matrix = from_fn(|i| from_fn(|j| scales[i] * scales[j] * self.curvature[i][j]));
                (0..3).for_each(|i| matrix[i][i] += slope[i].abs() + ridge * (matrix[i][i] + TOLERANCE));
                solve(matrix, slope)
            })
            .filter(|&step| dot(step, slope) > TOLERANCE)
    }
}

/// The chances of no value and of some, where `load` are expected. The second keeps its digits when it is tiny.
fn miss_and_hit(load: f64) -> (f64, f64) {
    let hit = -(-load).exp_m1();
    (1.0 - hit, hit)
}

fn dot(one: Rates, other: Rates) -> f64 {
    one.iter().zip(other).map(|(one, other)| one * other).sum()
}

/// Gauss–Jordan elimination of a symmetric system, or `None` unless it is positive definite.
fn solve(mut matrix: Matrix, mut vector: Rates) -> Option<Rates> {
    for i in 0..3 {
        let pivot = Some(matrix[i][i]).filter(|&pivot| pivot > 0.0)?;
        for row in (0..3).filter(|&row| row != i) {
            let factor = matrix[row][i] / pivot;
            matrix[row] = from_fn(|j| matrix[row][j] - factor * matrix[i][j]);
            vector[row] -= factor * vector[i];
        }
    }
    Some(from_fn(|i| vector[i] / matrix[i][i]))
}
