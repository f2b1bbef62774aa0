//! The time and throughput of each kernel, beside `memcpy`. Register kernels work on one sketch of log2m 14,
//! and count one byte for each register. `HLL_KERNEL=portable` times the portable ones.

use divan::counter::{BytesCount, ItemsCount};
use divan::{Bencher, black_box};
use sketch::hll::{Family, Header, HllRef, Rule, Sketch, Sparsity};
use sketch::key::KeyKind;
use sketch::memory::Global;
use sketch::simd::{BLOCK, Band, kernel, packed_len};
use sketch::{cms, hash};

const REGISTERS: usize = 1 << 14;

/// The values in a stored sketch.
const SIZES: [usize; 6] = [3, 100, 1280, 3000, 10_000, 100_000];

/// The values that one sample hashes, adds or looks up.
const VALUES: u64 = 1000;

fn main() {
    divan::Divan::default().sample_count(2000).config_with_args().main();
}

fn hashes(count: u64) -> Vec<u64> {
    (0..count).map(|number| hash::xxh3(&number.to_le_bytes())).collect()
}

/// The registers that eight values each would leave.
fn dense() -> Vec<u8> {
    let rank = |hashes: &[u64]| hashes.iter().map(|hash| hash.trailing_zeros() as u8 + 1).max().unwrap_or(0);
    hashes(8 * REGISTERS as u64).chunks(8).map(rank).collect()
}

/// Times `work` on dense registers, their packed form and room for a result of either kind.
fn over_registers(bencher: Bencher, width: usize, mut work: impl FnMut(&[u8], &[u8], &mut [u8])) {
    let (dense, mut packed, mut result) = (dense(), vec![0; packed_len(REGISTERS, width)], vec![0; REGISTERS]);
    kernel().pack(&dense, width, &mut packed);
    bencher.counter(BytesCount::new(REGISTERS)).bench_local(|| work(&dense, &packed, black_box(&mut result)));
}

#[divan::bench]
fn memcpy(bencher: Bencher) {
    over_registers(bencher, 8, |dense, _, result| result.copy_from_slice(dense));
}

#[divan::bench(args = [5, 6])]
fn unite_packed(bencher: Bencher, width: usize) {
    over_registers(bencher, width, |_, packed, result| kernel().raise_packed(result, packed, width));
}

#[divan::bench]
fn unite_dense(bencher: Bencher) {
    over_registers(bencher, 8, |dense, _, result| kernel().raise(result, dense));
}

#[divan::bench(args = [5, 6])]
fn pack(bencher: Bencher, width: usize) {
    over_registers(bencher, width, |dense, packed, result| kernel().pack(dense, width, &mut result[..packed.len()]));
}

#[divan::bench(args = [5, 6])]
fn histogram_of_packed(bencher: Bencher, width: usize) {
    over_registers(bencher, width, |_, packed, _| {
        let mut counts = [0; 256];
        kernel().for_each_block(packed, width, REGISTERS, |_, block| kernel().count(block, &mut counts));
        black_box(counts);
    });
}

#[divan::bench]
fn count_filled(bencher: Bencher) {
    over_registers(bencher, 8, |dense, _, _| {
        black_box(kernel().count_above(dense, None));
    });
}

/// Times `work` on each block of dense registers, its planes and room for a result.
fn over_planes(bencher: Bencher, depth: usize, mut work: impl FnMut(Band, &[u8], &[u8], &mut [u8])) {
    let (band, dense) = (Band { depth: depth as u8, base: 2 }, dense());
    let (mut planes, mut result) = (vec![0; band.planes_len(REGISTERS)], vec![0; REGISTERS]);
    for (dense, planes) in dense.chunks(BLOCK).zip(planes.chunks_mut(band.planes_len(BLOCK))) {
        kernel().split_planes(dense, band, planes);
    }
    bencher.counter(BytesCount::new(REGISTERS)).bench_local(|| {
        let blocks = dense.chunks(BLOCK).zip(planes.chunks(band.planes_len(BLOCK))).zip(result.chunks_mut(BLOCK));
        blocks.for_each(|((dense, planes), result)| work(band, dense, planes, black_box(result)));
    });
}

