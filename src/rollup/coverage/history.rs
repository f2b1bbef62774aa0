//! Whether a rollup that keeps history has seen every row of each partition.
//!
//! Its parts outlive their rows, so it cannot simply read a partition again. The triggers keep a tally of the rows
//! that a partition gains, and a partition that has more than that was attached with rows in it.

use std::collections::BTreeMap;

use crate::error::{Result, SqlError};
use crate::pg::catalog::names;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::Statement;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::restored;
use crate::rollup::not_ready;
use crate::rollup::parts::{self, Kind, Note};
use crate::rollup::source::facts;
use crate::rollup::source::tables::Leaf;

/// The tables that have no note of being complete, each with whether it is.
pub fn examine<'l>(rollup: &Rollup, leaves: &'l [Leaf], notes: &[Note]) -> Result<Vec<(&'l Leaf, bool)>> {
    let source = rollup.open_source();
    let unknown: Vec<_> = leaves.iter().filter(|leaf| leaf.complete(notes).is_none()).collect();
    if source.is_heap() || unknown.is_empty() {
        return Ok(Vec::new());
    }
    let tallies = parts::notes(&rollup.parts, &[Kind::Tally])?;
    let is_complete = |leaf: &Leaf| -> Result<bool> {
        let stamp = restored::former_stamp(rollup, notes, leaf.oid);
        let is_its = |note: &&Note| Some(note.origin) == leaf.origin || Some(note.stamp) == stamp;
        if notes.iter().filter(is_its).any(|note| note.kind == Kind::Complete) {
            return Ok(true);
        }
        let mut gained = BTreeMap::<i64, i64>::new();
        tallies.iter().filter(is_its).for_each(|tally| *gained.entry(tally.origin).or_default() += tally.number);
        // A table that had these bounds before may have lost rows that it came with.
        let counts = |&(origin, rows): &(i64, i64)| rows > 0 || Some(origin) == leaf.origin;
        let seen: i64 = gained.into_iter().filter(counts).map(|(_, rows)| rows).sum();
        let sql = format!("SELECT FROM {} OFFSET {} LIMIT 1", facts::from(&source, &[leaf.oid]), seen.max(0));
        Ok(scoped(|memory| Statement::parse(memory, &sql).rows(|_| ()))?.is_empty())
    };
    unknown.into_iter().map(|leaf| Ok((leaf, is_complete(leaf)?))).collect()
}

pub fn unseen_rows(rollup: &Rollup, leaf: &Leaf) -> SqlError {
    let partition = names::relation(leaf.oid).unwrap_or_default();
    not_ready(
        format!("rollup {} has not counted the rows that partition {partition} was attached with", rollup.name()),
        "Call hll_refresh_rollup() with a range that holds them all, which discards what has expired within that range. \
         If they were never counted, you can detach the partition and insert them instead.",
    )
}

pub fn unwatched(rollup: &Rollup, leaf: &Leaf) -> SqlError {
    let table = names::relation(leaf.oid).unwrap_or_default();
    not_ready(
        format!("the trigger of rollup {} on {table} is disabled or was dropped", rollup.name()),
        "Enable it with ALTER TABLE … ENABLE ALWAYS TRIGGER, and call hll_refresh_rollup() for the range that was written.",
    )
}
