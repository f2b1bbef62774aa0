//! How a rollup that keeps history knows its partitions again after a dump, which gives each a new origin.

use pgrx::pg_sys::Oid;

use crate::error::Result;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{Statement, role, transaction};
use crate::rollup::catalog::{Rollup, triggers};
use crate::rollup::parts::{Kind, Note, Notes};
use crate::rollup::source::{Leaf, origin};

/// The control row that came from a dump, if no merge has run since the rollup was restored.
fn restored_control<'n>(rollup: &Rollup, notes: &'n Notes) -> Option<&'n Note> {
    notes.of_kind(Kind::Control).find(|control| control.origin != origin::home(rollup))
}

/// Whether no merge has run since the rollup was restored.
pub fn is_restored(rollup: &Rollup) -> Result<bool> {
    Ok(restored_control(rollup, &Notes::read(&rollup.parts, &[Kind::Control])?).is_some())
}

/// The transaction that gave a table the rollup's trigger.
fn trigger_xid(rollup: &Rollup, table: Oid) -> Option<u32> {
    let table = Relation::open(table, LockMode::AccessShare)?;
    Some(triggers::feeding(&table, rollup.parts.oid())?.creator_xid())
}

/// Whether a partition got its trigger together with the source, as in a restore.
pub fn got_trigger_with_source(rollup: &Rollup, partition: Oid) -> bool {
    trigger_xid(rollup, partition).is_some_and(|xid| trigger_xid(rollup, rollup.source.oid) == Some(xid))
}

/// If the restored notes speak of this partition, their stamp for it. They do not of one that was attached since.
pub fn restored_stamp(rollup: &Rollup, notes: &Notes, partition: Oid) -> Option<i64> {
    let control = restored_control(rollup, notes)?;
    // `TransactionIdPrecedesOrEquals`
    let was_there_first = trigger_xid(rollup, partition)?.wrapping_sub(control.xmin) as i32 <= 0;
    let is_from_the_dump = was_there_first || got_trigger_with_source(rollup, partition);
    is_from_the_dump.then(|| origin::stamp(rollup, partition))
}

/// Whether a restore may still be loading partitions. A merge would replace the control row, so no reader asks for one.
pub fn may_have_more_to_load(rollup: &Rollup, leaves: &[Leaf], notes: &Notes) -> bool {
    let is_empty =
        |leaf: &Leaf| Relation::open(leaf.oid, LockMode::AccessShare).is_some_and(|table| table.has_no_pages());
    restored_control(rollup, notes).is_some() && leaves.iter().any(is_empty)
}

/// Whether `pg_restore` has brought the rollup and is still connected to this database.
pub fn is_under_way(rollup: &Rollup) -> Result<bool> {
    let database = transaction::database().to_u32();
    let sql = format!(
        "SELECT FROM pg_stat_get_activity(NULL) WHERE datid = '{database}' AND application_name = 'pg_restore'"
    );
    rollup.as_owner(|memory| Ok(is_restored(rollup)? && Statement::parse(memory, &sql).has_rows()?))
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
    // This opens no other partition, since those may be locked by the sessions that load them.
    let Some(rollup) = Rollup::open(parts, LockMode::RowExclusive)? else { return Ok(false) };
    let Some(table) = Relation::open(partition, LockMode::AccessShare) else { return Ok(false) };
    let looks_like_a_load = table.has_new_relfilenode() || role::setting("application_name") == "pg_restore";
    if !looks_like_a_load || table.is_new() {
        return Ok(false);
    }
    Ok(rollup.as_owner(|_| is_restored(&rollup))? && got_trigger_with_source(&rollup, partition))
}
