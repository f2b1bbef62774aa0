//! Import and export, against the sketches that the other systems wrote.

mod damage;
mod export;
mod import;
mod twin;
mod vectors;

use sketch::hll::{Family, Header, Log2m, Sketch, Sparsity};
use sketch::interop::{self, Format};
use sketch::memory::Global;

/// A sketch of these hashes, with the family's defaults for the parameters that are not given.
fn build(family: Family, parameters: &[i64], hashes: &[u64]) -> Sketch {
    let shape = family.default_shape().with_parameters(parameters.iter().copied(), Log2m::new).unwrap();
    let mut sketch = Sketch::new(Header::new(family, shape), Global);
    sketch.add_all(hashes);
    sketch
}

fn stored(sketch: &Sketch) -> Vec<u8> {
    sketch.as_ref().encode(Sparsity::Auto).unwrap()
}

fn imported(bytes: &[u8], format: Format) -> Vec<u8> {
    stored(&interop::import(bytes, format).unwrap())
}

fn exported(sketch: &Sketch, format: Format) -> interop::Result<Vec<u8>> {
    interop::export(sketch.as_ref(), format)
}

/// The hashes of the integers from 1 to `count`.
fn integers(family: Family, count: i64) -> Vec<u64> {
    (1..=count).filter_map(|n| interop::hash_value(family, interop::ForeignValue::Integer(n))).collect()
}

/// Hashes that reach every rank in several registers, which ordinary values would take 2^64 tries to do.
fn extreme_hashes(family: Family) -> Vec<u64> {
    let bits = || (0..64).map(|bit| 1u64 << bit).chain([0]);
    let pairs = bits().flat_map(|one| bits().map(move |other| (one, other)));
    let hash = |(one, other)| match family {
        Family::DataSketches => Family::datasketches_hash(one, other),
        _ => one | other,
    };
    pairs.map(hash).collect()
}
