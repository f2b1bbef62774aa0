//! `TRUNCATE` of the parts, which would discard history that exists nowhere else.

use pgrx::pg_sys::Oid;

use crate::error::{Result, SqlError, SqlState};
use crate::pg::server::relation::{LockMode, Relation};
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
