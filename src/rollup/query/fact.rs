//! A hash of one thing that the meaning of a rollup's query rests on.

use sketch::hash::xxh3;

/// What a fact is about. The numbers are stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Aspect {
    /// The keys, the terms and the condition.
    Query = 1,
    /// How the rollup's view computes its columns from those.
    Results = 2,
    /// The rules of a time zone, a locale, a collation or a text search configuration.
    Surroundings = 3,
    /// The body of a function, the label of an enum, or the fields of a row.
    UserCode = 4,
    /// The rules of all time zones, once the text of some row has named one.
    ZonesInRows = 5,
}

impl Aspect {
    pub const ALL: [Self; 5] = [Self::Query, Self::Results, Self::Surroundings, Self::ZonesInRows, Self::UserCode];
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fact {
    pub aspect: Aspect,
    /// An exact hash. It takes in OIDs, and so holds only in this database.
    pub local: i64,
    /// A coarser one, which a dump and a later PostgreSQL keep.
    pub portable: i64,
}

impl Fact {
    pub(super) fn new(aspect: Aspect, local: &str, portable: &str) -> Self {
        Self { aspect, local: xxh3(local.as_bytes()) as i64, portable: xxh3(portable.as_bytes()) as i64 }
    }

    pub(super) fn anywhere(aspect: Aspect, text: &str) -> Self {
        Self::new(aspect, text, text)
    }
}
