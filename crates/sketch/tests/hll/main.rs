//! HyperLogLog against a naive model of the format, on seeded random inputs.

mod compact;
mod compact_model;
mod model;
mod sketches;
mod sparse;
mod windows;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use sketch::hll::{Family, Header, Log2m, Shape};
use sketch::key::KeyKind;

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

fn shape(parameters: [i64; 4]) -> Shape {
    Family::Xxh3.default_shape().with_parameters(parameters, Log2m::storable).unwrap()
}

fn header(family: Family, shape: Shape) -> Header {
    Header { kind: if family == Family::Xxh3 { KeyKind::Integer } else { KeyKind::None }, ..Header::new(family, shape) }
}

fn any_shape(log2m: std::ops::RangeInclusive<i64>) -> impl Strategy<Value = Shape> {
    let expthresh = prop::sample::select(vec![-1, -1, 0, 1, 4, 16, 256]);
    (log2m, 1..=8i64, expthresh, 0..=1i64).prop_map(|parameters| shape(parameters.into()))
}

fn any_header(log2m: std::ops::RangeInclusive<i64>) -> impl Strategy<Value = Header> {
    (prop::sample::select(vec![Family::Murmur3, Family::Xxh3]), any_shape(log2m))
        .prop_map(|(family, shape)| header(family, shape))
}

/// Real hashes with repeats. Their number is spread evenly over the orders of magnitude up to 2^`scale`.
fn any_hashes(scale: u32) -> impl Strategy<Value = Vec<u64>> {
    (0..=scale, any::<u64>()).prop_map(|(scale, seed)| {
        let hash = |number: u64| sketch::hash::xxh3(&number.to_le_bytes());
        (0..seed % (1 << scale)).map(|i| hash(hash(seed ^ i) % (4 << scale))).collect()
    })
}
