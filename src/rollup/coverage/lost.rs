//! Files that history could not check in time.
//!
//! After a gap, a table is compared with its tallies. If it is truncated or dropped first, the rows that no trigger saw
//! go with it, and nothing can tell whether there were any. So reads fail until the user has been told.

use std::collections::{BTreeMap, BTreeSet};

use super::restore;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{transaction, versions};
use crate::rollup::catalog::{Rollup, triggers};
use crate::rollup::parts::{Kind, Notes};
use crate::rollup::source::{Leaf, origin};

/// The number of each such file, as [`origin::of_contents`] gives it.
///
/// One that was only rewritten is among them, until the check of its table finds its rows there.
pub fn files(rollup: &Rollup, leaves: &[Leaf], notes: &Notes) -> BTreeSet<i64> {
    let present: BTreeMap<_, _> = leaves.iter().map(|leaf| (leaf.contents(rollup), leaf)).collect();
    let noted = notes.of_kind(Kind::Lost).iter().map(|stored| stored.note.origin);
    let failed = [Kind::Uncounted, Kind::Gap].into_iter().flat_map(|kind| notes.of_kind(kind));
    let failed = failed.map(|stored| stored.note.digest).filter(|&file| file != 0);
    let mut lost: BTreeSet<_> = noted.chain(failed).collect();
    // A restore gives each table another number.
    if !restore::is_restored(rollup, notes) {
        lost.extend(gone_since_last_merge(rollup, &present, notes));
    }
    lost.retain(|file| !present.contains_key(file));
    lost
}

/// The files that a merge found complete, and that may have had a gap before they went.
fn gone_since_last_merge(rollup: &Rollup, present: &BTreeMap<i64, &Leaf>, notes: &Notes) -> Vec<i64> {
    let by_table: BTreeMap<_, _> = present.iter().map(|(&file, &leaf)| (origin::table_of(file), leaf)).collect();
    let (mut emptied, mut departed) = (Vec::new(), Vec::new());
    let (mut with_a_gap, mut with_no_gap) = (0, 0);
    for note in notes.of_kind(Kind::Complete).iter().map(|stored| stored.note).filter(|note| note.digest != 0) {
        let file = note.digest;
        match by_table.get(&origin::table_of(file)) {
            None => departed.push(file),
            Some(leaf) if leaf.origin == Some(note.origin) => with_no_gap += 1,
            Some(leaf) => {
                with_a_gap += 1;
                if !present.contains_key(&file) && (got_file_after_gap(rollup, leaf) || is_noted_by_now(rollup, file)) {
                    emptied.push(file);
                }
            }
        }
    }
    // A partition takes its trigger along. But a gap in all the others was very likely its own too.
    if with_a_gap == 0 || with_no_gap > 0 {
        departed.clear();
    }
    [emptied, departed].concat()
}

/// Rows that came and went while the trigger was off have never been in the table for the rollup.
fn got_file_after_gap(rollup: &Rollup, leaf: &Leaf) -> bool {
    let table = Relation::open(leaf.oid, LockMode::AccessShare);
    let trigger = table.and_then(|table| triggers::feeding(&table, rollup.parts.oid()));
    trigger.is_some_and(|trigger| {
        trigger.is_enabled && transaction::precedes(trigger.xmin(), versions::relation_xmin(leaf.oid))
    })
}

/// A rearming that came after the snapshot has renewed the trigger, and has left a note of what that showed.
fn is_noted_by_now(rollup: &Rollup, file: i64) -> bool {
    Notes::current(&rollup.parts, &[Kind::Lost]).all().iter().any(|stored| stored.note.origin == file)
}