#[divan::bench(args = [2, 3])]
fn unite_planes(bencher: Bencher, depth: usize) {
    over_planes(bencher, depth, |band, dense, planes, result| kernel().raise_planes(result, planes, band, dense));
}

#[divan::bench(args = [2, 3])]
fn split_planes(bencher: Bencher, depth: usize) {
    over_planes(bencher, depth, |band, dense, planes, result| {
        kernel().split_planes(dense, band, &mut result[..planes.len()]);
    });
}

#[divan::bench(args = [2, 3])]
fn find_escapes(bencher: Bencher, depth: usize) {
    over_planes(bencher, depth, |band, _, planes, result| {
        black_box(kernel().find_escapes(planes, band, &mut result[..BLOCK / 8]));
    });
}

/// Times the validation and union of a stored sketch of so many values. The sketches
/// take turns, or the processor would learn the branches of one.
fn unite_stored(bencher: Bencher, values: usize, compact: bool) {
    let header = Header { compact, kind: KeyKind::Integer, family: Family::Xxh3, shape: Family::Xxh3.default_shape() };
    let (all, mut union) = (hashes(values.max(3000) as u64 * 64), Sketch::new(header, Global));
    union.add_all(&all);
    let stored = |hashes: &[u64]| -> Vec<u8> {
        let mut sketch = Sketch::new(header, Global);
        sketch.add_all(hashes);
        sketch.as_ref().encode(Sparsity::Auto).expect("it is small")
    };
    let sketches: Vec<_> = all.chunks(values).map(stored).collect();
    let mut turns = sketches.iter().cycle();
    bencher.bench_local(|| union.absorb(HllRef::parse(turns.next().expect("a cycle has no end"))?, Rule::Union));
}

#[divan::bench(args = SIZES)]
fn stored_plain(bencher: Bencher, values: usize) {
    unite_stored(bencher, values, false);
}

#[divan::bench(args = SIZES)]
fn stored_compact(bencher: Bencher, values: usize) {
    unite_stored(bencher, values, true);
}

fn over_values(bencher: Bencher, mut work: impl FnMut(u64) -> u64) {
    let values = hashes(VALUES);
    bencher
        .counter(ItemsCount::new(VALUES))
        .bench_local(|| black_box(&values).iter().fold(0, |sum, &value| sum ^ work(value)));
}

#[divan::bench]
fn thousand_xxh3(bencher: Bencher) {
    over_values(bencher, |value| hash::xxh3(&value.to_le_bytes()));
}

#[divan::bench]
fn thousand_murmur3(bencher: Bencher) {
    over_values(bencher, |value| hash::murmur3(&value.to_le_bytes(), 0));
}

#[divan::bench]
fn thousand_hll_adds(bencher: Bencher) {
    let mut sketch = Sketch::new(Header::new(Family::Xxh3, Family::Xxh3.default_shape()), Global);
    sketch.add_all(&hashes(100_000));
    over_values(bencher, |hash| {
        sketch.add(hash);
        hash
    });
}

/// A sketch of the default shape that has seen each of 100,000 values once.
fn count_min() -> cms::Sketch {
    let mut sketch = cms::Sketch::new(cms::Shape::for_error(0.001, 0.01, 0).expect("valid"), Global);
    for hash in hashes(100_000) {
        sketch.add(KeyKind::Integer, hash, cms::Weight::ONE).expect("no overflow");
    }
    sketch
}

#[divan::bench]
fn thousand_cms_adds(bencher: Bencher) {
    let mut sketch = count_min();
    over_values(bencher, |hash| sketch.add(KeyKind::Integer, hash, cms::Weight::ONE).expect("no overflow").into());
}

#[divan::bench]
fn thousand_cms_lookups(bencher: Bencher) {
    let stored: Vec<u8> = count_min().encode();
    let lookup = cms::Lookup::open(&stored).expect("valid");
    over_values(bencher, |hash| lookup.estimate(KeyKind::Integer, hash).expect("the same kind"));
}
