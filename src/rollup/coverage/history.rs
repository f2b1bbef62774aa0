//! The coverage of a rollup that keeps history: whether it has seen every row of each partition.
//!
//! Its parts outlive their rows, so it cannot simply read a partition again. The triggers keep a tally of the rows
//! that a partition gains, and a partition that has more than that was attached with rows in it.

use std::collections::BTreeMap;

use super::answer::{Coverage, Question};
use super::restore;
use crate::error::{Result, SqlError};
use crate::pg::catalog::names;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::Relation;
use crate::pg::server::{Statement, versions};
use crate::rollup::catalog::Rollup;
use crate::rollup::errors::{in_use, not_ready, too_late_to_read};
use crate::rollup::parts::{Kind, Note, Notes};
use crate::rollup::source::Leaf;
use crate::rollup::source::scan::{self, Tables};

pub fn coverage(&Question { rollup, leaves, notes, is_behind }: &Question<'_>) -> Result<Coverage> {
    if is_behind {
        return Ok(Coverage::Unreadable(in_use(&rollup.name())));
    }
    if notes.is_empty()
        && let Some(problem) = newer_than_snapshot(rollup)
    {
        return Ok(Coverage::Unreadable(problem));
    }
    if let Some(leaf) = leaves.iter().find(|leaf| leaf.origin.is_none()) {
        return Ok(Coverage::Unreadable(unwatched(rollup, leaf)));
    }
    let Examined { counted, uncounted } = examine(rollup, leaves, notes)?;
    if let Some(leaf) = uncounted.first() {
        return Ok(Coverage::Unreadable(uncounted_rows(rollup, leaf)));
    }
    let wants_merge = !counted.is_empty() && !restore::may_have_more_to_load(rollup, leaves, notes);
    Ok(Coverage::Readable { tables: Vec::new(), wants_merge })
}

/// The error for a rollup that the active snapshot does not see, if it is one.
pub fn newer_than_snapshot(rollup: &Rollup) -> Option<SqlError> {
    if versions::relfilenode_in_snapshot(rollup.parts.oid()).is_some() {
        return None;
    }
    Some(too_late_to_read(format!("rollup {} was created after this transaction's snapshot", rollup.name())))
}

/// The partitions that have no note of being complete.
#[derive(Default)]
pub struct Examined<'l> {
    /// Those whose rows are all in the parts.
    pub counted: Vec<&'l Leaf>,
    /// Those that have rows which no trigger saw.
    pub uncounted: Vec<&'l Leaf>,
}

pub fn examine<'l>(rollup: &Rollup, leaves: &'l [Leaf], notes: &Notes) -> Result<Examined<'l>> {
    let source = rollup.open_source();
    let unknown: Vec<_> = leaves.iter().filter(|leaf| !leaf.is_complete(notes)).collect();
    let mut examined = Examined::default();
    if source.is_heap() || unknown.is_empty() {
        return Ok(examined);
    }
    let tallies = Notes::read(&rollup.parts, &[Kind::Tally])?;
    for leaf in unknown {
        let restored_stamp = restore::restored_stamp(rollup, notes, leaf.oid);
        let is_about_it = |note: &&Note| Some(note.origin) == leaf.origin || Some(note.stamp) == restored_stamp;
        let was_complete = notes.of_kind(Kind::Complete).any(|note| is_about_it(&note));
        let its_tallies = tallies.of_kind(Kind::Tally).filter(is_about_it);
        if was_complete || !has_more_rows_than(&source, leaf, rows_gained(leaf, its_tallies))? {
            examined.counted.push(leaf);
        } else {
            examined.uncounted.push(leaf);
        }
    }
    Ok(examined)
}

/// The rows that a partition has by these tallies, which are its own or those of tables that had its bounds.
fn rows_gained<'n>(leaf: &Leaf, tallies: impl Iterator<Item = &'n Note>) -> i64 {
    let mut by_origin = BTreeMap::<i64, i64>::new();
    for tally in tallies {
        *by_origin.entry(tally.origin).or_default() += tally.number;
    }
    // A table that had these bounds before may have lost rows that it came with, which is no loss to this one.
    by_origin.retain(|&origin, &mut rows| rows > 0 || Some(origin) == leaf.origin);
    by_origin.values().sum()
}

fn has_more_rows_than(source: &Relation, leaf: &Leaf, rows: i64) -> Result<bool> {
    let partition = scan::from_clause(source, Tables::One(leaf.oid));
    let sql = format!("SELECT FROM {partition} OFFSET {} LIMIT 1", rows.max(0));
    scoped(|memory| Statement::parse(memory, &sql).has_rows())
}

fn uncounted_rows(rollup: &Rollup, leaf: &Leaf) -> SqlError {
    let partition = names::relation(leaf.oid).unwrap_or_default();
    not_ready(
        format!("rollup {} has not counted the rows that partition {partition} was attached with", rollup.name()),
        "Call hll_refresh_rollup() with a range that holds them all, which discards what has expired within that range. \
         If they were never counted, you can detach the partition and insert them instead.",
    )
}

fn unwatched(rollup: &Rollup, leaf: &Leaf) -> SqlError {
    let table = names::relation(leaf.oid).unwrap_or_default();
    not_ready(
        format!("the trigger of rollup {} on {table} is disabled or was dropped", rollup.name()),
        "Enable it with ALTER TABLE … ENABLE ALWAYS TRIGGER, and call hll_refresh_rollup() for the range that was written.",
    )
}
