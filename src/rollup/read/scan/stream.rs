//! Rows of groups that come in the order of their keys.

use std::cmp::Ordering;
use std::rc::Rc;

use pgrx::pg_sys;

use super::profile::Profile;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::{ColumnType, Order, Tid, Tuple};
use crate::pg::ffi::guard::check_interrupts;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::cursor::{Cursor, Direction};
use crate::pg::server::{Statement, StoreCursor, Tuplestore};
use crate::rollup::parts::{Lacking, Letter};
use crate::rollup::read::covered::Covered;
use crate::rollup::sql::list;

/// What is read of each row, and in which order the rows come.
///
/// A row that is set aside has all keys, the wanted terms, what it lacks, and the number of its `ctid` if it is a mark.
pub struct Selection {
    /// The positions of the wanted terms.
    pub terms: Vec<usize>,
    pub wants_lacking: bool,
    pub direction: Direction,
    orders: Vec<Order>,
    pub types: Vec<ColumnType>,
    /// Only the rows of its origins count. `None` if all do.
    pub covered: Option<Rc<Covered>>,
}

impl Selection {
    pub fn new(profile: &Profile, terms: Vec<usize>, wants_lacking: bool, direction: Direction) -> Self {
        let (shape, number) = (&profile.shape, ColumnType::plain(pg_sys::INT8OID));
        let of_terms = terms.iter().map(|&term| shape.terms[term].column_type);
        let types = shape.keys.iter().copied().chain(of_terms).chain([number; 2]).collect();
        let orders = shape.keys.iter().map(|&key| Order::of(key)).collect();
        Self { terms, wants_lacking, direction, orders, types, covered: None }
    }

    pub fn keys(&self) -> usize {
        self.orders.len()
    }

    /// The place of what it lacks, in a row that is set aside.
    pub fn lacking(&self) -> usize {
        self.types.len() - 2
    }

    /// For each column of such a row but the last, its place in a row of the parts.
    pub fn places_in(&self, profile: &Profile, letter: Letter) -> Vec<usize> {
        let places = &profile.places;
        let keys = if letter.has_long_keys { &places.long_keys } else { &places.keys };
        let terms = self.terms.iter().map(|&term| places.terms[term]);
        keys.iter().copied().chain(terms).chain(self.wants_lacking.then_some(places.lacking)).collect()
    }

    #[inline]
    pub fn counts(&self, origin: i64) -> bool {
        self.covered.as_ref().is_none_or(|covered| covered.origins.binary_search(&origin).is_ok())
    }

    /// Which of two rows comes first, by their keys.
    #[inline]
    pub fn compare<'v>(
        &self,
        one: impl Fn(usize) -> Option<Value<'v>>,
        other: impl Fn(usize) -> Option<Value<'v>>,
    ) -> Ordering {
        let mut each = self.orders.iter().enumerate().map(|(key, order)| order.compare(one(key), other(key)));
        let ordering = each.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal);
        if self.direction == Direction::Forward { ordering } else { ordering.reverse() }
    }

    /// Neighbours mostly differ in their last key, so that is tried first.
    #[inline]
    pub fn are_equal<'v>(
        &self,
        one: impl Fn(usize) -> Option<Value<'v>>,
        other: impl Fn(usize) -> Option<Value<'v>>,
    ) -> bool {
        self.orders.iter().enumerate().rev().all(|(key, order)| order.equals(one(key), other(key)))
    }

    /// Sets a partial row aside.
    pub fn push_partial(&self, rows: &mut Tuplestore, partial: &[Option<Value<'_>>], lacking: Lacking) {
        let (keys, terms) = partial.split_at(self.keys());
        let wanted = self.terms.iter().map(|&term| terms[term]);
        rows.push(keys.iter().copied().chain(wanted).chain([Some(lacking.bits().into()), None]));
    }

    /// The rows that were set aside, in order.
    pub fn sorted(&self, rows: Tuplestore) -> Result<Stream> {
        let descending = if self.direction == Direction::Forward { "" } else { "DESC" };
        let order =
            list((1..=self.keys()).map(|key| format!("{key} {descending}")).chain([self.types.len().to_string()]));
        let mut sorted = Tuplestore::spilling(&self.types);
        scoped(|memory| {
            Statement::over(memory, &self.types, &format!("SELECT * FROM input ORDER BY {order}")).run_over(
                &rows,
                |row| {
                    sorted.push(row.values());
                    Ok(())
                },
            )
        })?;
        rows.close();
        Ok(Stream::SetAside(StoreCursor::new(sorted)))
    }
}

pub enum Stream {
    /// The rows of the parts that have one letter. `places` are those of [`Selection::places_in`].
    Indexed {
        cursor: Cursor,
        letter: Letter,
        places: Vec<usize>,
        origin: usize,
    },
    SetAside(StoreCursor),
}

/// The current row of a stream. Its columns are those of a row that is set aside.
#[derive(Clone, Copy)]
pub struct Current<'s> {
    row: Tuple<'s>,
    places: Option<&'s [usize]>,
}

impl<'s> Current<'s> {
    #[inline(always)]
    pub fn get(self, column: usize) -> Option<Value<'s>> {
        self.row.get(self.places.map_or(column, |places| places[column]))
    }
}

impl Stream {
    /// Moves on to the next row that counts.
    #[inline]
    pub fn advance(&mut self, selection: &Selection) -> bool {
        match self {
            Self::SetAside(rows) => rows.advance(),
            Self::Indexed { cursor, origin, .. } => {
                while cursor.advance() {
                    if cursor.row().is_some_and(|row| selection.counts(row.number(*origin))) {
                        return true;
                    }
                    check_interrupts();
                }
                false
            }
        }
    }

    #[inline]
    pub fn current(&self) -> Option<Current<'_>> {
        match self {
            Self::Indexed { cursor, places, .. } => Some(Current { row: cursor.row()?, places: Some(places) }),
            Self::SetAside(rows) => Some(Current { row: rows.row()?, places: None }),
        }
    }

    /// The `ctid` of its current row, if that is a mark.
    #[inline]
    pub fn mark(&self, selection: &Selection) -> Option<Tid> {
        match self {
            Self::Indexed { cursor, letter, .. } => letter.is_mark.then(|| cursor.tid()),
            Self::SetAside(rows) => rows.row()?.get(selection.lacking() + 1).map(|tid| Tid::from_number(tid.signed(0))),
        }
    }

    /// Goes to before the first row of those that were set aside.
    pub fn rewind(&mut self) {
        if let Self::SetAside(rows) = self {
            rows.rewind();
        }
    }

    /// Moves on past those that are too early. An index has been searched past them already.
    pub fn skip_while(&mut self, is_too_early: impl Fn(Current<'_>) -> bool) {
        if let Self::SetAside(rows) = self {
            rows.skip_while(|row| is_too_early(Current { row, places: None }));
        }
    }

    pub fn close(self) {
        match self {
            Self::Indexed { cursor, .. } => cursor.close(),
            Self::SetAside(rows) => rows.close(),
        }
    }
}
