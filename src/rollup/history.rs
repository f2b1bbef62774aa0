//! Whether a rollup that keeps history has seen every row of each partition.
//!
//! Its parts outlive their rows, so it cannot simply read a partition again. The triggers keep a tally of the rows
//! that a partition gains, and a partition that has more than that was attached with rows in it.

use pgrx::pg_sys::Oid;

use super::catalog::Rollup;
use super::parts::{self, Kind, Note};
use super::tables::{self, Leaf};
use super::{facts, not_ready};
use crate::error::{Result, SqlError};
use crate::pg::memory::scoped;
use crate::pg::relation::{Lock, Relation};
use crate::pg::sql::Statement;
use crate::pg::{names, role};

/// The tables that have no note of being complete, each with whether it is.
pub fn examine<'l>(rollup: &Rollup, leaves: &'l [Leaf], notes: &[Note]) -> Result<Vec<(&'l Leaf, bool)>> {
    let source = rollup.open_source();
    let unknown: Vec<_> = leaves.iter().filter(|leaf| leaf.complete(notes).is_none()).collect();
    if source.is_heap() || unknown.is_empty() {
        return Ok(Vec::new());
    }
    // A restore gives each table a new origin, so the tallies no longer apply.
    let is_restored = is_restored(rollup, notes);
    let tallies = parts::notes(&rollup.parts, &[Kind::Tally])?;
    let is_complete = |leaf: &Leaf| -> Result<bool> {
        let seen: i64 =
            tallies.iter().filter(|tally| Some(tally.origin) == leaf.origin).map(|tally| tally.number).sum();
        let sql = format!("SELECT FROM {} OFFSET {} LIMIT 1", facts::from(&source, Some(leaf.oid)), seen.max(0));
        Ok(is_restored && leaf.is_founder || scoped(|memory| Statement::parse(memory, &sql).rows(|_| ()))?.is_empty())
    };
    unknown.into_iter().map(|leaf| Ok((leaf, is_complete(leaf)?))).collect()
}

/// Whether no merge has run since the rollup was restored.
fn is_restored(rollup: &Rollup, notes: &[Note]) -> bool {
    !notes.iter().any(|note| (note.kind, note.origin) == (Kind::Control, tables::home(rollup)))
}

/// Whether this session's rows for a partition come from the dump that the parts came from, and so are counted.
///
/// A partitioned table has no data of its own, so a parallel `pg_restore` may create its trigger while partitions are
/// still to load. It empties each in the transaction that loads it, unless the dump loads them through their root.
pub fn is_being_restored(parts: Oid, partition: Oid) -> Result<bool> {
    // Every dump begins with these settings.
    if role::setting("check_function_bodies") == "on" || !role::setting("search_path").is_empty() {
        return Ok(false);
    }
    // The other partitions may be locked by those who load them.
    let (Some(rollup), Some(table)) = (Rollup::open(parts, Lock::Write)?, Relation::open(partition, Lock::Read)) else {
        return Ok(false);
    };
    let version = |table: &Relation| tables::trigger(&rollup, table).map(|trigger| trigger.version());
    let controls = rollup.act(|_| parts::notes(&rollup.parts, &[Kind::Control]))?;
    let is_loading =
        table.has_new_file() || role::setting("application_name") == "pg_restore" && is_restored(&rollup, &controls);
    Ok(is_loading && !controls.is_empty() && version(&table) == version(&rollup.open_source()))
}

pub fn unseen_rows(rollup: &Rollup, leaf: &Leaf) -> SqlError {
    let partition = names::relation(leaf.oid).unwrap_or_default();
    not_ready(
        format!("rollup {} has not counted the rows that partition {partition} was attached with", rollup.name()),
        "Call hll_refresh_rollup() with a range that holds them all, or detach the partition and insert its rows.",
    )
}

pub fn unwatched(rollup: &Rollup, leaf: &Leaf) -> SqlError {
    let table = names::relation(leaf.oid).unwrap_or_default();
    not_ready(
        format!("the trigger of rollup {} on {table} is disabled or was dropped", rollup.name()),
        "Enable it with ALTER TABLE … ENABLE ALWAYS TRIGGER, and call hll_refresh_rollup() for the range that was written.",
    )
}
