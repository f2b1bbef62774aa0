//! The stretch of a scan's order in which all groups lie that some searches find.
//!
//! Rows that were set aside serve every search, so a join would otherwise go through them all for each of its rows.

use std::cmp::Ordering;

use crate::pg::Value;
use crate::pg::catalog::ValueType;
use crate::pg::datum::ColumnType;
use crate::pg::server::comparison::{Bound, Side};
use crate::pg::server::cursor::{Direction, Search};

/// By default it has all groups.
#[derive(Default)]
pub struct Stretch {
    /// Each with the position of its key, up to the first key that is not fixed.
    bounds: Vec<(usize, Bound)>,
    is_backward: bool,
}

impl Stretch {
    pub fn new(keys: &[ColumnType], searches: &[Search<'_>], direction: Direction) -> Self {
        let mut bounds = Vec::new();
        for (key, &ColumnType { oid, collation, .. }) in keys.iter().enumerate() {
            let on_key = searches.iter().filter(|search| search.column == key);
            let found: Vec<_> = on_key.filter_map(|search| Bound::of(search, ValueType { oid, collation })).collect();
            let is_fixed = found.iter().any(|bound| bound.side == Side::Equal);
            bounds.extend(found.into_iter().map(|bound| (key, bound)));
            if !is_fixed {
                break;
            }
        }
        Self { bounds, is_backward: direction == Direction::Backward }
    }

    /// Whether the scan comes to a group with these keys before the stretch, in it or after it.
    #[inline]
    pub fn place<'v>(&self, keys: impl Fn(usize) -> Option<Value<'v>>) -> Ordering {
        let mut places = self.bounds.iter().map(|(key, bound)| bound.place(keys(*key)));
        let place = places.find(|place| place.is_ne()).unwrap_or(Ordering::Equal);
        if self.is_backward { place.reverse() } else { place }
    }
}
