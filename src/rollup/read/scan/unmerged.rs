//! A rollup's parts as they lie in their table, for a query that merges them anyway.
//!
//! To fetch them in the order of the index takes about four times as long.

use std::rc::Rc;

use super::profile::Profile;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::ffi::guard::check_interrupts;
use crate::pg::server::cursor::{Cursor, Direction};
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::{self, Lacking, Letter};
use crate::rollup::read::covered::Covered;
use crate::rollup::retention;

/// Unless the transaction fails, it must be closed.
pub struct Unmerged {
    profile: Rc<Profile>,
    /// Only the parts of its origins count. `None` if all do.
    covered: Option<Rc<Covered>>,
    cursor: Cursor,
    /// Each letter of a part, with the places of the wanted columns in such a row.
    places: Vec<(u8, Vec<usize>)>,
    /// Which of those the current row has.
    current: usize,
}

impl Unmerged {
    /// For the columns at these places. `None` if some group is not just its parts taken together.
    pub fn open(rollup: &Rollup, covered: Rc<Covered>, columns: &[usize]) -> Result<Option<Self>> {
        let profile = Profile::of(rollup.parts.oid())?;
        if covered.origins.len() < covered.tables.len() || parts::has_marks(&rollup.parts) {
            return Ok(None);
        }
        let all = &profile.places;
        let in_row = |letter: Letter| {
            let as_key =
                |&place: &usize| all.keys.iter().position(|&key| key == place).filter(|_| letter.has_long_keys);
            (
                letter.byte,
                columns.iter().map(|place| as_key(place).map_or(*place, |key| all.long_keys[key])).collect::<Vec<_>>(),
            )
        };
        let places: Vec<_> = Letter::all().filter(|letter| !letter.is_mark).map(in_row).collect();
        let width = places.iter().flat_map(|(_, places)| places).fold(all.kind, |last, &place| last.max(place)) + 1;
        let covered = retention::of(rollup).follows_its_tables().then_some(covered);
        let mut scan = Self { cursor: Cursor::open(&rollup.parts, None, width), profile, covered, places, current: 0 };
        // One part that lacks a term hides that in its whole group.
        if columns.contains(&scan.profile.places.lacking) && scan.lacks_any_term() {
            scan.close();
            return Ok(None);
        }
        Ok(Some(scan))
    }

    fn lacks_any_term(&mut self) -> bool {
        let (terms, place) = (Lacking::terms(0..self.profile.places.terms.len()), self.profile.places.lacking);
        self.start();
        while self.advance() {
            if self.cursor.row().is_some_and(|row| row.number(place) & terms.bits() != 0) {
                return true;
            }
        }
        false
    }

    pub fn start(&mut self) {
        self.cursor.start(&[], Direction::Forward);
    }

    #[inline]
    pub fn advance(&mut self) -> bool {
        while self.cursor.advance() {
            let (row, places) = (self.cursor.row().expect("it has just found one"), &self.profile.places);
            let byte = row.get(places.kind).map(|kind| kind.word() as u8);
            let counts = || {
                self.covered
                    .as_ref()
                    .is_none_or(|covered| covered.origins.binary_search(&row.number(places.origin)).is_ok())
            };
            if let Some(position) = self.places.iter().position(|&(letter, _)| Some(letter) == byte)
                && counts()
            {
                self.current = position;
                return true;
            }
            check_interrupts();
        }
        false
    }

    /// The wanted columns of the current part.
    #[inline]
    pub fn values(&self) -> impl Iterator<Item = Option<Value<'_>>> {
        let row = self.cursor.row().expect("there is one");
        self.places[self.current].1.iter().map(move |&place| row.get(place))
    }

    pub fn close(self) {
        self.cursor.close();
    }
}
