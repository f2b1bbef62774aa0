//! The intervals for an intersection and a difference.

use proptest::prelude::*;
use sketch::hll::Sketch;
use sketch::memory::Global;
use sketch::statistics::{Bounds, Confidence, Overlap, Part};

use crate::pairs::{exact_while_small, scores};
use crate::simulation::{add_integers, header};
use crate::{any_ranks, seeded, with_ranks};

fn bounds(part: Part, left: &Sketch, right: &Sketch, level: f64) -> Bounds {
    part.bounds(Some(left.as_ref()), Some(right.as_ref()), Confidence::new(level).unwrap()).unwrap().unwrap()
}

fn of_integers(integers: std::ops::Range<u64>) -> Sketch {
    let mut sketch = Sketch::new(exact_while_small(14), Global);
    add_integers(&mut sketch, integers);
    sketch
}

#[test]
fn the_intervals_hold_and_are_not_wide() {
    let large = [[6000, 6000, 0], [3000, 3000, 3000], [0, 0, 6000], [0, 4000, 2000], [300, 300, 300]];
    for sizes in large {
        for score in scores(exact_while_small(10), sizes, 0.95, 800) {
            assert!(score.coverage() >= 0.93, "{sizes:?}: {score:?}");
            assert!(score.excess_width().is_none_or(|excess| excess <= 1.3), "{sizes:?}: {score:?}");
            assert!(score.bias().abs() <= score.rmse());
        }
    }
}

#[test]
fn the_intervals_hold_for_a_small_set_whether_or_not_it_has_its_hashes() {
    for header in [exact_while_small(10), header(10, 5)] {
        for sizes in [[50, 30_000, 0], [0, 30_000, 50], [25, 30_000, 25], [30_000, 50, 0], [20, 100, 1]] {
            for score in scores(header, sizes, 0.95, 400) {
                assert!(score.coverage() >= 0.93, "{sizes:?}: {score:?}");
            }
        }
    }
}

#[test]
fn the_intervals_allow_for_short_hashes_that_collide() {
    let compact = |integers| of_integers(integers).as_ref().compact().unwrap();
    let mut wrong_estimates = [0; 4];
    for start in (0..600).map(|trial| 10_000 * trial) {
        let [set, other] = [start..start + 1280, start + 5000..start + 6280];
        let (plain, short, apart) = (of_integers(set.clone()), compact(set), compact(other));
        let cases = [
            (Part::Both, &short, &apart, 0),
            (Part::OnlyLeft, &short, &apart, 1280),
            (Part::Both, &short, &plain, 1280),
            (Part::OnlyLeft, &plain, &short, 0),
        ];
        for (wrong, (part, left, right, truth)) in wrong_estimates.iter_mut().zip(cases) {
            let Bounds { estimate, lower, upper } = bounds(part, left, right, 0.99999);
            assert!(lower <= truth && truth <= upper && upper - lower <= 4, "{start}: {part:?} in {lower} to {upper}");
            *wrong += usize::from(estimate != truth);
        }
    }
    assert!(wrong_estimates.iter().all(|&wrong| wrong > 0), "{wrong_estimates:?}");
    assert_eq!(bounds(Part::Both, &compact(0..100), &compact(50..150), 0.95), Bounds::exact(50));
}

#[test]
fn a_cohort_that_only_seems_to_be_inside_may_be_anywhere() {
    let base = of_integers(0..500_000);
    let cohorts = (0..60).map(|number| of_integers(1_000_000 + 50 * number..1_000_050 + 50 * number));
    let all: Vec<_> = cohorts.map(|cohort| bounds(Part::Both, &cohort, &base, 0.95)).collect();
    let seeming: Vec<_> = all.iter().filter(|bounds| bounds.estimate == 50).collect();
    let anywhere = seeming.iter().filter(|bounds| (bounds.lower, bounds.upper) == (0, 50)).count();
    assert!(seeming.len() >= 10 && 10 * anywhere >= 8 * seeming.len(), "{seeming:?}");
    assert!(all.iter().all(|bounds| bounds.upper <= 50));
}

#[test]
fn exact_and_empty_sets_leave_no_doubt_of_their_own() {
    let [small, other, large, empty] = [0..1000, 700..1200, 0..50_000, 0..0].map(of_integers);
    assert_eq!(bounds(Part::Both, &small, &other, 0.95), Bounds::exact(300));
    assert_eq!(bounds(Part::OnlyLeft, &small, &other, 0.95), Bounds::exact(700));
    assert_eq!(bounds(Part::Both, &large, &empty, 0.95), Bounds::exact(0));
    assert_eq!(bounds(Part::OnlyLeft, &empty, &large, 0.95), Bounds::exact(0));
    let whole = Bounds::of(large.as_ref(), Confidence::new(0.95).unwrap()).unwrap();
    assert_eq!(Some(bounds(Part::OnlyLeft, &large, &empty, 0.95)), whole);
}

#[test]
fn a_higher_confidence_widens_the_interval_as_a_normal_curve_would() {
    let (left, right) = (of_integers(0..100_000), of_integers(50_000..150_000));
    let [usual, high] = [0.95, 0.999].map(|level| bounds(Part::Both, &left, &right, level));
    let ratio = (high.upper - high.lower) as f64 / (usual.upper - usual.lower) as f64;
    assert!((ratio - 3.291 / 1.960).abs() < 0.02, "{ratio}");
}

#[test]
fn a_saturated_sketch_says_nothing_of_another() {
    let (saturated, mut set) = (with_ranks(header(14, 3), &[u8::MAX]), of_integers(0..0));
    add_integers(&mut set, 0..100);
    assert_eq!(bounds(Part::Both, &set, &saturated, 0.95), Bounds { estimate: 100, lower: 0, upper: 100 });
    assert_eq!(bounds(Part::OnlyLeft, &saturated, &set, 0.95).upper, i64::MAX);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 500, ..seeded() })]

    #[test]
    fn any_registers_give_an_interval_around_the_estimate_and_within_the_set(
        log2m in 4u8..8,
        regwidth in 1u8..=8,
        ranks in [any_ranks(), any_ranks()],
        level in prop_oneof![Just(1e-300), 0.5..0.999, Just(1.0 - f64::EPSILON)],
    ) {
        let [a, b] = ranks.map(|ranks| with_ranks(header(log2m, regwidth), &ranks));
        let overlap = Overlap::of(Some(a.as_ref()), Some(b.as_ref()))?.unwrap();
        let whole = Bounds::of(a.as_ref(), Confidence::new(level)?)?.unwrap();
        for part in [Part::Both, Part::OnlyLeft] {
            let Bounds { estimate, lower, upper } = bounds(part, &a, &b, level);
            prop_assert_eq!(estimate, part.of(overlap).round() as i64);
            prop_assert!([0, lower, estimate, upper, whole.upper].is_sorted());
        }
    }
}
