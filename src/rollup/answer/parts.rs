//! The parts and marks that may have rows which a query reads, in no order.

use std::ops::{ControlFlow, RangeInclusive};
use std::rc::Rc;

use super::clock;
use super::fit::Fit;
use super::holdings::Holdings;
use super::misfit::Misfit;
use crate::error::Result;
use crate::pg::datum::Tuple;
use crate::pg::ffi::guard::check_interrupts;
use crate::pg::server::cursor::{Cursor, Direction, Search};
use crate::pg::{MemoryContext, Value};
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::{Letter, Places};
use crate::rollup::read::covered::Covered;
use crate::rollup::read::scan::profile::Profile;

pub struct Parts<'p, 'a> {
    pub rollup: &'p Rollup,
    pub profile: &'p Profile,
    pub covered: Rc<Covered>,
    searches: Vec<Search<'a>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kinds {
    Parts,
    Marks,
    Both,
}

/// One part or mark.
#[derive(Clone, Copy)]
pub struct Row<'r> {
    pub tuple: Tuple<'r>,
    pub letter: Letter,
    pub places: &'r Places,
}

impl<'r> Row<'r> {
    #[inline]
    pub fn key(self, position: usize) -> Option<Value<'r>> {
        self.tuple.get(if self.letter.has_long_keys {
            self.places.long_keys[position]
        } else {
            self.places.keys[position]
        })
    }

    #[inline]
    pub fn earliest(self) -> Option<Value<'r>> {
        self.tuple.get(self.places.low)
    }

    #[inline]
    pub fn span(self) -> Option<RangeInclusive<i64>> {
        let first = clock::number(self.earliest()?);
        Some(first..=self.tuple.get(self.places.high).map_or(first, clock::number))
    }
}

impl<'p, 'a> Parts<'p, 'a> {
    /// It fails for a rollup that has a problem. A search by a parameter that has no value yet is left out.
    pub fn new(
        memory: MemoryContext<'a>,
        rollup: &'p Rollup,
        holdings: &'p Holdings,
        fit: &Fit<'a>,
    ) -> Result<Self, Misfit<'a>> {
        if Covered::is_busy(rollup)? {
            return Err(Misfit::Because("another transaction has locked a partition"));
        }
        let searches = fit.searches(memory, holdings).into_iter().filter_map(|search| {
            let operand = search
                .operand
                .map_or(Some(None), |operand| operand.evaluated(memory).map(|constant| constant.constant()))?;
            Some(Search { column: search.key, test: search.test, operand })
        });
        Ok(Self { rollup, profile: &holdings.profile, covered: Covered::of(rollup)?, searches: searches.collect() })
    }

    /// Lends each of those that count, until `each` has seen enough.
    pub fn for_each(&self, kinds: Kinds, mut each: impl FnMut(Row<'_>) -> Result<ControlFlow<()>>) -> Result<()> {
        let (profile, places) = (self.profile, &self.profile.places);
        let is_wanted = |letter: &Letter| kinds == Kinds::Both || letter.is_mark == (kinds == Kinds::Marks);
        let letters: Vec<_> = Letter::all().filter(is_wanted).collect();
        let by_letter = |letter: Letter| {
            let searches = if letter.has_long_keys { &[][..] } else { &self.searches };
            (profile.index, profile.after_letter(letter, searches), vec![letter])
        };
        // Each scan has its index, its searches, and the letters that it is for.
        let scans: Vec<_> = match profile.added_index_for(self.searches.iter().map(|search| search.column)) {
            Some((key, index)) if kinds != Kinds::Marks && profile.index.is_some() => {
                let on_key = self.searches.iter().filter(|search| search.column == key);
                let (long, others): (Vec<_>, Vec<_>) = letters.iter().partition(|letter| letter.has_long_keys);
                let by_key = (Some(index), on_key.map(|&search| Search { column: 0, ..search }).collect(), others);
                long.into_iter().map(by_letter).chain([by_key]).collect()
            }
            _ if profile.index.is_none() || self.searches.is_empty() && kinds != Kinds::Marks => {
                vec![(None, Vec::new(), letters)]
            }
            _ => letters.into_iter().map(by_letter).collect(),
        };

        let columns =
            places.skipped.iter().chain(&places.long_keys).fold(places.rows, |last, &place| last.max(place)) + 1;
        for same_index in scans.chunk_by(|one, other| one.0 == other.0) {
            let mut cursor = Cursor::open(&self.rollup.parts, same_index[0].0, columns);
            let outcome = same_index.iter().try_fold(ControlFlow::Continue(()), |mut flow, (_, searches, letters)| {
                cursor.start(searches, Direction::Forward);
                while flow.is_continue() && cursor.advance() {
                    check_interrupts();
                    let tuple = cursor.row().expect("it has just found one");
                    let byte = tuple.get(places.kind).map(|kind| kind.word() as u8);
                    let letter = letters.iter().find(|letter| Some(letter.byte) == byte);
                    if let Some(&letter) =
                        letter.filter(|_| self.covered.origins.binary_search(&tuple.number(places.origin)).is_ok())
                    {
                        flow = each(Row { tuple, letter, places })?;
                    }
                }
                Result::<_>::Ok(flow)
            });
            cursor.close();
            if outcome?.is_break() {
                break;
            }
        }
        Ok(())
    }
}
