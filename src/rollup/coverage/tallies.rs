//! What history's triggers have seen of each table, and whether that is all that is in it.
//!
//! A table's *own* tally is of the file that it has now. Its *earlier* ones are all others that have its stamp: those of
//! its former files, of the tables that had its bounds before, and of the database that it was dumped from. It may
//! still hold the rows of any of those, and they have been counted.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use sketch::rollup::tally::{self, Tally};

use crate::pg::server::transaction;
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::{Kind, Note, Notes};
use crate::rollup::source::{Leaf, origin};

/// Each guess costs a step for each row of the table. So they are about this many of the newest earlier tallies, and
/// only so many of those are combined in every way.
const MOST_GUESSED: usize = 24;
const MOST_COMBINED: usize = 4;

/// What the tallies of a table go by.
#[derive(Clone, Copy)]
pub struct Subject {
    pub contents: i64,
    pub stamp: i64,
}

impl Subject {
    pub fn of(rollup: &Rollup, leaf: &Leaf) -> Self {
        Self { contents: leaf.contents(rollup), stamp: origin::stamp(rollup, leaf.oid) }
    }

    pub fn note(self, kind: Kind) -> Note {
        Note { stamp: self.stamp, ..Note::new(kind, self.contents) }
    }
}

/// The tallies of one table.
pub struct Account {
    pub own: Tally,
    /// The newest first.
    pub earlier: Vec<Note>,
    pub is_untraceable: bool,
}

impl Account {
    /// Takes the earlier tallies for those of a dump, if the rollup is restored. Its first merge stores that.
    pub fn after_restore(mut self, is_restored: bool) -> Self {
        for note in self.earlier.iter_mut().filter(|note| is_restored && note.kind == Kind::Tally) {
            note.kind = Kind::Awaited;
        }
        self
    }

    /// The positions of some earlier tallies that add up to these rows, with its own.
    pub fn adding_up_to(&self, actual: Tally) -> Option<Vec<usize>> {
        tally::explain(actual - self.own, &self.earlier.iter().map(|note| note.tally()).collect::<Vec<_>>())
    }

    /// The same, if that shows that a table which has these rows has none that was not counted.
    pub fn explain(&self, actual: Tally) -> Option<Vec<usize>> {
        // With no digest, any rows of that number would pass for those of a file that was truncated or dropped.
        let is_a_guess = |&position: &usize| self.earlier[position].kind != Kind::Awaited && actual.digest == 0;
        self.adding_up_to(actual).filter(|held| !held.iter().any(is_a_guess))
    }

    /// What the tally of the rows that were not counted may be, if the table has lost none unseen. The least is first.
    ///
    /// There is one for each choice of the earlier tallies that the table holds.
    pub fn surpluses(&self, subject: Subject, actual: Tally) -> Vec<Surplus> {
        if self.is_untraceable {
            return Vec::new();
        }
        let is_likely_held = |note: &Note| match note.kind {
            Kind::Awaited => true,
            Kind::Vanished => note.origin == subject.contents,
            _ => origin::are_of_one_table(note.origin, subject.contents),
        };
        let likely: Vec<_> =
            (0..self.earlier.len()).filter(|&position| is_likely_held(&self.earlier[position])).collect();
        // With no digest, a wrong guess could match by its number of rows alone.
        let guessed = if actual.digest == 0 { 0 } else { self.earlier.len().min(MOST_GUESSED) };
        let surplus = |held: Vec<usize>| Surplus {
            tally: actual - self.own - held.iter().map(|&position| self.earlier[position].tally()).sum(),
            may_repeat: likely.iter().any(|position| !held.contains(position)),
        };
        let guesses = [likely.clone()].into_iter().chain(tally::guesses(guessed, MOST_COMBINED));
        let mut surpluses: Vec<_> = guesses.map(surplus).collect();
        surpluses.sort_by_key(|each| (each.tally.rows, each.tally.digest));
        surpluses.dedup_by_key(|each| each.tally);
        surpluses
    }
}

