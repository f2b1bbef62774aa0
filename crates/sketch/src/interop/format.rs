//! The formats by name, and what each can hold.

use std::fmt;
use std::ops::RangeInclusive;

use super::{Error, Result, ranks};
use crate::hll::{Family, Log2m};
use crate::names;

/// Another system's way to write a sketch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Redis,
    DataSketches,
    /// The type of the values is only written. Any of the three reads a sketch of either type, or of none.
    BigQuery(Option<BigQueryType>),
    Trino,
    BareBones,
}

/// The types of value that we hash as BigQuery does, by their numbers in its format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BigQueryType {
    Int64 = 8,
    String = 11,
}

impl Format {
    /// One format for each foreign family.
    pub const ALL: [Self; 5] = [Self::Redis, Self::DataSketches, Self::BigQuery(None), Self::Trino, Self::BareBones];

    /// The names that are no hash's. Druid hashes text as UTF-16, unless it is told otherwise.
    const OWN_NAMES: [(&str, Self); 3] = [
        ("druid", Self::DataSketches),
        ("bigquery_int64", Self::BigQuery(Some(BigQueryType::Int64))),
        ("bigquery_string", Self::BigQuery(Some(BigQueryType::String))),
    ];

    /// For each family, all of its names and then those that only its formats have.
    pub(super) fn names() -> impl Iterator<Item = (&'static str, Self)> {
        Self::ALL.into_iter().flat_map(|format| {
            let of_family = Family::names().filter(move |&(_, family)| family == format.family());
            let own = Self::OWN_NAMES.into_iter().filter(move |(_, own)| own.family() == format.family());
            of_family.map(move |(name, _)| (name, format)).chain(own)
        })
    }

    /// The format of this name, in any letter case.
    pub fn from_name(name: &[u8]) -> Result<Self> {
        names::find(Self::names(), name).ok_or_else(|| Error::UnknownFormat(names::shown(name)))
    }

    /// The hash of the sketches in this format.
    pub fn family(self) -> Family {
        match self {
            Self::Redis => Family::Redis,
            Self::DataSketches => Family::DataSketches,
            Self::BigQuery(_) => Family::BigQuery,
            Self::Trino => Family::Trino,
            Self::BareBones => Family::BareBones,
        }
    }

    /// The values of log2m that the other system takes.
    pub fn precisions(self) -> RangeInclusive<u8> {
        match self {
            Self::Redis => 14..=14,
            Self::DataSketches => 4..=21,
            Self::BigQuery(_) => 10..=24,
            Self::Trino => 4..=16,
            Self::BareBones => 5..=30,
        }
    }

    /// The highest rank that a hash can have.
    pub fn highest_rank(self, log2m: Log2m) -> u8 {
        // DataSketches takes the rank from a second word, of which the index uses no bits.
        if self == Self::DataSketches { 63 } else { 65 - log2m.get() }
    }

    /// Copies all ranks from the other system's order to ours, or back. See [`Family::position`].
    pub(super) fn rearrange(self, from: &[u8], to: &mut [u8]) {
        if self.family().indexes_by_high_bits() { ranks::reverse_indexes(from, to) } else { to.copy_from_slice(from) }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.family().name())
    }
}
