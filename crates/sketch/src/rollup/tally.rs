//! A check on a set of rows that can be added to and subtracted from, in any order.
//!
//! A rollup's triggers keep a tally of each table. If the table's own is the same, they have missed no row. If it is
//! not, the difference is the tally of what they missed.

use std::collections::VecDeque;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub};

use crate::hash::xxh3;

/// Every subset of so many tallies is tried as an explanation.
const MOST_COMBINED: usize = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub rows: i64,
    /// The sum of a hash of each row, modulo 2^64.
    pub digest: i64,
}

impl Tally {
    pub const NONE: Self = Self { rows: 0, digest: 0 };

    /// That of a row, before any of its columns is taken in.
    pub const ONE_ROW: Self = Self { rows: 1, digest: 0 };

    /// Takes in the hash of the row's next column, or a NULL. The result is stored, so it must never change.
    pub fn with_column(self, hash: Option<u64>) -> Self {
        let both = u128::from(hash.unwrap_or(0)) << 64 | u128::from(self.digest as u64);
        Self { digest: xxh3(&both.to_le_bytes()) as i64, ..self }
    }
}

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { rows: self.rows.wrapping_add(other.rows), digest: self.digest.wrapping_add(other.digest) }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Tally {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { rows: self.rows.wrapping_sub(other.rows), digest: self.digest.wrapping_sub(other.digest) }
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::NONE, Add::add)
    }
}

/// The sets of so many earlier tallies, the newest first, that a table may hold. Each has their positions.
///
/// A table that was truncated has lost the rows of its earlier files, and one that was rewritten has kept them. The
/// catalog does not tell which happened. So these are the newest so many, each alone, and each subset of the first few.
pub fn guesses(tallies: usize, most_combined: usize) -> impl Iterator<Item = Vec<usize>> {
    let newest = (0..=tallies).rev().map(|count| (0..count).collect());
    let singles = (0..tallies).map(|position| vec![position]);
    let combined = tallies.min(most_combined);
    let subset = move |bits: usize| (0..combined).filter(|position| bits >> position & 1 == 1).collect();
    newest.chain(singles).chain((0..1 << combined).map(subset))
}

/// The positions of some candidates that add up to `wanted`, which may be none of them.
pub fn explain(wanted: Tally, candidates: &[Tally]) -> Option<Vec<usize>> {
    let adds_up = |chosen: &Vec<usize>| chosen.iter().map(|&position| candidates[position]).sum::<Tally>() == wanted;
    guesses(candidates.len(), MOST_COMBINED).find(adds_up)
}

/// Finds consecutive commands whose rows have a wanted tally. Rows that a trigger missed were written in one stretch.
pub struct RunFinder {
    wanted: Tally,
    /// The last commands, with no more than the wanted number of rows but for the newest.
    window: VecDeque<(i64, Tally)>,
    sum: Tally,
    found: Runs,
}

/// What a [`RunFinder`] has found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Runs {
    None,
    /// The positions of its first and its last command.
    One(i64, i64),
    /// Those of the last of several. They hold the same rows, as far as a tally can tell.
    Several(i64, i64),
}

impl RunFinder {
    pub fn new(wanted: Tally) -> Self {
        Self { wanted, window: VecDeque::new(), sum: Tally::NONE, found: Runs::None }
    }

    /// Takes a row of the command at this position. Positions must not go down.
    pub fn add(&mut self, position: i64, row: Tally) {
        match self.window.back_mut() {
            Some((last, rows)) if *last == position => *rows += row,
            _ => {
                self.end_command();
                self.window.push_back((position, row));
            }
        }
        self.sum += row;
    }

    pub fn finish(mut self) -> Runs {
        self.end_command();
        self.found
    }

    fn end_command(&mut self) {
        while self.sum.rows > self.wanted.rows
            && let Some((_, oldest)) = self.window.pop_front()
        {
            self.sum = self.sum - oldest;
        }
        if let (Some(&(first, _)), Some(&(last, _))) = (self.window.front(), self.window.back())
            && self.sum == self.wanted
        {
            self.found = if self.found == Runs::None { Runs::One(first, last) } else { Runs::Several(first, last) };
        }
    }
}
