//! The error of an expression, and the coverage and width of its interval.

use sketch::statistics::{Bounds, Confidence, Sampling};
use statrs::distribution::{Binomial, DiscreteCDF};

use crate::simulation::{Outcome, pair, random_expressions};

const TRIALS: u32 = 1500;

fn check(Outcome { score, variance, .. }: &Outcome) {
    // Rounding moves an estimate by up to a half.
    assert!(score.bias().abs() <= 4.0 * (variance / f64::from(TRIALS)).sqrt() + 0.5, "{score:?}");
    assert!(score.rmse() <= 1.1 * variance.sqrt(), "{score:?} against {variance}");
    assert!(score.coverage() >= 0.93, "{score:?}");
    assert!(score.excess_width().is_none_or(|excess| excess <= 1.3), "{score:?}");
}

#[test]
fn an_expression_is_exact_while_its_values_fit() {
    let outcomes = random_expressions(9, 400, 200, 2);
    assert!(outcomes.iter().filter(|outcome| outcome.score.truth > 0).count() > 150);
    assert!(outcomes.iter().all(|outcome| outcome.score.rmse() == 0.0 && outcome.score.width() == 0.0));
}

#[test]
fn an_expression_is_unbiased_and_its_interval_holds() {
    let outcomes = random_expressions(7, 4000, 16, TRIALS);
    assert!(outcomes.iter().filter(|outcome| outcome.score.excess_width().is_some()).count() > 5);
    outcomes.iter().for_each(check);
}

#[test]
fn the_intervals_of_a_pair_hold_even_where_no_hash_is_kept() {
    let sizes = [[3000, 3000, 0], [0, 3000, 600], [0, 0, 3000], [0, 0, 129], [50, 15_000, 0], [0, 15_000, 50]];
    let outcomes: Vec<_> = sizes.into_iter().flat_map(|sizes| pair(7, sizes, TRIALS)).collect();
    assert!(outcomes.iter().any(|outcome| outcome.score.truth == 50 && outcome.none_kept > 0.5));
    outcomes.iter().for_each(check);
}

#[test]
fn the_bounds_are_the_last_sizes_under_which_the_sample_is_likely() {
    for (part, level) in [1, 30, 500, 900].into_iter().flat_map(|part| [0.8, 0.95, 0.999].map(|level| (part, level))) {
        for kept in [1, 2, 10, 300] {
            let Bounds { lower, upper, .. } = Sampling::new(part, 1000).bounds(kept, Confidence::new(level).unwrap());
            let (kept, tail) = (kept as u64, (1.0 - level) / 2.0);
            let binomial = |size: i64| Binomial::new(part as f64 / 1000.0, size as u64).unwrap();
            assert!(binomial(lower).sf(kept - 1) > tail && binomial(lower - 1).sf(kept - 1) <= tail * 1.000001);
            assert!(binomial(upper + 1).cdf(kept) <= tail * 1.000001);
            assert!(binomial(upper).cdf(kept) > tail || upper as u64 == kept + 1);
        }
    }
}

#[test]
fn a_sample_that_caught_nothing_has_an_upper_bound_above_zero() {
    let upper = |part, whole| Sampling::new(part, whole).bounds(0, Confidence::new(0.95).unwrap()).upper;
    // 0.99^367 is just above 0.025.
    assert_eq!([upper(1, 100), upper((1 << 63) - 1, 1 << 63), upper(1, 1 << 63), upper(5, 5)], [367, 1, i64::MAX, 0]);
}

#[test]
fn the_bounds_are_in_order_at_any_extreme() {
    for part in [1, 1 << 24, 1 << 40, 1 << 62, (1 << 63) - 1] {
        for (kept, level) in [0, 1, 1 << 24].into_iter().flat_map(|it| [(it, 1e-300), (it, 1.0 - f64::EPSILON)]) {
            let bounds = Sampling::new(part, 1 << 63).bounds(kept, Confidence::new(level).unwrap());
            assert!([kept as i64, bounds.lower, bounds.estimate, bounds.upper].is_sorted(), "{bounds:?}");
        }
    }
}
