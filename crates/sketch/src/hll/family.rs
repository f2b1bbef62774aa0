//! Hash families: how each system turns a hash into a register and a rank, and how that folds.
//!
//! Some systems take the index from the hash's high bits. We keep their register i at i with its bits reversed,
//! so that in every family a fold to a lower precision sends register i to i mod 2^p′.

use std::sync::LazyLock;

use super::{Error, Expthresh, Log2m, Result, Shape};
use crate::{hash, names};

static HASH_NAMES: LazyLock<String> = LazyLock::new(|| names::list(Family::names()));

/// Who hashed a sketch's values. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Family {
    /// Storage version 1, which has no byte for the family.
    Murmur3 = 0,
    Xxh3 = hash::XXH3_NUMBER,
    Redis = 2,
    /// Its hash has 128 bits. [`Family::datasketches_hash`] keeps the 64 that matter.
    DataSketches = 3,
    BigQuery = 4,
    Trino = 5,
    BareBones = 6,
}

impl Family {
    pub const ALL: [Self; 7] =
        [Self::Murmur3, Self::Xxh3, Self::Redis, Self::DataSketches, Self::BigQuery, Self::Trino, Self::BareBones];

    /// The names of systems that hash and write as a family does that is named after another.
    const OTHER_NAMES: [(&str, Self); 5] = [
        ("valkey", Self::Redis),
        ("spark", Self::DataSketches),
        ("databricks", Self::DataSketches),
        ("presto", Self::Trino),
        ("athena", Self::Trino),
    ];

    /// Each family's own name, and then its others.
    pub(crate) fn names() -> impl Iterator<Item = (&'static str, Self)> {
        Self::ALL.into_iter().flat_map(|family| {
            let others = Self::OTHER_NAMES.into_iter().filter(move |&(_, other)| other == family);
            [(family.name(), family)].into_iter().chain(others)
        })
    }

    /// The family of this name, in any letter case.
    pub fn from_name(name: &[u8]) -> Result<Self> {
        names::find(Self::names(), name)
            .ok_or_else(|| Error::parameter("hash", &HASH_NAMES, format_args!("\"{}\"", names::shown(name))))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Murmur3 => "murmur3",
            Self::Xxh3 => hash::XXH3_NAME,
            Self::Redis => "redis",
            Self::DataSketches => "datasketches",
            Self::BigQuery => "bigquery",
            Self::Trino => "trino",
            Self::BareBones => "barebones",
        }
    }

    /// The parameters of a sketch of plain values where none are given. A foreign family has its system's.
    pub const fn default_shape(self) -> Shape {
        match self {
            Self::Murmur3 | Self::Xxh3 => Shape::preset(14, 5, Expthresh::AUTO),
            Self::Redis => Shape::preset(14, 6, Expthresh::NEVER),
            Self::BigQuery => Shape::preset(15, 6, Expthresh::NEVER),
            Self::DataSketches | Self::Trino | Self::BareBones => Shape::preset(12, 6, Expthresh::NEVER),
        }
    }

    /// A DataSketches hash in 64 bits: the rank that the second half gives, above the low 58 bits of the first.
    #[inline]
    pub fn datasketches_hash(first: u64, second: u64) -> u64 {
        u64::from(second.leading_zeros().min(62) + 1) << 58 | first & (u64::MAX >> 6)
    }

    /// Whether the family's own system takes a register's index from the high bits of the hash.
    #[inline]
    pub fn indexes_by_high_bits(self) -> bool {
        matches!(self, Self::BigQuery | Self::Trino | Self::BareBones)
    }

    /// Where we keep the register that this family's own system numbers `index`, and the other way round.
    #[inline]
    pub fn position(self, index: u32, log2m: Log2m) -> u32 {
        if self.indexes_by_high_bits() { (u64::from(index.reverse_bits()) >> (32 - log2m.get())) as u32 } else { index }
    }

    /// The register of a hash, and its rank before the register's width caps it.
    #[inline(always)]
    pub(super) fn place(self, hash: u64, log2m: Log2m) -> (u32, u8) {
        let p = u32::from(log2m.get());
        let (bits, rank) = match hash >> p {
            _ if self.is_foreign() => self.place_foreign(hash, p),
            0 => (hash, 0),
            rest => (hash, rest.trailing_zeros() + 1),
        };
        (bits as u32 & ((1 << p) - 1), rank as u8)
    }

    /// Whether it is another system's.
    #[inline]
    pub fn is_foreign(self) -> bool {
        self > Self::Xxh3
    }

    /// Bits whose low p are the register, and the rank.
    #[inline]
    fn place_foreign(self, hash: u64, p: u32) -> (u64, u32) {
        let run = |zeros: u32| zeros.min(64 - p) + 1;
        match self {
            Self::DataSketches => (hash, (hash >> 58) as u32),
            Self::BigQuery | Self::Trino => (hash.reverse_bits(), run((hash << p).leading_zeros())),
            Self::BareBones => (hash.reverse_bits(), run(hash.trailing_zeros())),
            _ => (hash, run((hash >> p).trailing_zeros())),
        }
    }

    /// The register and rank at precision `to` of the hash that set this non-zero register at `from`.
    #[inline]
    pub(super) fn fold(self, index: u32, rank: u8, from: Log2m, to: Log2m) -> (u32, u8) {
        let dropped = from.get() - to.get();
        // The bits that leave the index.
        let freed = index >> to.get();
        let rank = match self {
            Self::DataSketches => rank,
            // The rank counts from the other end of the hash, and reaches the freed bits only if it was the top one.
            Self::BareBones if rank == 65 - from.get() => rank + dropped - (32 - freed.leading_zeros()) as u8,
            Self::BareBones => rank,
            _ if freed == 0 => rank.saturating_add(dropped),
            _ => freed.trailing_zeros() as u8 + 1,
        };
        (index & ((1 << to.get()) - 1), rank)
    }
}
