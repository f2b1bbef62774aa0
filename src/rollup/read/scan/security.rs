//! The policies of a rollup's table, as conditions on its groups.
//!
//! A policy that reads only keys holds for all rows of a group or for none. So it can be tested on the group.

use pgrx::pg_sys;

use super::profile::Profile;
use crate::error::{Result, SqlError, SqlState};
use crate::pg::MemoryContext;
use crate::pg::datum::ColumnType;
use crate::pg::plan::table_function::Security;
use crate::pg::server::policy;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::tree::Expr;
use crate::rollup::parts::Lacking;

/// For the current role. The groups have the columns of the parts.
pub fn of<'a>(memory: MemoryContext<'a>, profile: &Profile) -> Result<Security<'a>> {
    // The lock keeps the policies as they are until the plan is in its cache.
    let source = Relation::open(profile.source, LockMode::AccessShare).expect("the query depends on its table");
    let mut security =
        Security { table: source.oid(), depends_on_role: source.has_row_security(), conditions: Vec::new() };
    if !policy::restricts(source.oid()) {
        return Ok(security);
    }
    for condition in policy::conditions(memory, &source) {
        let Some(on_groups) = on_groups(memory, profile, condition) else {
            return Err(refusal(memory, profile, &source));
        };
        security.conditions.push(on_groups);
    }
    let in_groups = security.conditions.clone();
    let columns: Vec<_> = in_groups.iter().flat_map(|condition| condition.variables()).collect();
    let is_read = |&key: &Expr<'a>| columns.contains(&key);
    let keys = (0..profile.key_columns.len()).map(|key| key_column(memory, profile, key)).filter(is_read);
    let nulls = keys.map(|key| key.is_null(memory));
    let nulls: Vec<_> =
        nulls.filter(|null| !null.negated(memory).simplified(memory).follows_from(memory, &in_groups)).collect();
    // History has NULL for a key that was added after its rows had expired, whoever those belonged to.
    if profile.has_history && !nulls.is_empty() {
        let lacking = Expr::column(memory, 1, profile.places.lacking as i16 + 1, ColumnType::plain(pg_sys::INT8OID));
        let is_of_anybody = Expr::all_of(memory, [Expr::any_of(memory, nulls), Lacking::has_keys_in(memory, lacking)]);
        security.conditions.push(is_of_anybody.is_not_true(memory));
    }
    Ok(security)
}

fn key_column<'a>(memory: MemoryContext<'a>, profile: &Profile, key: usize) -> Expr<'a> {
    Expr::column(memory, 1, profile.places.keys[key] as i16 + 1, profile.shape.keys[key])
}

/// `None` unless the condition is the same for all rows of a group.
fn on_groups<'a>(memory: MemoryContext<'a>, profile: &Profile, condition: Expr<'a>) -> Option<Expr<'a>> {
    let (mut keys_read, mut reads_others) = (Vec::new(), false);
    let on_groups = condition.replace_columns(memory, |column| {
        let Some(key) = profile.key_columns.iter().position(|&number| number == column.column_number()) else {
            reads_others = true;
            return column;
        };
        let key = key_column(memory, profile, key);
        keys_read.push(key);
        key.relabelled(memory, column.column_type())
    });
    let tells_rows_apart = |&key: &Expr<'a>| {
        let uses = keys_read.iter().filter(|&&other| other == key).count();
        !key.column_type().has_one_image() && on_groups.comparisons_of(key) < uses
    };
    (!reads_others && !keys_read.iter().any(tells_rows_apart)).then_some(on_groups)
}

fn refusal(memory: MemoryContext<'_>, profile: &Profile, source: &Relation) -> SqlError {
    let policies = policy::for_reading(memory, source).into_iter();
    let names: Vec<_> = policies
        .filter(|&(_, condition)| on_groups(memory, profile, condition).is_none())
        .map(|(name, _)| name)
        .collect();
    let message =
        format!("rollup {} cannot be read under policy {} of {}", profile.name, names.join(", "), source.name());
    SqlError::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
        .detail("That policy may hide some rows of a group and show others.")
        .hint("Query the table, or have the rollup group by each column that the policy reads.")
}
