//! What a sketch says about itself, and the rule by which two sketches' headers combine.

use super::{Error, Result};
use crate::interop::Format;
use crate::key::KeyKind;
use crate::{hll, names};

/// The θ of a sketch that holds every hash of its set.
pub const ALL: u64 = 1 << 63;

/// Who hashed a sketch's values. The numbers are stored, and are those of an `hll`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Family {
    Xxh3 = hll::Family::Xxh3 as u8,
    DataSketches = hll::Family::DataSketches as u8,
}

impl Family {
    pub(super) const ALL: [Self; 2] = [Self::Xxh3, Self::DataSketches];

    /// The family of this name, in any letter case. Each name of DataSketches' format names its hash too: only for
    /// its HLL sketches does Druid hash text another way.
    pub fn from_name(name: &[u8]) -> Result<Self> {
        let named = hll::Family::from_name(name).ok().or(Format::from_name(name).ok().map(Format::family));
        Self::ALL.into_iter().find(|family| Some(family.of_hll()) == named).ok_or_else(|| {
            let valid = "xxh3, datasketches, spark, databricks or druid";
            Error::parameter("hash", valid, format_args!("\"{}\"", names::shown(name)))
        })
    }

    pub fn name(self) -> &'static str {
        self.of_hll().name()
    }

    /// The family of `hll` that takes the same types of value.
    pub fn of_hll(self) -> hll::Family {
        match self {
            Self::Xxh3 => hll::Family::Xxh3,
            Self::DataSketches => hll::Family::DataSketches,
        }
    }
}

/// A sketch keeps at most k = 2^log2k hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Log2k(u8);

impl Log2k {
    pub const DEFAULT: Self = Self(12);
    /// So many hashes stay within the limit on stored bytes, whatever their tallies.
    pub const MAX: Self = Self(24);

    pub fn new(log2k: i64) -> Result<Self> {
        match log2k {
            4..=24 => Ok(Self(log2k as u8)),
            _ => Err(Error::parameter("log2k", "between 4 and 24", log2k)),
        }
    }

    /// This one, or the lowest above it that keeps so many hashes.
    pub(crate) fn raised_to_hold(self, hashes: usize) -> Result<Self> {
        (self.0..=Self::MAX.0).map(Self).find(|log2k| log2k.k() >= hashes).ok_or(Error::TooManyHashes(hashes))
    }

    pub const fn get(self) -> u8 {
        self.0
    }

    #[inline]
    pub fn k(self) -> usize {
        1 << self.0
    }
}

/// What one row adds to its member's tally.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Weight(pub(super) u64);

impl Weight {
    pub const ONE: Self = Self(1);

    #[inline]
    pub fn new(weight: i64) -> Result<Self> {
        weight.try_into().map(Self).map_err(|_| Error::parameter("a weight", "0 or more", weight))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub family: Family,
    /// Only `xxh3` records one.
    pub kind: KeyKind,
    pub log2k: Log2k,
    /// The sketch holds the hashes below this. It is from 1 to [`ALL`].
    pub theta: u64,
}

impl Header {
    /// That of the empty set which NULL stands for. Each field is the highest, so it changes no header that it meets.
    pub const NEUTRAL: Self = Self { family: Family::DataSketches, kind: KeyKind::None, log2k: Log2k::MAX, theta: ALL };

    /// That of the sketch which a rollup intersects in place of NULL. No values lead to so low a θ.
    pub const STAND_IN: Self = Self { theta: 1, ..Self::NEUTRAL };

    /// That of a sketch which has dropped no hash.
    pub fn exact(family: Family, kind: KeyKind, log2k: Log2k) -> Self {
        Self { family, kind, log2k, theta: ALL }
    }

    /// The share of its set that the sketch holds: p.
    pub fn share(self) -> f64 {
        self.theta as f64 / ALL as f64
    }

    /// Whether a sketch of so many hashes is the empty set. With a lower θ it is a sample that caught nothing.
    #[inline]
    pub(super) fn is_empty_with(self, hashes: usize) -> bool {
        hashes == 0 && self.theta == ALL
    }

    /// The lower log2k and θ of the two, and the hash and kind of key that they share. `empty` tells of each whether
    /// it is the empty set, which goes with any hash and kind.
    #[inline]
    pub(super) fn meet(self, other: Self, empty: [bool; 2]) -> Result<Self> {
        let [one, another] = [self, other].map(|header| (header.family, header.kind));
        let (family, kind) = match empty {
            [true, true] => one.min(another),
            [true, false] => another,
            [false, true] => one,
            _ if self.family != other.family => return Err(Error::FamilyMismatch(self.family, other.family)),
            _ if self.kind != other.kind => return Err(Error::KindMismatch(self.kind, other.kind)),
            _ => one,
        };
        Ok(Self { family, kind, log2k: self.log2k.min(other.log2k), theta: self.theta.min(other.theta) })
    }

    /// As [`Self::meet`], for a union. The empty set has dropped no hash, so its log2k limits no other set.
    #[inline]
    pub(super) fn unite(self, other: Self, empty: [bool; 2]) -> Result<Self> {
        let met = self.meet(other, empty)?;
        Ok(match empty {
            [true, false] => other,
            [false, true] => self,
            _ => met,
        })
    }
}
