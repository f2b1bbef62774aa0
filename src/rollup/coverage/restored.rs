//! How a rollup that keeps history knows its partitions again after a dump, which gives each a new origin.

use pgrx::pg_sys::Oid;
use sketch::hash::xxh3;

use crate::error::Result;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{Statement, partition, role, transaction};
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::{self, Kind, Note};
use crate::rollup::query::pinned;
use crate::rollup::source::tables::{self, Leaf};

/// A number for a partition that a dump and a rename keep: the hash of its bounds, and of those above it.
pub fn stamp(rollup: &Rollup, partition: Oid) -> i64 {
    let parents = Relation::open(partition, LockMode::AccessShare).map_or(Vec::new(), |table| table.ancestors());
    let levels = [partition].into_iter().chain(parents).take_while(|&table| table != rollup.source);
    let clauses = levels.map(partition::partition_clause);
    let clauses: String = scoped(|_| pinned::canonical().apply(|| clauses.collect()));
    xxh3(clauses.as_bytes()) as i64
}

/// Whether no merge has run since the rollup was restored.
pub fn is_restored(rollup: &Rollup, notes: &[Note]) -> bool {
    notes.iter().any(|note| is_foreign(rollup, note))
}

fn is_foreign(rollup: &Rollup, note: &Note) -> bool {
    note.kind == Kind::Control && note.origin != tables::home(rollup)
}

fn birth(rollup: &Rollup, table: Oid) -> Option<u32> {
    Some(tables::trigger(rollup, &Relation::open(table, LockMode::AccessShare)?)?.creator_xid())
}

/// Whether a partition got its trigger together with the source, as in a restore.
pub fn is_founder(rollup: &Rollup, partition: Oid) -> bool {
    birth(rollup, partition).is_some_and(|own| birth(rollup, rollup.source) == Some(own))
}

/// If the restored notes speak of this partition, their stamp for it. They do not of one that was attached since.
pub fn former_stamp(rollup: &Rollup, notes: &[Note], partition: Oid) -> Option<i64> {
    let restored = notes.iter().find(|note| is_foreign(rollup, note))?;
    let was_there = (birth(rollup, partition)?.wrapping_sub(restored.writer) as i32) <= 0;
    (was_there || is_founder(rollup, partition)).then(|| stamp(rollup, partition))
}

/// Whether a restore may still be loading partitions. A merge would end [`is_restored`], so no reader asks for one.
pub fn may_be_under_way(rollup: &Rollup, leaves: &[Leaf], notes: &[Note]) -> bool {
    let is_empty =
        |leaf: &Leaf| Relation::open(leaf.oid, LockMode::AccessShare).is_some_and(|table| table.has_no_pages());
    is_restored(rollup, notes) && leaves.iter().any(is_empty)
}

/// Whether `pg_restore` has brought the rollup and is still at work. Then only a user's own call merges it.
pub fn is_under_way(rollup: &Rollup) -> Result<bool> {
    if !rollup.keeps_history {
        return Ok(false);
    }
    let database = transaction::database().to_u32();
    let sql = format!(
        "SELECT FROM pg_stat_get_activity(NULL) WHERE datid = '{database}' AND application_name = 'pg_restore'"
    );
    rollup.act(|memory| {
        Ok(is_restored(rollup, &parts::notes(&rollup.parts, &[Kind::Control])?)
            && !Statement::parse(memory, &sql).rows(|_| ())?.is_empty())
    })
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
    let (Some(rollup), Some(table)) =
        (Rollup::open(parts, LockMode::RowExclusive)?, Relation::open(partition, LockMode::AccessShare))
    else {
        return Ok(false);
    };
    let controls = rollup.act(|_| parts::notes(&rollup.parts, &[Kind::Control]))?;
    let looks_so = table.has_new_relfilenode() || role::setting("application_name") == "pg_restore";
    Ok(looks_so && !table.is_new() && is_restored(&rollup, &controls) && is_founder(&rollup, partition))
}
