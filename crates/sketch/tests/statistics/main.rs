//! The statistical promises: the error of a count, the coverage of its bounds, and the overlap of sets.

mod counts;
mod coverage;
mod intervals;
mod overlaps;
mod pairs;
mod score;
mod simulation;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sketch::hll::{Header, Registers, Sketch};
use sketch::memory::Global;

fn seeded() -> ProptestConfig {
    ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

/// Ranks that no hash need ever give: unset, low, high and saturated, in any mix.
fn any_ranks() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(prop_oneof![Just(0), 0u8..8, 0u8..70, Just(u8::MAX)], 1..20)
}

/// A sketch whose registers repeat these ranks, cut to its register width.
fn with_ranks(header: Header, ranks: &[u8]) -> Sketch {
    let mut registers = Registers::with_capacity(header.shape.log2m, 0, Global);
    for (index, &rank) in (0..header.shape.log2m.registers() as u32).zip(ranks.iter().cycle()) {
        registers.raise(index, rank.min(header.shape.regwidth.max_rank()));
    }
    Sketch::from_registers(header, registers, Global)
}
