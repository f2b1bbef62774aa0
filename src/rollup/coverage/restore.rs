//! Whether a rollup's notes were written in this database, or came with a restore.

use crate::pg::server::transaction;
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::{Kind, Notes, StoredNote};
use crate::rollup::source::origin;

/// Whether no merge has run since the parts were restored, or were moved by `pg_upgrade`.
pub fn is_restored(rollup: &Rollup, notes: &Notes) -> bool {
    // A restore into a copy of the cluster may repeat the home. It loads the parts before it makes the guard.
    let came_before_guard = |control: &StoredNote| transaction::precedes(control.xmin, rollup.guard.creator_xid());
    let is_from_elsewhere = |control: &StoredNote| {
        control.note.origin != origin::home(rollup) || is_of_first_format(control) && came_before_guard(control)
    };
    notes.are_loaded() || notes.of_kind(Kind::Control).iter().any(is_from_elsewhere)
}

pub fn is_of_first_format(control: &StoredNote) -> bool {
    control.note.stamp == 0
}
