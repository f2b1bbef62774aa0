//! What can go wrong with a HyperLogLog sketch.

use super::{Family, Log2m, Representation, Shape};
use crate::MAX_STORED_BYTES;
use crate::key::KeyKind;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("invalid hll value: {0}")]
    Malformed(#[from] Defect),
    #[error("invalid partial state of an hll aggregate: {0}")]
    MalformedState(&'static str),
    #[error("{name} must be {valid}, not {value}")]
    Parameter { name: &'static str, valid: &'static str, value: String },
    #[error("cannot unite hll sketches of different {}", .0.first_difference(*.1))]
    ShapeMismatch(Shape, Shape),
    #[error("cannot combine hll sketches hashed with {} and with {}", .0.name(), .1.name())]
    FamilyMismatch(Family, Family),
    #[error("cannot combine hll sketches of {} and of {} values", .0.name(), .1.name())]
    KindMismatch(KeyKind, KeyKind),
    #[error("cannot insert a value of kind {} into an hll sketch of {} values", value.name(), sketch.name())]
    WrongKind { sketch: KeyKind, value: KeyKind },
    #[error("cannot insert a plain value, hashed with xxh3, into a version 1 hll sketch, hashed with murmur3")]
    ValueIntoVersion1,
    #[error("cannot add a murmur3 hash to an hll sketch hashed with {}", .0.name())]
    HashIntoVersion2(Family),
    #[error("the parameters of an hll aggregate must not vary within a group")]
    VaryingParameters,
    #[error("cannot compact a version 1 hll sketch")]
    CompactVersion1,
    #[error("cannot fold an hll sketch of log2m {from} up to log2m {to}")]
    FoldUp { from: Log2m, to: Log2m },
    #[error("cannot estimate from log2m {0}: it must be at least 4")]
    TooFewRegisters(Log2m),
    #[error("{what} of {bytes} bytes exceeds the limit of {} MiB", MAX_STORED_BYTES >> 20)]
    TooLarge { what: &'static str, bytes: usize },
}

/// Why bytes are not a sketch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Defect {
    #[error("the header needs {expected} bytes, but the value has {actual}")]
    ShortHeader { expected: usize, actual: usize },
    #[error("unknown storage version {0}")]
    Version(u8),
    #[error("unknown representation {0}")]
    Representation(u8),
    #[error("unknown hash family {0}")]
    Family(u8),
    #[error("unknown kind of key {0}")]
    Kind(u8),
    #[error("kind of key {} does not go with the hash {}", *.1 as u8, .0.name())]
    KindOfFamily(Family, KeyKind),
    #[error("log2m {0} is above the limit of 30")]
    Log2m(u8),
    #[error("the body of this {} sketch must have {expected} bytes, but has {actual}", representation.name())]
    BodyLength { representation: Representation, expected: usize, actual: usize },
    #[error("an EXPLICIT body must be a multiple of 8 bytes, but has {0}")]
    PartialHash(usize),
    #[error("a SPARSE body of {bytes} bytes does not end with a whole word of {bits} bits")]
    PartialWord { bytes: usize, bits: usize },
    #[error("EXPLICIT hash {0} is not above the one before it")]
    Unordered(usize),
    #[error("the body of this compact sketch is damaged: {0}")]
    Coded(&'static str),
}

impl Error {
    /// A parameter outside its range. `valid` completes "must be".
    pub fn parameter(name: &'static str, valid: &'static str, value: impl ToString) -> Self {
        let value = value.to_string();
        Self::Parameter { name, valid, value }
    }

    /// Refuses `what` if it is above the limit on stored values.
    pub fn check_size(what: &'static str, bytes: usize) -> Result<()> {
        if bytes > MAX_STORED_BYTES {
            return Err(Self::TooLarge { what, bytes });
        }
        Ok(())
    }
}
