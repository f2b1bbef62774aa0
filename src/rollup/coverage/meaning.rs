//! Whether a rollup's parts mean what its query does now.
//!
//! Whoever writes parts also leaves a note of each fact that the rollup does not have yet. So a change shows even if it
//! has been undone since. After a change it also leaves one that never holds, since a dump may not tell the two apart.

use std::collections::BTreeSet;

use super::restore;
use crate::error::SqlError;
use crate::rollup::catalog::Rollup;
use crate::rollup::errors::not_ready;
use crate::rollup::parts::{Kind, Note, Notes};
use crate::rollup::query::fact::{Aspect, Fact};
use crate::rollup::query::meaning::{Meaning, MissingSetting};

/// In place of the local hash of a fact that came with a restore.
const NOT_LOCAL: i64 = 0;

fn as_note(fact: Fact) -> Note {
    Note { number: fact.local, stamp: fact.portable, ..Note::new(Kind::Fact, fact.aspect as i64) }
}

/// The facts that a rollup's parts were written under, beside those that hold now.
pub struct Review {
    /// Those that hold now.
    pub current: Vec<Note>,
    /// Those that no longer hold.
    outdated: BTreeSet<Note>,
    /// Those that parts which are written now must come with, and that the rollup has no note of.
    pub unrecorded: Vec<Note>,
}

impl Review {
    pub fn new(rollup: &Rollup, meaning: &Meaning, notes: &Notes) -> Self {
        let mut stored: BTreeSet<_> = notes.of_kind(Kind::Fact).iter().map(|stored| stored.note).collect();
        if restore::is_restored(rollup, notes) {
            // The local hashes of another database say nothing here.
            stored = stored.into_iter().map(|note| Note { number: NOT_LOCAL, ..note }).collect();
        }
        let local = |note: Note| (note.origin, note.number);
        let portable = |note: Note| (note.origin, note.stamp);
        let has_zones_in_rows = stored.iter().any(|note| note.origin == Aspect::ZonesInRows as i64);
        let current: Vec<_> = meaning.facts(has_zones_in_rows).map(as_note).collect();
        let holds_here: BTreeSet<_> = current.iter().copied().map(local).collect();
        let holds_anywhere: BTreeSet<_> = current.iter().copied().map(portable).collect();
        let holds = |&note: &Note| match note.number {
            NOT_LOCAL => holds_anywhere.contains(&portable(note)),
            _ => holds_here.contains(&local(note)),
        };

        let (from_elsewhere, from_here): (Vec<_>, Vec<_>) = stored.iter().partition(|note| note.number == NOT_LOCAL);
        let has_here: BTreeSet<_> = from_here.into_iter().map(local).collect();
        let has_anywhere: BTreeSet<_> = from_elsewhere.into_iter().map(portable).collect();
        let is_recorded = |&note: &Note| has_here.contains(&local(note)) || has_anywhere.contains(&portable(note));
        let mut unrecorded: Vec<_> = current.iter().copied().filter(|note| !is_recorded(note)).collect();
        let outdated: BTreeSet<_> = stored.iter().copied().filter(|note| !holds(note)).collect();
        let never_holding: BTreeSet<_> = outdated.iter().map(|note| Note::new(Kind::Fact, note.origin)).collect();
        unrecorded.extend(never_holding.difference(&stored));
        Self { current, outdated, unrecorded }
    }

    pub fn has_changed(&self) -> bool {
        !self.outdated.is_empty()
    }

    pub fn has_changed_in(&self, aspect: Aspect) -> bool {
        self.outdated.iter().any(|note| note.origin == aspect as i64)
    }

    /// The notes that a merge leaves. They come to the same review once the rollup is no longer taken for restored.
    pub fn notes(&self) -> Vec<Note> {
        self.outdated.iter().chain(&self.unrecorded).chain(&self.current).copied().collect()
    }

    /// What has changed, as a sentence.
    pub fn describe(&self) -> String {
        let causes = Aspect::ALL.into_iter().filter(|&aspect| self.has_changed_in(aspect)).map(|aspect| match aspect {
            Aspect::Query | Aspect::Results => "The view of its query was replaced.",
            Aspect::Surroundings | Aspect::ZonesInRows => {
                "A time zone, a locale, a collation or a text search configuration that it uses has other rules."
            }
            Aspect::UserCode => "A function that it calls was replaced, or a type that it uses was altered.",
        });
        let mut causes = Vec::from_iter(causes);
        causes.dedup();
        causes.join(" ")
    }
}

pub fn missing_setting(rollup: &Rollup, MissingSetting { name, value }: &MissingSetting) -> SqlError {
    let (rollup, name) = (rollup.name(), name.to_string_lossy());
    not_ready(
        format!("rollup {rollup} was created with {name} set to \"{value}\", which this server does not have"),
        "Make that name valid again. Some systems have the older names of time zones in a package such as tzdata-legacy.",
    )
}
