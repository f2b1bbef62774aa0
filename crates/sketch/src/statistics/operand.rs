//! Sketches brought to one shape, so that their registers can be compared.

use crate::hll::{Contents, Expthresh, HashesRef, Header, Histogram, HllRef, Registers, Result, Rule, Shape, Sketch};
use crate::host;
use crate::memory::{self, Global, Vec};

/// Sketches that may be compared, in the form that suits them all.
pub enum Operands<'a> {
    /// One of them is undefined.
    Undefined,
    /// Each has its hashes. `None` is an empty set.
    Exact(std::vec::Vec<Option<HashesRef<'a>>>),
    Estimated(std::vec::Vec<Operand<'a>>),
}

impl<'a> Operands<'a> {
    /// Refuses and folds as a merge does. `None` is the empty set.
    pub fn new(sketches: &[Option<HllRef<'a>>]) -> Result<Self> {
        let sketches = sketches.iter().map(|sketch| sketch.filter(|sketch| !sketch.is_empty()));
        let mut merged: Option<Header> = None;
        if let Some(first) = sketches.clone().flatten().next() {
            for sketch in sketches.clone().flatten() {
                let header = Rule::Merge.header(first, sketch)?;
                let shape = merged.map_or(header.shape, |merged| merged.shape.meet(header.shape));
                merged = Some(Header { shape, ..header });
            }
        }
        let contents = || sketches.clone().flatten().map(HllRef::contents);
        Ok(match merged {
            _ if contents().any(|contents| matches!(contents, Contents::Undefined)) => Self::Undefined,
            Some(header) if contents().any(|contents| matches!(contents, Contents::Registers(_))) => {
                Self::Estimated(sketches.map(|sketch| Operand::new(sketch, header)).collect::<Result<_>>()?)
            }
            _ => Self::Exact(sketches.map(hashes).collect()),
        })
    }
}

fn hashes(sketch: Option<HllRef<'_>>) -> Option<HashesRef<'_>> {
    match sketch?.contents() {
        Contents::Hashes(hashes) => Some(hashes),
        _ => None,
    }
}

/// How many hashes are in all of the sets. Where any are short, all are compared by the bits of the shortest.
pub fn count_common(sets: &[Option<HashesRef<'_>>]) -> usize {
    let shortest = sets.iter().filter_map(|set| set.and_then(HashesRef::shortening)).min();
    let sorted = sets.iter().map(|set| set.map_or(memory::with_capacity(0, Global), |set| set.sorted_as(shortest)));
    let common = sorted.reduce(|mut common: Vec<i64>, other| {
        let mut step = 0;
        common.retain(|hash| {
            step += 1;
            host::poll(step);
            other.binary_search(hash).is_ok()
        });
        common
    });
    common.map_or(0, |common| common.len())
}

/// A set as registers of the common shape.
pub struct Operand<'a> {
    pub shape: Shape,
    pub registers: Registers,
    /// Its hashes, if it came with them.
    pub hashes: Option<HashesRef<'a>>,
    /// Exact if it has its hashes.
    pub cardinality: f64,
}

impl<'a> Operand<'a> {
    fn new(sketch: Option<HllRef<'a>>, mut header: Header) -> Result<Self> {
        header.shape.expthresh = Expthresh::NEVER;
        let shape = header.shape;
        let mut registers = Registers::with_capacity(shape.log2m, 0, Global);
        let converted = Sketch::convert(sketch.unwrap_or(HllRef::empty(header)), header, Global);
        if let Contents::Registers(converted) = converted.as_ref().contents() {
            registers.raise_all(converted);
        }
        let (hashes, estimated) = (hashes(sketch), estimate(shape, &registers)?);
        let cardinality = hashes.map_or(estimated, |hashes| hashes.count() as f64);
        Ok(Self { shape, registers, hashes, cardinality })
    }

    /// The registers of this set's union with another.
    pub fn united_with(&self, other: &Registers) -> Registers {
        let mut union = Registers::with_capacity(self.shape.log2m, 0, Global);
        union.raise_all(self.registers.as_ref());
        union.raise_all(other.as_ref());
        union
    }
}

pub fn estimate(shape: Shape, registers: &Registers) -> Result<f64> {
    Ok(Histogram::of(shape, registers.as_ref())?.estimate())
}
