//! Estimates and their bounds. A limit on a measured figure allows for four standard errors of sampling noise.

use std::sync::LazyLock;

use proptest::prelude::*;
use sketch::hll::{Header, Histogram, Sketch};
use sketch::memory::Global;
use sketch::statistics::{Bounds, Confidence};

use crate::coverage::misses;
use crate::simulation::{Outcome, add_integers, geometric, header, sweep};
use crate::{any_ranks, seeded, with_ranks};

const NOISE: f64 = 4.0;

/// The trials of one shape at one count.
struct Cell {
    header: Header,
    trials: f64,
    outcome: Outcome,
}

impl Cell {
    fn of(header: Header, counts: &[u64], trials: u32, confidence: f64) -> Vec<Self> {
        let outcomes = sweep(header, counts, trials, |sketch| sketch.estimate(), confidence);
        outcomes.into_iter().map(|outcome| Self { header, trials: trials.into(), outcome }).collect()
    }

    fn sigma(&self) -> f64 {
        self.header.shape.log2m.standard_error()
    }

    fn registers(&self) -> u64 {
        self.header.shape.log2m.registers() as u64
    }

    #[track_caller]
    fn assert_within(&self, what: &str, value: f64, [low, high]: [f64; 2], standard_error: f64) {
        let allowed = low - NOISE * standard_error..=high + NOISE * standard_error;
        let (shape, count) = (self.header.shape, self.outcome.count);
        assert!(allowed.contains(&value), "{what} is {value} for {count} values in {shape}, outside {allowed:?}");
    }

    #[track_caller]
    fn assert_coverage(&self, confidence: f64, limits: [f64; 2]) {
        let standard_error = (confidence * (1.0 - confidence) / self.trials).sqrt();
        self.assert_within("coverage", self.outcome.coverage, limits, standard_error);
    }
}

/// Counts from 1 to m·2^q, or to 10^18 where that is less.
static CELLS: LazyLock<Vec<Cell>> = LazyLock::new(|| {
    let shapes = [(8, 1, 6000), (8, 2, 6000), (8, 3, 6000), (8, 4, 4000), (8, 6, 4000), (10, 5, 3000), (14, 5, 500)];
    let cells = shapes.map(|(log2m, regwidth, trials)| {
        let header = header(log2m, regwidth);
        let (m, q) = (1u64 << log2m, Histogram::highest_exact_rank(header.shape));
        let last = m.saturating_mul(1 << q).min(10u64.pow(18));
        let mut counts = geometric(1, last.min(16 * m), 30);
        if last > 16 * m {
            counts.extend(&geometric(16 * m, last, 6)[1..]);
        }
        Cell::of(header, &counts, trials, 0.95)
    });
    cells.into_iter().flatten().collect()
});

#[test]
fn the_bias_is_within_15_percent_of_the_standard_error() {
    for cell in CELLS.iter() {
        cell.assert_within("bias/σ", cell.outcome.errors.bias() / cell.sigma(), [-0.15, 0.15], cell.trials.powf(-0.5));
    }
}

/// A billion registers are too many to try, but there the expected histogram stands for the mean of all trials.
#[test]
fn the_bias_is_as_small_at_the_highest_precisions() {
    for log2m in 24..=30 {
        let shape = header(log2m, 5).shape;
        let m = shape.log2m.registers() as f64;
        for count in geometric(m as u64 / 100, m as u64 * 100, 100) {
            let at_most = |rank: usize| (m * (-(count as f64) / m / 2f64.powi(rank as i32)).exp()).round() as u32;
            let counts = std::array::from_fn(|rank| at_most(rank) - rank.checked_sub(1).map_or(0, at_most));
            let bias = Histogram::new(shape, &counts).unwrap().estimate() / count as f64 - 1.0;
            assert!(bias.abs() <= 0.15 * shape.log2m.standard_error(), "{bias} for {count} values in {shape}");
        }
    }
}

#[test]
fn the_rmse_is_within_105_percent_of_the_standard_error() {
    for cell in CELLS.iter() {
        let standard_error = (2.0 * cell.trials).powf(-0.5);
        cell.assert_within("RMSE/σ", cell.outcome.errors.rmse() / cell.sigma(), [0.0, 1.05], standard_error);
    }
}

/// Pooled, the trials leave so little noise that this needs no allowance. It also shows a simulation that is too tame.
#[test]
fn the_rmse_of_large_counts_is_the_standard_error() {
    let large = || CELLS.iter().filter(|cell| cell.outcome.count > 100 * cell.registers());
    let squares: f64 = large().map(|cell| cell.trials * (cell.outcome.errors.rmse() / cell.sigma()).powi(2)).sum();
    let pooled = (squares / large().map(|cell| cell.trials).sum::<f64>()).sqrt();
    assert!((0.97..=1.03).contains(&pooled), "RMSE/σ is {pooled}");
}

#[test]
fn the_95_percent_interval_covers_93_to_97_percent_and_no_less_for_small_counts() {
    for cell in CELLS.iter() {
        let small = cell.outcome.count < 6 * cell.registers().isqrt();
        cell.assert_coverage(0.95, [0.93, if small { 1.0 } else { 0.97 }]);
    }
}

#[test]
fn other_confidences_cover_their_share() {
    for confidence in [0.5, 0.8, 0.99] {
        for cell in Cell::of(header(8, 5), &[1000, 1_000_000], 4000, confidence) {
            cell.assert_coverage(confidence, [confidence - 0.005, confidence + 0.005]);
        }
    }
}

