//! Who may call the functions of a rollup's view.
//!
//! They run as the rollup's owner, and anybody may call them. So each takes the token in the parts' control row,
//! which the view can read and its readers cannot.

use pgrx::pg_sys::{self, Oid};

use crate::error::{Result, SqlError, SqlState};
use crate::pg::Arguments;
use crate::pg::server::relation::{self, LockMode, Relation};
use crate::pg::server::{policy, role};
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::history::newer_than_snapshot;
use crate::rollup::errors::{not_ready, too_late_to_read};
use crate::rollup::merge::schedule;
use crate::rollup::parts::{Kind, Notes};

/// The rollup with these parts, for a caller who has its token and is given groups that no policy has filtered.
pub fn open(parts: Oid, token: Option<i64>) -> Result<Rollup> {
    let rollup = open_for_formula(parts, token)?;
    if policy::restricts(rollup.open_source().oid()) { Err(permission_denied(&rollup)) } else { Ok(rollup) }
}

/// The same, for one who is given nothing of its groups.
pub fn open_for_formula(parts: Oid, token: Option<i64>) -> Result<Rollup> {
    let rollup = Rollup::expect(parts, LockMode::AccessShare)?;
    let notes = Notes::read(&rollup.parts, &[Kind::Control]);
    if notes.of_kind(Kind::Control).is_empty() {
        check_without_token(&rollup)?;
    } else if !notes.of_kind(Kind::Control).iter().any(|control| Some(control.note.number) == token) {
        return Err(permission_denied(&rollup));
    }
    Ok(rollup)
}

/// The same for a view that reads the parts with the rights of this role, or with `InvalidOid` those of its reader.
pub fn open_as(parts: Oid, role: Oid) -> Result<Rollup> {
    let rollup = Rollup::expect(parts, LockMode::AccessShare)?;
    if !relation::may_select(if role == pg_sys::InvalidOid { role::current() } else { role }, parts) {
        return Err(permission_denied(&rollup));
    }
    Ok(rollup)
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

/// Whether the current role may be told what any group holds, as an error may.
pub fn may_read_all(rollup: &Rollup) -> bool {
    relation::may_select(role::current(), rollup.view) && !policy::restricts(rollup.source.oid)
}

fn permission_denied(rollup: &Rollup) -> SqlError {
    SqlError::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied for rollup {}", rollup.name()))
}

/// The same as [`open`], for the table whose row type the first argument has.
pub fn open_by_row_type(arguments: Arguments<'_>, token: Option<i64>) -> Result<Rollup> {
    let parts = relation::of_row_type(arguments.value_type(0)?.oid);
    open(parts, token)
}

/// A table that the view has listed. It may have been detached since, if that was done concurrently.
pub fn listed_table(rollup: &Rollup, number: Option<i64>) -> Result<Oid> {
    let (oid, source) = (Oid::from(number.unwrap_or(0) as u32), rollup.source.oid);
    match Relation::open(oid, LockMode::AccessShare) {
        Some(table) if oid == source || table.ancestors().contains(&source) => Ok(oid),
        _ => Err(too_late_to_read("that table is not in the rollup".into())),
    }
}