/// A guess at the rows that were not counted.
#[derive(Clone, Copy)]
pub struct Surplus {
    pub tally: Tally,
    /// Whether it takes rows to be gone that the table may still hold in part, as after a rewrite. It would include those.
    pub may_repeat: bool,
}

/// The sum of some notes, and the last transaction that wrote one.
#[derive(Clone, Copy)]
struct Entry {
    note: Note,
    xmin: u32,
}

/// The tallies of all tables, each added up. A balance counts as a tally here.
pub struct Tallies {
    /// Those of the kind `Tally`, by their origin.
    by_origin: BTreeMap<i64, Tally>,
    /// Those of the kind `Vanished`, by their origin. A partition may be attached again with other bounds.
    vanished: BTreeMap<i64, Entry>,
    by_stamp: BTreeMap<i64, Vec<Entry>>,
    /// Any transaction that wrote one, by which the others are put in order.
    some_xid: u32,
}

impl Tallies {
    pub fn new(notes: &Notes) -> Self {
        let mut sums = BTreeMap::<Note, Entry>::new();
        let mut by_origin = BTreeMap::<i64, Tally>::new();
        for stored in notes.all() {
            let kind = if stored.note.kind == Kind::Balance { Kind::Tally } else { stored.note.kind };
            let key = Note { kind, ..stored.note.with_tally(Tally::NONE) };
            let entry = sums.entry(key).or_insert(Entry { note: key, xmin: stored.xmin });
            entry.note = key.with_tally(entry.note.tally() + stored.note.tally());
            if transaction::precedes(entry.xmin, stored.xmin) {
                entry.xmin = stored.xmin;
            }
            if key.kind == Kind::Tally {
                *by_origin.entry(key.origin).or_default() += stored.note.tally();
            }
        }
        let vanished = sums.values().filter(|entry| entry.note.kind == Kind::Vanished);
        let vanished = vanished.map(|&entry| (entry.note.origin, entry)).collect();
        let mut by_stamp = BTreeMap::<i64, Vec<Entry>>::new();
        for entry in sums.into_values() {
            by_stamp.entry(entry.note.stamp).or_default().push(entry);
        }
        Self { by_origin, vanished, by_stamp, some_xid: notes.all().first().map_or(0, |stored| stored.xmin) }
    }

    pub fn account(&self, subject: Subject) -> Account {
        let own = self.by_origin.get(&subject.contents).copied();
        let with_stamp = self.by_stamp.get(&subject.stamp).into_iter().flatten();
        let is_untraceable = with_stamp.clone().any(|entry| entry.note.kind == Kind::Untraceable);
        let is_own = |note: Note| note.kind == Kind::Tally && note.origin == subject.contents;
        let from_other_bounds = self.vanished.get(&subject.contents).filter(|entry| entry.note.stamp != subject.stamp);
        let earlier = self.newest_first(with_stamp.filter(|entry| !is_own(entry.note)).chain(from_other_bounds));
        Account { own: own.unwrap_or_default(), earlier, is_untraceable }
    }

    /// Those that belong to none of these tables, the newest first.
    pub fn of_no_table(&self, subjects: &[Subject]) -> Vec<Note> {
        let stamps: BTreeSet<_> = subjects.iter().map(|subject| subject.stamp).collect();
        let contents: BTreeSet<_> = subjects.iter().map(|subject| subject.contents).collect();
        let entries =
            self.by_stamp.iter().filter(|(stamp, _)| !stamps.contains(stamp)).flat_map(|(_, entries)| entries);
        self.newest_first(entries.filter(|entry| !contents.contains(&entry.note.origin)))
    }

    fn newest_first<'e>(&self, entries: impl Iterator<Item = &'e Entry>) -> Vec<Note> {
        let mut entries: Vec<_> = entries.filter(|entry| entry.note.tally() != Tally::NONE).collect();
        entries.sort_by_key(|entry| Reverse(entry.xmin.wrapping_sub(self.some_xid) as i32));
        entries.into_iter().map(|entry| entry.note).collect()
    }
}
