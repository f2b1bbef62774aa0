//! Prints the simulated errors that `make accuracy` draws, as JSON. The one argument is the number of trials.

#[path = "../tests/statistics/coverage.rs"]
mod coverage;
#[path = "../tests/statistics/simulation.rs"]
mod simulation;

use serde_json::{Value, json};
use simulation::{Estimator, PAIRS, geometric, header, intersection_errors, sweep};

fn curve(log2m: u8, name: &str, estimator: Estimator, trials: u32) -> Value {
    eprintln!("Simulating the {name} estimator at log2m {log2m}");
    // Hashed counts are cheap, and the classic estimator's switch lies among them, so they get the finer steps.
    let counts = [geometric(1, 100_000, 100), geometric(100_000, 10u64.pow(12), 21).split_off(1)].concat();
    let outcomes = sweep(header(log2m, 5), &counts, trials, estimator, 0.95);
    json!({
        "log2m": log2m,
        "estimator": name,
        "counts": counts,
        "bias": outcomes.iter().map(|outcome| outcome.errors.bias()).collect::<Value>(),
        "rmse": outcomes.iter().map(|outcome| outcome.errors.rmse()).collect::<Value>(),
        "coverage": outcomes.iter().map(|outcome| outcome.coverage).collect::<Value>(),
    })
}

/// The most often that the bounds miss at each confidence, over the counts.
fn misses(log2m: u8, trials: u32) -> Value {
    const LEVELS: [f64; 5] = [0.8, 0.9, 0.95, 0.99, 0.999];
    eprintln!("Simulating the bounds at log2m {log2m}");
    let mut counts = geometric(1, 4096, 40);
    counts.extend((log2m == 8).then_some(1_000_000));
    let ratios = coverage::misses(header(log2m, 5), &counts, LEVELS, trials);
    let worst: Value = (0..LEVELS.len()).map(|level| ratios.iter().map(|at| at[level]).fold(0.0, f64::max)).collect();
    json!({ "log2m": log2m, "last": counts.last(), "levels": LEVELS, "worst": worst })
}

fn main() {
    let trials = std::env::args().nth(1).and_then(|trials| trials.parse().ok()).expect("usage: accuracy TRIALS");
    let estimators: [(_, Estimator); 2] =
        [("improved", |sketch| sketch.estimate()), ("classic", |sketch| sketch.classic_estimate())];
    let curves = [11, 14].map(|log2m| estimators.map(|(name, estimator)| curve(log2m, name, estimator, trials)));
    eprintln!("Simulating intersections");
    let pairs = PAIRS.map(|sizes| {
        let [ours, subtracted] = intersection_errors(sizes, trials).map(|errors| errors.rmse() * sizes[2] as f64);
        json!({ "sizes": sizes, "rmse": ours, "inclusion_exclusion_rmse": subtracted })
    });
    let misses = [8, 10, 12, 14].map(|log2m| misses(log2m, 100 * trials));
    println!("{}", json!({ "curves": curves.concat(), "pairs": pairs, "misses": misses }));
}
