//! The coverage of a rollup with `history_after`. Its history is checked as any other, and its live groups are read from
//! the tables whose parts may not hold them.
//!
//! Mostly the view can do as for a live rollup, with the sealed parts as one more origin. But whether the parts of a table
//! that has gone still count depends on the whole group. Then all groups come from [`for_each_partial_row`].

use pgrx::pg_sys::{self, Oid};

use super::answer::{Coverage, Question, TableCoverage};
use super::history::{self, Status};
use crate::error::{Result, SqlError};
use crate::pg::Value;
use crate::pg::catalog::names;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::versions;
use crate::rollup::catalog::Rollup;
use crate::rollup::errors::not_ready;
use crate::rollup::parts::{self, Kind, Lacking, Notes, SEALED};
use crate::rollup::query::Definition;
use crate::rollup::source::Leaf;
use crate::rollup::source::settlement::{MarkedHistory, Outcome, Settlement, Stuck};

/// In a [`TableCoverage`], this stands for the sealed parts, or with no origin for all groups.
const NO_TABLE: Oid = pg_sys::InvalidOid;

/// The tables whose parts hold their rows of the live groups, and then the others.
pub fn by_coverage(rollup: &Rollup, leaves: &[Leaf], notes: &Notes) -> Result<(Vec<Leaf>, Vec<Leaf>)> {
    let meaning = rollup.meaning()?;
    Ok(leaves.iter().partition(|leaf| history::status(rollup, &meaning, leaf, notes) == Status::Complete))
}

pub fn origins(rollup: &Rollup, leaves: &[Leaf]) -> Vec<i64> {
    leaves.iter().map(|leaf| leaf.contents(rollup)).collect()
}

pub fn coverage(question: &Question<'_>) -> Result<Coverage> {
    let &Question { rollup, leaves, notes, .. } = question;
    let of_history = history::coverage(question)?;
    if of_history.tables.is_err() {
        return Ok(of_history);
    }
    let has_marks = parts::has_marks(&rollup.parts);
    let (mut covered, uncovered) = by_coverage(rollup, leaves, notes)?;
    // A table that was rewritten while this statement waited for it is taken from the parts of its old file.
    let former: Vec<_> = uncovered.iter().filter(|_| !has_marks).filter_map(in_snapshot).collect();
    covered.extend(by_coverage(rollup, &former, notes)?.0);

    let mut known = origins(rollup, &covered);
    known.sort_unstable();
    let is_settled = covered.len() == leaves.len()
        && !has_other_files(rollup, notes, &known)
        && !(has_marks && has_marked_history(rollup)?);
    if !is_settled {
        let wants_merge = of_history.wants_merge || uncovered.iter().all(|leaf| !leaf.is_new);
        return Ok(Coverage { tables: Ok(vec![TableCoverage { table: NO_TABLE, origin: None }]), wants_merge });
    }
    let tables = covered.iter().map(|leaf| TableCoverage { table: leaf.oid, origin: Some(leaf.contents(rollup)) });
    let sealed = TableCoverage { table: NO_TABLE, origin: Some(SEALED) };
    Ok(Coverage { tables: Ok(tables.chain([sealed]).collect()), wants_merge: of_history.wants_merge })
}

fn in_snapshot(leaf: &Leaf) -> Option<Leaf> {
    Some(Leaf { relfilenode: versions::relfilenode_in_snapshot(leaf.oid)?, ..*leaf })
}

/// Whether there may be parts of any file but these, which are in order. Each that has some has a note or a tally.
fn has_other_files(rollup: &Rollup, notes: &Notes, known: &[i64]) -> bool {
    let found = [Kind::Complete, Kind::Uncounted].into_iter().flat_map(|kind| notes.of_kind(kind));
    let tallies = Notes::read(&rollup.parts, &[Kind::Tally, Kind::Balance]);
    let mut files = found.map(|stored| stored.note.digest).chain(tallies.all().iter().map(|stored| stored.note.origin));
    files.any(|file| known.binary_search(&file).is_err())
}

fn has_marked_history(rollup: &Rollup) -> Result<bool> {
    let cutoff = rollup.cutoff().expect("its groups age");
    let marked = scoped(|memory| MarkedHistory::find(rollup, &rollup.definition(memory)?, cutoff))?;
    Ok(marked.has_corrections || !marked.void.is_empty())
}

/// Lends the partial rows that all groups would have after a merge.
pub fn for_each_partial_row(
    rollup: &Rollup,
    definition: &Definition<'_>,
    leaves: &[Leaf],
    mut each: impl FnMut(&[Option<Value<'_>>], Lacking),
) -> Result<()> {
    let cutoff = rollup.cutoff().ok_or_else(|| SqlError::parameter("that table is not in the rollup"))?;
    let (covered, read) = match parts::has_marks(&rollup.parts) {
        true => (Vec::new(), leaves.to_vec()),
        false => by_coverage(rollup, leaves, &Notes::read(&rollup.parts, Notes::STATUS))?,
    };
    let settlement = Settlement { read: &read, trusted: &origins(rollup, &covered), cutoff, stuck: Stuck::Wait };
    let has_stuck = settlement.run(rollup, definition, |step, partial| match step.outcome {
        Outcome::Stays(lacking) | Outcome::Becomes(_, lacking) => each(partial, lacking),
        Outcome::Void => {}
    })?;
    if !has_stuck {
        return Ok(());
    }
    let (name, call) = (rollup.name(), format!("hll_refresh_rollup({})", names::literal(&rollup.name())));
    let hint = format!("Call {call}, which keeps that group as it was counted before the change.");
    Err(not_ready(format!("rollup {name} can no longer take in a change to a group"), hint).detail(STUCK))
}

pub const STUCK: &str =
    "Rows of a live group were updated or deleted, and its partition was truncated or dropped before any merge.";
