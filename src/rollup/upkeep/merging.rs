//! Starting a merge: its locks, and a snapshot that agrees with the list of tables.

use super::flush::flush_before_use;
use super::pending::unwritten_rows;
use crate::error::Result;
use crate::pg::datum::Tid;
use crate::pg::ffi::guard;
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::transaction;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::meaning;
use crate::rollup::errors::{in_use, too_late_to_change};
use crate::rollup::merge::{MergePass, schedule};
use crate::rollup::parts::{Kind, Loads, Notes, PartWriter};
use crate::rollup::query::Definition;
use crate::rollup::retention;
use crate::rollup::source::Leaf;

enum Attempt<T> {
    Done(T),
    /// A partition came or went between the list of tables and the snapshot.
    TablesChanged,
}

/// Waits for any other merge, and runs `work` as one. The caller has locked the parts for writing.
pub fn run<T>(rollup: &Rollup, mut work: impl FnMut(&mut MergePass<'_, '_>) -> Result<T>) -> Result<T> {
    if let Some(missing) = &rollup.meaning()?.missing_setting {
        return Err(meaning::missing_setting(rollup, missing));
    }
    // The tables are locked first, so that no merge waits for a command which is waiting for the merge lock.
    rollup.as_owner(|_| retention::leaves(rollup))?;
    schedule::merge_lock(rollup.parts.oid()).lock();
    rollup.as_owner(|memory| {
        let definition = rollup.definition(memory)?;
        // A snapshot from before a partition was attached may miss rows that it has no parts for. One from after
        // has parts that would be taken for those of a table which is gone. So the list must be the same on both
        // sides of the snapshot.
        loop {
            guard::check_interrupts();
            // Whether a partition that is being detached is listed depends on the snapshot, so this takes a new one.
            let leaves = snapshot::with(Snapshot::Transaction, || retention::leaves(rollup))?;
            flush_before_use(rollup.parts.oid())?;
            if unwritten_rows(rollup.parts.oid()).are_in(&leaves) {
                return Err(in_use(&rollup.name()));
            }
            match snapshot::with(Snapshot::Transaction, || attempt(rollup, &definition, &leaves, &mut work))? {
                Attempt::Done(result) => return Ok(result),
                Attempt::TablesChanged => {}
            }
        }
    })
}

fn attempt<T>(
    rollup: &Rollup,
    definition: &Definition<'_>,
    leaves: &[Leaf],
    work: impl FnOnce(&mut MergePass<'_, '_>) -> Result<T>,
) -> Result<Attempt<T>> {
    if retention::leaves(rollup)? != leaves {
        return Ok(Attempt::TablesChanged);
    }
    let notes = Notes::read(&rollup.parts, Notes::STATUS);
    check_sees_last_merge(rollup, &notes)?;
    PartWriter::with(&rollup.parts, &definition.shape, None, |writer| {
        let mut pass = MergePass { rollup, definition, writer, leaves, loads: Loads::of(&notes), notes };
        retention::of(rollup).take_over(&mut pass)?;
        pass.begin()?;
        let result = work(&mut pass)?;
        // A function may have been replaced while the query ran.
        pass.see_own_writes();
        pass.record_meaning()?;
        Ok(Attempt::Done(result))
    })
}

/// Under `REPEATABLE READ`, refuses to merge what another merge has changed since the snapshot was taken.
fn check_sees_last_merge(rollup: &Rollup, notes: &Notes) -> Result<()> {
    if transaction::is_read_committed() {
        return Ok(());
    }
    let latest = snapshot::with(Snapshot::Latest, || Notes::read(&rollup.parts, &[Kind::Control]));
    if control_rows(&latest) != control_rows(notes) {
        return Err(too_late_to_change(&rollup.name()));
    }
    Ok(())
}

fn control_rows(notes: &Notes) -> Vec<Tid> {
    let mut tids: Vec<_> = notes.of_kind(Kind::Control).iter().map(|control| control.tid).collect();
    tids.sort_unstable();
    tids
}