/// The chance of each number of set registers is known exactly. While those are few, their ranks hardly move the
/// estimate, and a typical mix of ranks stands for all.
#[test]
fn a_small_count_is_missed_at_most_140_percent_as_often_as_the_confidence_allows() {
    let levels = (0..=40).map(|step| 1.0 - 0.2 * 0.005f64.powf(f64::from(step) / 40.0));
    for (log2m, last) in [(8, 64), (9, 128), (10, 256), (12, 600), (14, 900), (17, 1500), (20, 2500)] {
        let (shape, m) = (header(log2m, 5).shape, 1usize << log2m);
        let with_filled = |filled: usize| {
            let above = |rank: usize| if rank == 0 { m } else { filled >> (rank - 1).min(32) } as u32;
            Histogram::new(shape, &std::array::from_fn(|rank| above(rank) - above(rank + 1))).unwrap()
        };
        for level in levels.clone() {
            let confidence = Confidence::new(level).unwrap();
            let bounds: Vec<_> = (0..=last).map(|f| Bounds::around(&with_filled(f), shape, confidence)).collect();
            // By the number of collisions. A hundred are too unlikely to matter.
            let mut chances = [0.0; 100];
            chances[0] = 1.0;
            for count in 1..=last {
                for collisions in (0..count.min(chances.len())).rev() {
                    let filled = count - collisions;
                    let collided = collisions.checked_sub(1).map_or(0.0, |fewer| chances[fewer] * filled as f64);
                    chances[collisions] = (chances[collisions] * (m - filled + 1) as f64 + collided) / m as f64;
                }
                let holds = |bounds: &Bounds| (bounds.lower..=bounds.upper).contains(&(count as i64));
                let outcomes = bounds[..=count].iter().rev().zip(chances);
                let missed = 1.0 - outcomes.filter(|(bounds, _)| holds(bounds)).map(|(_, chance)| chance).sum::<f64>();
                assert!(missed <= 1.4 * (1.0 - level), "{level} misses {missed} of {count} values in {shape}");
            }
        }
    }
}

#[test]
fn simulated_counts_are_missed_no_more_often() {
    const LEVELS: [f64; 4] = [0.8, 0.95, 0.99, 0.999];
    for (log2m, counts, trials) in [(8, geometric(4, 1000, 8), 100_000), (12, vec![14, 30], 100_000)] {
        for (count, ratios) in counts.iter().zip(misses(header(log2m, 5), &counts, LEVELS, trials)) {
            for (level, ratio) in LEVELS.into_iter().zip(ratios) {
                let standard_error = (f64::from(trials) * (1.0 - level)).powf(-0.5);
                assert!(ratio <= 1.4 + standard_error, "{level}: {ratio} for {count} values at log2m {log2m}");
            }
        }
    }
}

#[test]
fn the_interval_still_covers_as_registers_saturate() {
    for (log2m, regwidth) in [(8, 1), (8, 3), (10, 2)] {
        let header = header(log2m, regwidth);
        let range = 1 << (usize::from(log2m) + Histogram::highest_exact_rank(header.shape));
        for cell in Cell::of(header, &geometric(range, 16 * range, 12), 1500, 0.95) {
            cell.assert_coverage(0.95, [0.93, 1.0]);
        }
    }
}

fn bounds(sketch: &Sketch, confidence: f64) -> Bounds {
    Bounds::of(sketch.as_ref(), Confidence::new(confidence).unwrap()).unwrap().unwrap()
}

#[test]
fn a_saturated_sketch_has_a_finite_estimate_and_no_upper_bound() {
    for (log2m, regwidth) in [4, 8, 14].into_iter().flat_map(|log2m| (1..=8).map(move |width| (log2m, width))) {
        let header = header(log2m, regwidth);
        let sketch = with_ranks(header, &[u8::MAX]);
        let range = 2f64.powi(i32::from(log2m) + Histogram::highest_exact_rank(header.shape) as i32);
        let estimate = sketch.as_ref().estimate().unwrap().unwrap();
        // One register short of saturation, linear counting gives range·ln m.
        assert!((2.0 * range..10.0 * range).contains(&estimate), "{estimate} in {}", header.shape);
        assert_eq!(bounds(&sketch, 0.5).upper, i64::MAX);
    }
}

#[test]
fn an_exact_sketch_has_no_error() {
    let mut sketch = Sketch::new(Header { shape: header(14, 5).family.default_shape(), ..header(14, 5) }, Global);
    assert_eq!(bounds(&sketch, 0.999), Bounds::exact(0));
    add_integers(&mut sketch, 0..1280);
    assert_eq!(bounds(&sketch, 0.999), Bounds::exact(1280));
}

#[test]
fn a_confidence_lies_strictly_between_0_and_1() {
    for level in [0.0, 1.0, -0.5, 95.0, f64::NAN, f64::INFINITY] {
        assert!(Confidence::new(level).is_err(), "{level}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_registers_have_a_finite_estimate_inside_nested_bounds(
        log2m in 4u8..10,
        regwidth in 1u8..=8,
        ranks in any_ranks(),
    ) {
        let sketch = with_ranks(header(log2m, regwidth), &ranks);
        let estimate = sketch.as_ref().estimate().unwrap().unwrap();
        prop_assert!(estimate.is_finite() && estimate >= 0.0);
        let mut inner = Bounds::exact(estimate.round() as i64);
        for confidence in [f64::MIN_POSITIVE, 0.5, 0.95, 1.0 - f64::EPSILON / 2.0] {
            let outer = bounds(&sketch, confidence);
            prop_assert!(outer.estimate == inner.estimate && (0..=inner.lower).contains(&outer.lower));
            prop_assert!(outer.upper >= inner.upper);
            inner = outer;
        }
    }
}
