//! What a part of history does not know. It is in the column `stamp`, and a group lacks whatever any part of it does.

use crate::pg::MemoryContext;
use crate::pg::tree::Expr;

/// A bit for each term that was added to the query after the part's rows had expired.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Lacking(pub(super) i64);

impl Lacking {
    pub const NOTHING: Self = Self(0);
    /// The part came from an `INSERT` into the rollup, and so from rows that its table may never have had.
    pub const ROWS: Self = Self(i64::MIN);
    /// Some key was added or changed after the part's rows were counted, so they may belong to other groups by now.
    pub const KEYS: Self = Self(1 << Self::MOST_TERMS);
    /// Only so many of the first terms can be lacking.
    pub const MOST_TERMS: usize = 62;

    pub fn terms(positions: impl IntoIterator<Item = usize>) -> Self {
        let bits = positions.into_iter().filter(|&position| position < Self::MOST_TERMS).map(|position| 1 << position);
        Self(bits.fold(0, |all, bit| all | bit))
    }

    pub fn bits(self) -> i64 {
        self.0
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn has_any_of(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// A condition that a column of such bits has none of these.
    pub(super) fn is_absent_from(self, column: &str) -> String {
        format!("coalesce({column}, 0) & '{}'::int8 = 0", self.0)
    }

    /// A condition that a column of such bits has [`Self::KEYS`], which is the highest but for the sign.
    pub fn has_keys_in<'a>(memory: MemoryContext<'a>, column: Expr<'a>) -> Expr<'a> {
        let number = |bits: i64| Expr::literal(memory, bits.into());
        let ranges = [(Self::KEYS.0, i64::MAX), (Self::KEYS.and(Self::ROWS).0, -1)];
        Expr::any_of(memory, ranges.map(|(low, high)| column.between(memory, number(low), number(high))))
    }

    /// For a select list over groups: a result of this type, or NULL for a group that lacks any of these.
    pub fn hiding(self, result: &str, of_type: &str) -> String {
        format!("(CASE WHEN {} THEN {result} END)::{of_type}", self.is_absent_from("lacking"))
    }
}

/// For the select list that merges a group's parts.
pub(super) const MERGED: &str = "bit_or(stamp) AS lacking";
