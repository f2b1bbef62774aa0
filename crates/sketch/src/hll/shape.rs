//! A sketch's parameters, each checked once on the way in.

use std::fmt;

use super::{Error, Family, Result};
use crate::key::KeyKind;
use crate::simd::packed_len;

/// The precision: a sketch has 2^log2m registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Log2m(u8);

impl Log2m {
    /// The lowest precision that can be estimated from.
    pub const MIN: Self = Self(4);
    pub const MAX: Self = Self(30);

    /// A precision that can be estimated from.
    #[inline]
    pub fn new(log2m: i32) -> Result<Self> {
        match log2m {
            4..=30 => Ok(Self(log2m as u8)),
            _ => Err(Error::parameter("log2m", "between 4 and 30", log2m)),
        }
    }

    /// Any precision that can be stored. postgresql-hll accepts 0 to 3, so old data may have them.
    #[inline]
    pub fn storable(log2m: i32) -> Result<Self> {
        match log2m {
            0..=30 => Ok(Self(log2m as u8)),
            _ => Err(Error::parameter("log2m", "between 0 and 30", log2m)),
        }
    }

    /// This precision, or the highest.
    #[inline]
    pub(super) fn clamped(log2m: u8) -> Self {
        Self(log2m).min(Self::MAX)
    }

    /// The lowest precision whose standard error is at most `error`.
    pub fn for_error(error: f64) -> Result<Self> {
        let valid = "at least 0.0000318 and below 1";
        (Self::MIN.0..=Self::MAX.0)
            .map(Self)
            .find(|log2m| log2m.standard_error() <= error && error < 1.0)
            .ok_or_else(|| Error::parameter("error", valid, format_args!("{error:?}")))
    }

    #[inline]
    pub const fn get(self) -> u8 {
        self.0
    }

    /// The number of registers, m.
    #[inline]
    pub const fn registers(self) -> usize {
        1 << self.0
    }

    /// The relative standard error of a large estimate, 1.04/√m.
    pub fn standard_error(self) -> f64 {
        1.04 / (self.registers() as f64).sqrt()
    }
}

impl fmt::Display for Log2m {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The bits in a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Regwidth(u8);

impl Regwidth {
    #[inline]
    pub fn new(regwidth: i32) -> Result<Self> {
        match regwidth {
            1..=8 => Ok(Self(regwidth as u8)),
            _ => Err(Error::parameter("regwidth", "between 1 and 8", regwidth)),
        }
    }

    #[inline]
    pub const fn get(self) -> u8 {
        self.0
    }

    /// The highest rank that a register holds.
    #[inline]
    pub const fn max_rank(self) -> u8 {
        u8::MAX >> (8 - self.0)
    }
}

/// How many hashes a sketch keeps exactly. It holds the stored cutoff: 0 for none, 63 for automatic, and
/// otherwise one more than the logarithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Expthresh(u8);

impl Expthresh {
    pub const NEVER: Self = Self(0);
    pub const AUTO: Self = Self(63);

    #[inline]
    pub fn new(expthresh: i64) -> Result<Self> {
        match expthresh {
            -1 => Ok(Self::AUTO),
            0 => Ok(Self::NEVER),
            1..=8192 if expthresh.count_ones() == 1 => Ok(Self(expthresh.ilog2() as u8 + 1)),
            _ => {
                let valid = "-1, 0 or a power of two up to 8192";
                Err(Error::parameter("expthresh", valid, expthresh))
            }
        }
    }

    /// The number as users give it.
    pub const fn get(self) -> i64 {
        match self {
            Self::AUTO => -1,
            Self::NEVER => 0,
            Self(cutoff) => 1 << (cutoff - 1),
        }
    }
}

/// The four parameters. Sketches unite only where all of them match.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shape {
    pub log2m: Log2m,
    pub regwidth: Regwidth,
    pub expthresh: Expthresh,
    pub sparseon: bool,
}

impl Shape {
    pub(super) const fn preset(log2m: u8, regwidth: u8, expthresh: Expthresh) -> Self {
        Self { log2m: Log2m(log2m), regwidth: Regwidth(regwidth), expthresh, sparseon: true }
    }

    /// This shape with its first parameters replaced, in the order log2m, regwidth, expthresh, sparseon.
    /// `log2m` checks the first of them.
    #[inline]
    pub fn with_parameters(
        mut self,
        parameters: impl IntoIterator<Item = i64>,
        log2m: impl Fn(i32) -> Result<Log2m>,
    ) -> Result<Self> {
        let narrow = |value: i64| value.clamp(i32::MIN.into(), i32::MAX.into()) as i32;
        for (position, value) in parameters.into_iter().enumerate() {
            match (position, value) {
                (0, _) => self.log2m = log2m(narrow(value))?,
                (1, _) => self.regwidth = Regwidth::new(narrow(value))?,
                (2, _) => self.expthresh = Expthresh::new(value)?,
                (3, 0 | 1) => self.sparseon = value == 1,
                (3, _) => return Err(Error::parameter("sparseon", "0 or 1", value)),
                _ => return Err(Error::parameter("the number of parameters", "at most 4", position + 1)),
            }
        }
        Ok(self)
    }

