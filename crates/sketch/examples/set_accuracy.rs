//! Prints the simulated errors and intervals of set operations for `make accuracy`, as JSON. The one argument is the
//! number of trials.

#[path = "../tests/statistics/pairs.rs"]
mod pairs;
#[allow(dead_code)]
#[path = "../tests/statistics/simulation.rs"]
mod simulation;
#[path = "../tests/theta/simulation.rs"]
mod theta;

use serde_json::{Value, json};
use theta::score::{self, Score};

/// The sizes only in the left, only in the right, and in both.
const PAIRS: [(&str, [u64; 3]); 10] = [
    ("Disjoint", [100_000, 100_000, 0]),
    ("Half shared", [50_000, 50_000, 50_000]),
    ("Half shared, small", [2500, 2500, 2500]),
    ("Equal", [0, 0, 100_000]),
    ("Nested", [0, 80_000, 20_000]),
    ("Nested, small in large", [0, 495_000, 5000]),
    ("Nearly nested", [100, 499_100, 900]),
    ("50 outside 500,000", [50, 500_000, 0]),
    ("50 half in 500,000", [25, 499_975, 25]),
    ("50 inside 500,000", [0, 499_950, 50]),
];

fn figures(score: Score) -> Value {
    json!({
        "truth": score.truth,
        "bias": score.bias(),
        "rmse": score.rmse(),
        "coverage": score.coverage(),
        "width": score.width(),
        "excess_width": score.excess_width(),
    })
}

fn of_theta(outcomes: Vec<theta::Outcome>) -> Value {
    let each = outcomes.into_iter().map(|outcome| {
        let mut figures = figures(outcome.score);
        (figures["variance"], figures["none_kept"]) = (outcome.variance.into(), outcome.none_kept.into());
        figures
    });
    each.collect()
}

fn main() {
    let trials = std::env::args().nth(1).and_then(|trials| trials.parse().ok()).expect("usage: set_accuracy TRIALS");
    eprintln!("Simulating expressions of theta sketches");
    let expressions = [(12, 4000, 10), (12, 100_000, trials), (8, 100_000, trials)].map(|(log2k, values, trials)| {
        let outcomes = of_theta(theta::random_expressions(log2k, values, 40, trials));
        json!({ "log2k": log2k, "values": values, "trials": trials, "outcomes": outcomes })
    });
    eprintln!("Simulating the intervals of pairs");
    let pairs = PAIRS.map(|(name, sizes)| {
        let hll = pairs::scores(pairs::exact_while_small(14), sizes, 0.95, trials).map(figures);
        json!({ "name": name, "sizes": sizes, "theta": of_theta(theta::pair(12, sizes, trials)), "hll": hll })
    });
    println!("{}", json!({ "expressions": expressions, "pairs": pairs }));
}
