//! `TRUNCATE` of the parts, which would discard history that exists nowhere else, and of a source whose groups age.

use pgrx::pg_sys::Oid;

use super::merging;
use crate::error::{Result, SqlError, SqlState};
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::transaction;
use crate::pg::server::trigger_data::TriggerData;
use crate::rollup::catalog::Rollup;
use crate::rollup::retention;
use crate::rollup::source::Leaf;

/// Refuses it, unless the transaction has emptied the rollup's table too, as one does that resets a whole database.
pub fn check(parts: Oid) -> Result<()> {
    let Some(rollup) = Rollup::open(parts, LockMode::NoLock)? else { return Ok(()) };
    if !retention::of(&rollup).has_history() {
        return Ok(());
    }
    let leaves = rollup.as_owner(|_| retention::leaves(&rollup))?;
    let is_emptied = |leaf: &Leaf| {
        leaf.is_new && Relation::open(leaf.oid, LockMode::AccessShare).is_some_and(|table| table.has_no_pages())
    };
    if !leaves.is_empty() && leaves.iter().all(is_emptied) {
        return Ok(());
    }
    let message =
        format!("cannot truncate {}, which holds the history of rollup {}", rollup.parts.name(), rollup.name());
    Err(SqlError::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, message).hint("Leave that table out."))
}

/// Only now is it known exactly which groups are live as their rows go.
///
/// If this cannot be done, the truncation goes on, and the next read or merge goes by the groups' ages then.
pub fn prepare_source(firing: TriggerData<'_>) {
    let prepare = || {
        let Some(&parts) = firing.trigger().relations.first() else { return Ok(()) };
        let Some(rollup) = Rollup::open(parts, LockMode::RowExclusive)? else { return Ok(()) };
        // Anybody can make a trigger that names a rollup's parts.
        let is_its_source = rollup.source.oid == firing.table() && rollup.history_after.is_some();
        if is_its_source && retention::of(&rollup).obstacle_to_merge(&rollup)?.is_none() {
            merging::run(&rollup, retention::empty_live_groups)?;
        }
        Ok(())
    };
    // An older snapshot may lack some parts.
    if firing.is_before() && transaction::is_read_committed() {
        transaction::in_subtransaction(prepare).ok();
    }
}
