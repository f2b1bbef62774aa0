//! Theta sketches: their bytes against a model, damaged bytes, and their statistical promises.

mod accuracy;
mod damage;
mod model;
mod simulation;
mod sketches;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn seeded() -> ProptestConfig {
    ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}