    /// The parameters as users give them.
    pub fn parameters(self) -> [i64; 4] {
        let (log2m, regwidth) = (self.log2m.0.into(), self.regwidth.0.into());
        [log2m, regwidth, self.expthresh.get(), self.sparseon.into()]
    }

    /// Bytes 1 and 2 of a stored sketch.
    pub fn to_bytes(self) -> [u8; 2] {
        [(self.regwidth.0 - 1) << 5 | self.log2m.0, u8::from(self.sparseon) << 6 | self.expthresh.0]
    }

    /// The inverse of [`Self::to_bytes`]. Any cutoff is read, as other writers allow more than 8,192.
    #[inline]
    pub fn from_bytes([size, options]: [u8; 2]) -> Result<Self, super::Defect> {
        let log2m = Log2m(size & 31);
        if log2m > Log2m::MAX {
            return Err(super::Defect::Log2m(log2m.0));
        }
        Ok(Self {
            log2m,
            regwidth: Regwidth((size >> 5) + 1),
            expthresh: Expthresh(options & 63),
            sparseon: options & 64 != 0,
        })
    }

    /// The shape as one number, as a column records it. Regwidth 8 does not fit its three bits and is 0 there.
    pub fn to_modifier(self) -> i32 {
        i32::from(self.log2m.0) << 10
            | i32::from(self.regwidth.0 % 8) << 7
            | i32::from(self.expthresh.0) << 1
            | i32::from(self.sparseon)
    }

    /// The inverse of [`Self::to_modifier`].
    pub fn from_modifier(modifier: i32) -> Result<Self> {
        let regwidth = (modifier >> 7 & 7) as u8;
        Ok(Self {
            log2m: Log2m::storable(modifier >> 10)?,
            regwidth: Regwidth(if regwidth == 0 { 8 } else { regwidth }),
            expthresh: Expthresh((modifier >> 1 & 63) as u8),
            sparseon: modifier & 1 == 1,
        })
    }

    /// The bytes in a FULL body.
    #[inline]
    pub fn full_len(self) -> usize {
        packed_len(self.log2m.registers(), self.regwidth.0.into())
    }

    /// The bits in a SPARSE word.
    #[inline]
    pub fn word_bits(self) -> usize {
        usize::from(self.log2m.0 + self.regwidth.0)
    }

    /// The most hashes that a sketch keeps exactly. Automatic means as many as fit in a FULL body.
    #[inline]
    pub fn explicit_limit(self) -> u64 {
        match self.expthresh {
            Expthresh::AUTO => (self.full_len() as u64 / 8).min(16_383),
            fixed => fixed.get() as u64,
        }
    }

    /// The most precise shape that sketches of both shapes can be brought to.
    pub fn meet(self, other: Self) -> Self {
        let agreed = self.expthresh == other.expthresh;
        Self {
            log2m: self.log2m.min(other.log2m),
            regwidth: self.regwidth.min(other.regwidth),
            expthresh: if agreed { self.expthresh } else { Expthresh::NEVER },
            sparseon: self.sparseon && other.sparseon,
        }
    }

    /// What first tells two shapes apart, for a message.
    pub fn first_difference(self, other: Self) -> &'static str {
        match () {
            () if self.log2m != other.log2m => "precision",
            () if self.regwidth != other.regwidth => "register width",
            () if self.expthresh != other.expthresh => "expthresh",
            () => "sparseon",
        }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [log2m, regwidth, expthresh, sparseon] = self.parameters();
        write!(f, "({log2m},{regwidth},{expthresh},{sparseon})")
    }
}

/// All that a sketch says about itself, apart from its content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Header {
    pub family: Family,
    pub shape: Shape,
    pub kind: KeyKind,
    /// Whether it keeps short hashes and is stored in the fewest bytes. Never in version 1.
    pub compact: bool,
}

impl Header {
    /// The header of a plain sketch that records no kind of key.
    pub const fn new(family: Family, shape: Shape) -> Self {
        Self { family, shape, kind: KeyKind::None, compact: false }
    }

    /// The storage version that holds this header.
    #[inline]
    pub fn version(self) -> u8 {
        if self.family == Family::Murmur3 { 1 } else { 2 }
    }

    /// The register that a hash belongs to, and its rank there.
    #[inline(always)]
    pub fn place(self, hash: u64) -> (u32, u8) {
        let (index, rank) = self.family.place(hash, self.shape.log2m);
        (index, rank.min(self.shape.regwidth.max_rank()))
    }
}
