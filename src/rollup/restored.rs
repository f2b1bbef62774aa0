//! How a rollup that keeps history knows its partitions again after a dump, which gives each a new origin.

use pgrx::pg_sys::Oid;
use sketch::hash::xxh3;

use super::catalog::Rollup;
use super::parts::{self, Kind, Note};
use super::{pinned, tables};
use crate::error::Result;
use crate::pg::memory::scoped;
use crate::pg::relation::{self, Lock, Relation};
use crate::pg::role;

/// A number for a partition that a dump and a rename keep: the hash of its bounds, and of those above it.
pub fn stamp(rollup: &Rollup, partition: Oid) -> i64 {
    let above = Relation::open(partition, Lock::Read).map_or(Vec::new(), |table| table.ancestors());
    let levels = [partition].into_iter().chain(above).take_while(|&table| table != rollup.source);
    let clauses: String = scoped(|_| pinned::canonical().apply(|| levels.map(relation::partition_clause).collect()));
    xxh3(clauses.as_bytes()) as i64
}

/// Whether no merge has run since the rollup was restored.
pub fn is_restored(rollup: &Rollup, notes: &[Note]) -> bool {
    notes.iter().any(|note| note.kind == Kind::Control && note.origin != tables::home(rollup))
}

/// Whether a partition got its trigger together with the source, as in a restore.
pub fn is_founder(rollup: &Rollup, partition: Oid) -> bool {
    let birth = |table| Some(tables::trigger(rollup, &Relation::open(table, Lock::Read)?)?.birth());
    birth(partition).is_some_and(|own| birth(rollup.source) == Some(own))
}

/// Whether this session's rows for a partition come from the dump that the parts came from, and so are counted.
///
/// A partitioned table has no data of its own, so a parallel `pg_restore` may create its trigger while partitions are
/// still to load. It empties each in the transaction that loads it, unless the dump loads them through their root.
pub fn is_loading(parts: Oid, partition: Oid) -> Result<bool> {
    // Every dump begins with these settings.
    if role::setting("check_function_bodies") == "on" || !role::setting("search_path").is_empty() {
        return Ok(false);
    }
    // The other partitions may be locked by those who load them.
    let (Some(rollup), Some(table)) = (Rollup::open(parts, Lock::Write)?, Relation::open(partition, Lock::Read)) else {
        return Ok(false);
    };
    let controls = rollup.act(|_| parts::notes(&rollup.parts, &[Kind::Control]))?;
    let looks_so =
        table.has_new_file() || role::setting("application_name") == "pg_restore" && is_restored(&rollup, &controls);
    Ok(looks_so && !controls.is_empty() && is_founder(&rollup, partition))
}
