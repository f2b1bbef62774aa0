//! Seeded trials of the estimators, for the tests and for `examples/accuracy.rs`.

use std::ops::Range;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::Binomial;
use sketch::hash::xxh3;
use sketch::hll::{Family, Header, Histogram, HllRef, Log2m, Registers, Rule, Shape, Sketch};
use sketch::key::KeyKind;
use sketch::memory::Global;
use sketch::statistics::{Bounds, Confidence, Overlap};

/// Up to this many values for each register are hashed. Larger counts are simulated.
const HASHED_PER_REGISTER: u64 = 16;

/// The sizes of pairs of sets: only in the left, only in the right, and in both.
pub const PAIRS: [[u64; 3]; 5] = [
    [49_500, 49_500, 500],
    [45_000, 45_000, 5_000],
    [25_000, 25_000, 25_000],
    [190_000, 5_000, 5_000],
    [95_000, 1_000, 1_000],
];

/// The header of a sketch of integers that has registers from its first value on.
pub fn header(log2m: u8, regwidth: u8) -> Header {
    let parameters = [log2m.into(), regwidth.into(), 0];
    let shape = Family::Xxh3.default_shape().with_parameters(parameters, Log2m::new).unwrap();
    Header { kind: KeyKind::Integer, ..Header::new(Family::Xxh3, shape) }
}

/// Adds consecutive integers, hashed as the extension hashes them.
pub fn add_integers(sketch: &mut Sketch, integers: Range<u64>) {
    integers.for_each(|integer| sketch.add(xxh3(&integer.to_le_bytes())));
}

/// A sketch with the distribution that `count` ideal hashes give, in time that does not depend on the count.
///
/// From the highest rank down, it draws how many values have that rank and how many of those fall on registers
/// that are still 0. Only those change anything.
pub fn simulated(header: Header, count: u64, random: &mut Xoshiro256PlusPlus) -> Sketch {
    let Shape { log2m, .. } = header.shape;
    let q = Histogram::highest_exact_rank(header.shape);
    let mut registers = Registers::with_capacity(log2m, log2m.registers(), Global);
    let mut unset: Vec<u32> = (0..log2m.registers() as u32).collect();
    let mut rest = count;
    for rank in (1..=q + 1).rev() {
        // P(rank = k | rank ≤ k)
        let share = if rank > q { 0.5f64.powi(q as i32) } else { 1.0 / ((1u64 << rank) - 1) as f64 };
        let values = random.sample(Binomial::new(rest, share).unwrap());
        rest -= values;
        let hits = random.sample(Binomial::new(values, unset.len() as f64 / log2m.registers() as f64).unwrap());
        // After 40 hits for each register, the chance that a given one is missed is e^−40.
        for _ in 0..hits.min(40 * unset.len() as u64) {
            registers.raise(unset[random.random_range(0..unset.len())], rank as u8);
        }
        if hits > 0 {
            unset.retain(|&index| registers.get(index) == 0);
        }
        if unset.is_empty() {
            break;
        }
    }
    Sketch::from_registers(header, registers, Global)
}

/// The errors of an estimator over many trials.
#[derive(Clone, Copy, Default)]
pub struct Errors {
    trials: f64,
    sum: f64,
    squares: f64,
}

impl Errors {
    fn record(&mut self, estimate: f64, truth: u64) {
        let error = estimate / truth as f64 - 1.0;
        *self = Self { trials: self.trials + 1.0, sum: self.sum + error, squares: self.squares + error * error };
    }

    /// The mean relative error.
    pub fn bias(self) -> f64 {
        self.sum / self.trials
    }

    /// The root of the mean squared relative error.
    pub fn rmse(self) -> f64 {
        (self.squares / self.trials).sqrt()
    }
}

/// What the trials at one true count showed.
#[derive(Clone, Copy, Default)]
pub struct Outcome {
    pub count: u64,
    pub errors: Errors,
    /// The share of the intervals that held the count.
    pub coverage: f64,
}

pub type Estimator = fn(HllRef<'_>) -> sketch::hll::Result<Option<f64>>;

/// Tries an estimator and the bounds at each of the ascending counts. Every call sees the same sketches.
pub fn sweep(header: Header, counts: &[u64], trials: u32, estimator: Estimator, confidence: f64) -> Vec<Outcome> {
    let confidence = Confidence::new(confidence).unwrap();
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut outcomes: Vec<_> = counts.iter().map(|&count| Outcome { count, ..Outcome::default() }).collect();
    for trial in 0..trials {
        let first = u64::from(trial) << 40;
        let (mut sketch, mut added) = (Sketch::new(header, Global), 0);
        for Outcome { count, errors, coverage } in &mut outcomes {
            if *count <= HASHED_PER_REGISTER << header.shape.log2m.get() {
                add_integers(&mut sketch, first + added..first + *count);
                added = *count;
            } else {
                sketch = simulated(header, *count, &mut random);
            }
            errors.record(estimator(sketch.as_ref()).unwrap().unwrap(), *count);
            let bounds = Bounds::of(sketch.as_ref(), confidence).unwrap().unwrap();
            *coverage += f64::from((bounds.lower..=bounds.upper).contains(&(*count as i64))) / f64::from(trials);
        }
    }
    outcomes
}

/// Whole numbers from `first` to `last`, in `steps` of equal ratio.
pub fn geometric(first: u64, last: u64, steps: u32) -> Vec<u64> {
    let ratio = last as f64 / first as f64;
    let at = |step| (first as f64 * ratio.powf(f64::from(step) / f64::from(steps))).round() as u64;
    let mut counts: Vec<_> = (0..=steps).map(at).collect();
    counts.dedup();
    counts
}

/// The errors in the intersection of a pair at log2m 11: ours, and those of unclamped inclusion–exclusion.
pub fn intersection_errors(sizes: [u64; 3], trials: u32) -> [Errors; 2] {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(2);
    let union = |one: &Sketch, other: &Sketch| Rule::Union.combine(one.as_ref(), other.as_ref()).unwrap();
    let count = |sketch: &Sketch| sketch.as_ref().estimate().unwrap().unwrap();
    let [mut ours, mut subtracted] = [Errors::default(); 2];
    for _ in 0..trials {
        let [only_left, only_right, both] = sizes.map(|size| simulated(header(11, 5), size, &mut random));
        let (left, right) = (union(&only_left, &both), union(&only_right, &both));
        ours.record(Overlap::of(Some(left.as_ref()), Some(right.as_ref())).unwrap().unwrap().both, sizes[2]);
        subtracted.record(count(&left) + count(&right) - count(&union(&left, &right)), sizes[2]);
    }
    [ours, subtracted]
}
