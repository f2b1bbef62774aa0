//! What can go wrong on the way in or out.

use super::{Format, Mistake};
use crate::hll::{Family, Log2m};
use crate::{MAX_STORED_BYTES, names};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("format must be {}, not \"{}\"", names::list(Format::names()), .0)]
    UnknownFormat(String),
    #[error("invalid {format} sketch: {defect}")]
    Malformed { format: Format, defect: Defect, mistake: Option<Mistake> },
    #[error("a {format} sketch of {bytes} bytes exceeds the limit of {} MiB", MAX_STORED_BYTES >> 20)]
    TooLarge { format: Format, bytes: usize },
    #[error("cannot export an hll sketch to {format}: {obstacle}")]
    Unexportable { format: Format, obstacle: Obstacle },
}

/// Why bytes are not a sketch of some format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Defect {
    #[error("it ends within {part}, after {actual} of {expected} bytes")]
    Truncated { part: &'static str, expected: usize, actual: usize },
    #[error("it has {} extra {} at the end", .0, if *.0 == 1 { "byte" } else { "bytes" })]
    Padded(usize),
    #[error("{name} must be {valid}, not {value}")]
    Field { name: &'static str, valid: &'static str, value: u64 },
    #[error("it declares {declared} {items}, but holds {actual}")]
    Count { items: &'static str, declared: u64, actual: u64 },
    #[error(transparent)]
    Rank(#[from] ImpossibleRank),
    #[error("it is a {0} sketch, not an HLL sketch")]
    OtherSketch(&'static str),
    #[error(
        "the value type must be 8 (64-bit integers) or 11 (strings and bytes), not {}{}",
        .0,
        if *.0 == 7 { " (32-bit integers)" } else { "" }
    )]
    ValueType(u64),
    /// A cause that needs no figures.
    #[error("{0}")]
    Other(&'static str),
}

/// Why the other system would refuse a sketch, or miscount it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    #[error("it is hashed with {}", .0.name())]
    Family(Family),
    #[error("its log2m is {log2m}, and the format needs at least {lowest}")]
    Precision { log2m: Log2m, lowest: u8 },
    #[error("its regwidth is {0}, and the format needs at least 4")]
    Regwidth(u8),
    #[error("its regwidth of {regwidth} has cut off {registers} of its registers")]
    Saturated { regwidth: u8, registers: u32 },
    #[error(transparent)]
    Rank(#[from] ImpossibleRank),
    #[error("it is UNDEFINED")]
    Undefined,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a register holds {rank}, but no hash gives more than {highest}")]
pub struct ImpossibleRank {
    pub rank: u8,
    pub highest: u8,
}

impl Format {
    pub(super) fn check_size(self, bytes: usize) -> Result<()> {
        if bytes > MAX_STORED_BYTES { Err(Error::TooLarge { format: self, bytes }) } else { Ok(()) }
    }

    #[inline]
    pub(super) fn check_rank(self, rank: u8, log2m: Log2m) -> Result<(), ImpossibleRank> {
        let highest = self.highest_rank(log2m);
        if rank > highest { Err(ImpossibleRank { rank, highest }) } else { Ok(()) }
    }
}

impl Defect {
    pub(super) fn field(name: &'static str, valid: &'static str, value: impl Into<u64>) -> Self {
        Self::Field { name, valid, value: value.into() }
    }

    /// Refuses bytes that hold another number of `items` than they say.
    pub(super) fn check_count(items: &'static str, declared: u64, actual: usize) -> Result<(), Self> {
        let actual = actual as u64;
        if declared == actual { Ok(()) } else { Err(Self::Count { items, declared, actual }) }
    }
}
