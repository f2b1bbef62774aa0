//! Who may call the functions of a rollup's view.
//!
//! They run as the rollup's owner, and anybody may call them. So each takes the token in the parts' control row,
//! which the view can read and its readers cannot.

use pgrx::pg_sys::Oid;

use crate::error::{Result, SqlError, SqlState};
use crate::pg::Arguments;
use crate::pg::server::relation::{self, LockMode, Relation};
use crate::pg::server::role;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::history::newer_than_snapshot;
use crate::rollup::errors::{not_ready, too_late_to_read};
use crate::rollup::merge::schedule;
use crate::rollup::parts::{Kind, Notes};

/// The rollup with these parts and its notes of status, for a caller who has its token.
pub fn open(parts: Oid, token: Option<i64>) -> Result<(Rollup, Notes)> {
    let rollup = Rollup::expect(parts, LockMode::AccessShare)?;
    let notes = Notes::read(&rollup.parts, Notes::STATUS);
    if notes.of_kind(Kind::Control).is_empty() {
        check_without_token(&rollup)?;
    } else if !notes.of_kind(Kind::Control).iter().any(|control| Some(control.note.number) == token) {
        return Err(permission_denied(&rollup));
    }
    Ok((rollup, notes))
}

/// There is no token after a restore of the schema alone. The view's calls then cannot be told from a user's, so only
/// those pass who could learn nothing from them.
fn check_without_token(rollup: &Rollup) -> Result<()> {
    let may_select = |relation| relation::may_select(role::current(), relation);
    if !may_select(rollup.view) {
        return Err(permission_denied(rollup));
    }
    if may_select(rollup.source.oid) || may_select(rollup.parts.oid()) {
        return Ok(());
    }
    // A merge writes a token.
    schedule::ensure_worker(rollup.parts.oid());
    Err(newer_than_snapshot(rollup).unwrap_or_else(|| {
        let message = format!("rollup {} has not been merged since it was restored", rollup.name());
        not_ready(message, "Try again in a moment, or have its owner call hll_vacuum_rollup().")
    }))
}

fn permission_denied(rollup: &Rollup) -> SqlError {
    SqlError::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied for rollup {}", rollup.name()))
}

/// The same as [`open`], for the table whose row type the first argument has.
pub fn open_by_row_type(arguments: Arguments<'_>, token: Option<i64>) -> Result<Rollup> {
    let parts = relation::of_row_type(arguments.value_type(0)?.oid);
    let (rollup, _) = open(parts, token)?;
    Ok(rollup)
}

/// A table that the view has listed. It may have been detached since, if that was done concurrently.
pub fn listed_table(rollup: &Rollup, number: Option<i64>) -> Result<Oid> {
    let (oid, source) = (Oid::from(number.unwrap_or(0) as u32), rollup.source.oid);
    match Relation::open(oid, LockMode::AccessShare) {
        Some(table) if oid == source || table.ancestors().contains(&source) => Ok(oid),
        _ => Err(too_late_to_read("that table is not in the rollup".into())),
    }
}
