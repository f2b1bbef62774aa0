//! Where a row of the parts has what, for a reader that runs no SQL on them.

use super::kind::{KeyColumns, Kind};
use super::shape::{INDEXED_KEYS, Shape, key_name, long_key_name, skipped_name, term_name};

/// Places among the table's columns, from 0.
pub struct Places {
    pub origin: usize,
    pub kind: usize,
    pub keys: Vec<usize>,
    /// For each key, the column that has it in a row whose keys are too long for the index.
    pub long_keys: Vec<usize>,
    pub terms: Vec<usize>,
    /// The ends of the span. The last is NULL if it is the first.
    pub low: usize,
    pub high: usize,
    /// That of a part's number of rows.
    pub rows: usize,
    /// For each count of values, that of the rows which it leaves out.
    pub skipped: Vec<usize>,
    /// That of the bits of what a part lacks.
    pub lacking: usize,
    /// So many of the first keys follow the kind in the index.
    pub indexed_keys: usize,
}

/// What the letter of a row of a group says.
#[derive(Clone, Copy, PartialEq)]
pub struct Letter {
    pub byte: u8,
    pub is_mark: bool,
    pub has_long_keys: bool,
}

impl Letter {
    pub fn all() -> impl Iterator<Item = Self> {
        let of_kind = |kind: Kind| {
            [KeyColumns::Indexed, KeyColumns::Long].map(|keys| Self {
                byte: kind.letter(keys),
                is_mark: kind == Kind::Mark,
                has_long_keys: keys == KeyColumns::Long,
            })
        };
        Kind::OF_GROUPS.into_iter().flat_map(of_kind)
    }
}

impl Shape {
    pub fn places(&self) -> Places {
        let (keys, long) = (0..self.keys.len(), self.long_keys());
        let when_long = |key| if long.contains(&key) { long_key_name(key) } else { key_name(key) };
        Places {
            origin: self.place_of("origin"),
            kind: self.place_of("kind"),
            keys: keys.clone().map(|key| self.place_of(&key_name(key))).collect(),
            long_keys: keys.map(|key| self.place_of(&when_long(key))).collect(),
            terms: (0..self.terms.len()).map(|term| self.place_of(&term_name(term))).collect(),
            low: self.place_of("low"),
            high: self.place_of("high"),
            rows: self.place_of("number"),
            skipped: (0..self.value_counts).map(|sketch| self.place_of(&skipped_name(sketch))).collect(),
            lacking: self.place_of("stamp"),
            indexed_keys: self.keys.len().min(INDEXED_KEYS),
        }
    }
}
