//! What can go wrong with a theta sketch.

use super::{Family, Log2k};
use crate::key::KeyKind;
use crate::{MAX_STORED_BYTES, interop};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("invalid theta value: {0}")]
    Malformed(#[from] Defect),
    #[error("invalid partial state of a theta aggregate: unknown version")]
    StateVersion,
    #[error("{name} must be {valid}, not {value}")]
    Parameter { name: &'static str, valid: &'static str, value: String },
    #[error("the parameters of theta_add_agg must not vary within a group")]
    VaryingParameters,
    #[error("a theta sketch of {0} bytes exceeds the limit of {limit} MiB", limit = MAX_STORED_BYTES >> 20)]
    Oversize(usize),
    #[error("a theta sketch of {0} hashes exceeds the limit of {limit}", limit = Log2k::MAX.k())]
    TooManyHashes(usize),
    #[error("cannot combine theta sketches hashed with {} and with {}", .0.name(), .1.name())]
    FamilyMismatch(Family, Family),
    #[error("cannot combine theta sketches of {} and of {} values", .0.name(), .1.name())]
    KindMismatch(KeyKind, KeyKind),
    #[error("a tally in a theta sketch would exceed {}", i64::MAX)]
    Overflow,
    #[error("invalid datasketches Theta sketch: {0}")]
    Foreign(#[from] interop::Defect),
    #[error("invalid datasketches Theta sketch: it is an HLL sketch")]
    ForeignHll,
    #[error("invalid datasketches Theta sketch: it is a {0} sketch")]
    ForeignOther(&'static str),
    #[error("cannot import a Theta sketch that was hashed with another seed than 9001")]
    Seed,
    #[error("cannot export a theta sketch to datasketches: it is hashed with {}", .0.name())]
    Unexportable(Family),
}

/// Why bytes are not a sketch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Defect {
    #[error("it has {actual} bytes, but its header needs {expected}")]
    ShortHeader { expected: usize, actual: usize },
    #[error("it has {actual} bytes, but should have {expected}")]
    Length { expected: usize, actual: usize },
    #[error("unknown format 0x{0:02x}")]
    Format(u8),
    #[error("unknown hash family {0}")]
    Family(u8),
    #[error("kind of key {0} is unknown, or does not go with its hash")]
    Kind(u8),
    #[error("its {0} is out of range")]
    Range(&'static str),
    #[error("hash {0} is not below theta")]
    AboveTheta(usize),
    #[error("its {0} are not packed in the fewest bits, with zeros after them")]
    Packing(&'static str),
}

impl Error {
    /// A parameter outside its range. `valid` completes "must be".
    #[cold]
    pub(crate) fn parameter(name: &'static str, valid: &'static str, value: impl ToString) -> Self {
        Self::Parameter { name, valid, value: value.to_string() }
    }

    pub(crate) fn check_size(bytes: usize) -> Result<()> {
        if bytes > MAX_STORED_BYTES { Err(Self::Oversize(bytes)) } else { Ok(()) }
    }
}
