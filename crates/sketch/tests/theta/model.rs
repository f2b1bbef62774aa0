//! A sketch as a map, and its bytes as `docs/storage.md` has them, written bit by bit.

use std::collections::BTreeMap;

use proptest::prelude::*;
use sketch::memory::Global;
use sketch::theta::{ALL, Error, Sketch, Weight};

use crate::simulation::header;

/// A 64-bit hash and a weight for each.
pub type Rows = Vec<(u64, i64)>;

/// Rows that often repeat a hash, with the lowest and highest hashes and a few huge weights among them.
pub fn rows() -> impl Strategy<Value = Rows> {
    let scattered = (0..150u64).prop_map(|value| sketch::hash::xxh3(&value.to_le_bytes()));
    let hash = prop_oneof![30 => scattered, 1 => 0..6u64, 1 => u64::MAX - 5..=u64::MAX];
    let weight = prop_oneof![200 => 0..4i64, 5 => 0..1i64 << 58, 2 => Just(i64::MAX)];
    prop_oneof![0..1usize, 0..12usize, 0..300usize]
        .prop_flat_map(move |len| prop::collection::vec((hash.clone(), weight.clone()), len))
}

pub fn built(log2k: u8, rows: &[(u64, i64)]) -> Sketch {
    let mut sketch = Sketch::new(header(log2k), Global);
    rows.iter().for_each(|&(hash, weight)| sketch.add(hash, Weight::new(weight).unwrap()));
    sketch
}

#[derive(Clone, Debug)]
pub struct Model {
    pub log2k: u8,
    pub theta: u64,
    pub tallies: BTreeMap<u64, u128>,
}

/// A model whose tallies can be stored.
pub fn storable() -> impl Strategy<Value = Model> {
    (4..8u8, rows()).prop_map(|(log2k, rows)| {
        let mut model = Model::of(log2k, &rows);
        model.tallies.values_mut().for_each(|tally| *tally = (*tally).min(i64::MAX as u128));
        model
    })
}

impl Model {
    pub fn of(log2k: u8, rows: &[(u64, i64)]) -> Self {
        let mut tallies = BTreeMap::new();
        rows.iter().for_each(|&(hash, weight)| *tallies.entry(hash >> 1).or_default() += weight as u128);
        Self { log2k, theta: ALL, tallies }.cut()
    }

    fn cut(mut self) -> Self {
        self.theta = self.theta.min(self.tallies.keys().nth(1 << self.log2k).copied().unwrap_or(ALL));
        self.tallies.retain(|&hash, _| hash < self.theta);
        self
    }

    fn is_empty(&self) -> bool {
        self.theta == ALL && self.tallies.is_empty()
    }

    pub fn union(all: &[Self]) -> Self {
        let mut tallies = BTreeMap::new();
        all.iter().flat_map(|one| &one.tallies).for_each(|(&hash, tally)| *tallies.entry(hash).or_default() += tally);
        // The empty set decides the log2k only if there is no other.
        let (_, log2k) = all.iter().map(|one| (one.is_empty(), one.log2k)).min().unwrap();
        Self { log2k, theta: all.iter().map(|one| one.theta).min().unwrap(), tallies }.cut()
    }

    pub fn intersection(all: &[Self]) -> Self {
        let sum = |hash| all.iter().map(|one| one.tallies.get(&hash)).sum::<Option<u128>>();
        let tallies = all[0].tallies.keys().filter_map(|&hash| Some((hash, sum(hash)?))).collect();
        let theta = all.iter().map(|one| one.theta).min().unwrap();
        Self { log2k: all.iter().map(|one| one.log2k).min().unwrap(), theta, tallies }
    }

    /// Its members that are in the other, or those that are not.
    pub fn sifted(&self, other: &Self, shared: bool) -> Self {
        let theta = if self.is_empty() || shared && other.is_empty() { ALL } else { self.theta.min(other.theta) };
        let mut result = Self { theta, ..self.clone() };
        result.tallies.retain(|hash, _| *hash < theta && other.tallies.contains_key(hash) == shared);
        result
    }

    pub fn bytes(&self) -> Result<Vec<u8>, Error> {
        let hashes: Vec<u128> = self.tallies.keys().map(|&hash| hash.into()).collect();
        let gaps = hashes.first().copied().into_iter().chain(hashes.windows(2).map(|pair| pair[1] - pair[0] - 1));
        let (gap_bits, gaps) = packed(gaps.collect(), 1);
        let (tally_bits, tallies) = packed(self.tallies.values().copied().collect(), 0);
        if tally_bits > 63 {
            return Err(Error::Overflow);
        }
        let (start, count) = ([0xd1, 1, 1, self.log2k, gap_bits, tally_bits], hashes.len() as u32);
        Ok([&start[..], &count.to_le_bytes(), &self.theta.to_le_bytes(), &gaps, &tallies].concat())
    }
}

fn packed(numbers: Vec<u128>, least_bits: u8) -> (u8, Vec<u8>) {
    let width = (least_bits..).find(|&width| numbers.iter().all(|number| number >> width == 0)).unwrap();
    let bits: Vec<u8> =
        numbers.iter().flat_map(|number| (0..width).map(move |bit| (number >> bit & 1) as u8)).collect();
    (width, bits.chunks(8).map(|byte| byte.iter().rev().fold(0, |sum, bit| sum << 1 | bit)).collect())
}
