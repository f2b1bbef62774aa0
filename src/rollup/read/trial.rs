//! The problems that only a read finds: missing rights, a row that fails the query, sketches that do not unite.

use pgrx::pg_sys::{self, Oid};

use super::access;
use crate::error::{Result, SqlState};
use crate::pg::catalog::names;
use crate::pg::datum::Tuple;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{self, LockMode, Relation};
use crate::pg::server::{Statement, role, transaction};
use crate::pg::{Call, MemoryContext, Value, sql_function};
use crate::rollup::catalog::search::{self, Found};
use crate::rollup::catalog::{Rollup, triggers};
use crate::rollup::errors::{in_one_line, not_ready};
use crate::rollup::query::pinned;
use crate::rollup::retention;

sql_function! {
    /// `hll_rollup_problem(rollup)`: why a read of all of it fails, if the current role may read it.
    fn hll_rollup_problem<'a>(call: Call<'a>, view: Oid) -> Result<Option<Value<'a>>> {
        let &[Found { parts, .. }] = search::rollups(Some(view))?.as_slice() else { return Ok(None) };
        if !relation::may_select(role::current(), view) {
            return Ok(None);
        }
        let problem = match Rollup::open(parts, LockMode::AccessShare) {
            Ok(Some(rollup)) if access::may_read_all(&rollup) => diagnose(&rollup, || try_read(&rollup))?.err(),
            Ok(_) => None,
            Err(problem) => Some(problem),
        };
        Ok(problem.map(|problem| Value::parse(call.memory(), pg_sys::TEXTOID, &in_one_line(problem))))
    }
}

/// The view's owner can make it run any code, so that must not have the rights of whoever lists the rollups.
fn try_read(rollup: &Rollup) -> Result<()> {
    check_functions(rollup, Suspicion::None)?;
    let Some(view) = Relation::open(rollup.view, LockMode::AccessShare) else { return Ok(()) };
    let read = || scoped(|memory| Statement::parse(memory, &format!("TABLE {}", view.name())).run(|_| Ok(())));
    role::act_as(view.owner(), &pinned::neutral(), read)?;
    rollup.as_owner(|memory| check_access_methods(rollup, memory))
}

/// Citus's columnar tables cannot fire a trigger after a row, and fail the insert. They can be read, though.
fn check_access_methods(rollup: &Rollup, memory: MemoryContext<'_>) -> Result<()> {
    let sql = format!(
        "SELECT class.oid FROM pg_partition_tree({}::oid) JOIN pg_class AS class ON class.oid = relid
         JOIN pg_am AS method ON method.oid = relam WHERE amname = 'columnar'",
        rollup.source.oid.to_u32(),
    );
    let partitions = Statement::parse(memory, &sql).rows(|row| row.get(0).map(Value::oid))?;
    for partition in partitions.into_iter().flatten().filter_map(|oid| Relation::open(oid, LockMode::AccessShare)) {
        let Some(trigger) = triggers::feeding(&partition, rollup.parts.oid()).filter(|trigger| trigger.is_enabled)
        else {
            continue;
        };
        let name = partition.name();
        let message = format!("rollup {} keeps rows from being inserted into columnar partition {name}", rollup.name());
        let change = match retention::of(rollup).has_history() {
            true => "SET ACCESS METHOD heap".into(),
            // It is read from the table anyway.
            false => format!("DISABLE TRIGGER {}", names::quoted(&trigger.name)),
        };
        return Err(not_ready(
            message,
            format!("It can still be read. Before you insert there, run ALTER TABLE {name} {change};"),
        ));
    }
    Ok(())
}

/// Runs something that a read does. The inner error is the rollup's problem, with its remedy. The outer one says nothing
/// about the rollup, as after a wait for a lock.
pub(super) fn diagnose<T>(rollup: &Rollup, attempt: impl FnOnce() -> Result<T>) -> Result<Result<T>> {
    let error = match transaction::in_subtransaction(attempt) {
        Ok(result) => return Ok(Ok(result)),
        Err(error) => error,
    };
    let (view, parts, query) = (rollup.name(), rollup.parts.name(), rollup.query.name());
    let hint = match error.0.state {
        SqlState::ERRCODE_LOCK_NOT_AVAILABLE | SqlState::ERRCODE_T_R_DEADLOCK_DETECTED => return Err(error),
        SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE => {
            if let Err(problem) = check_functions(rollup, Suspicion::RightIsMissing) {
                return Ok(Err(problem));
            }
            format!(
                "Give {view}, {parts} and {query} to one role with ALTER TABLE … OWNER TO. That role needs its rights on \
                 them, SELECT on {}, and USAGE on their schemas.",
                names::relation(rollup.source.oid).unwrap_or_default(),
            )
        }
        _ if error.0.hint.is_some() => return Ok(Err(error)),
        SqlState::ERRCODE_CHECK_VIOLATION | SqlState::ERRCODE_NOT_NULL_VIOLATION => {
            "Drop or widen that constraint of the domain. The rollup has values from before it.".into()
        }
        state if is_about_data(state) => format!(
            "Correct or delete the rows that cause it, and call hll_refresh_rollup() for their range in {view}. \
             If that range has partly expired, it takes discard_expired => true, and loses those events."
        ),
        _ => return Ok(Err(error)),
    };
    Ok(Err(error.hint(hint)))
}

/// Whether it is of class 22, or was raised by a function in PL/pgSQL.
fn is_about_data(state: SqlState) -> bool {
    const CLASS: isize = (1 << 12) - 1;
    state as isize & CLASS == SqlState::ERRCODE_DATA_EXCEPTION as isize || state == SqlState::ERRCODE_RAISE_EXCEPTION
}

#[derive(PartialEq)]
enum Suspicion {
    None,
    /// It may be one on a function that the owner runs and no view names.
    RightIsMissing,
}

/// PostgreSQL checks a function in a view against its reader, and one in a trigger's `WHEN` against the table's writer.
fn check_functions(rollup: &Rollup, suspicion: Suspicion) -> Result<()> {
    let [view, parts, query, source] =
        [rollup.view, rollup.parts.oid(), rollup.query.oid(), rollup.source.oid].map(Oid::to_u32);
    let sql = format!(
        "WITH rights AS (
             SELECT class.oid, class.relowner, acl.* FROM pg_class AS class,
                 aclexplode(coalesce(relacl, acldefault('r', relowner))) AS acl
             WHERE class.oid IN ({view}, {query}, {source})
         ), users (role, classid, objid) AS (
             SELECT grantee, rule.tableoid, rule.oid FROM rights JOIN pg_rewrite AS rule ON ev_class = rights.oid
             WHERE privilege_type = 'SELECT' AND (ev_class = {view} OR ev_class = {query} AND grantee = relowner)
             UNION
             SELECT grantee, classid, objid FROM rights, pg_depend
             WHERE rights.oid = {source} AND privilege_type IN ('INSERT', 'UPDATE', 'DELETE')
                 AND (classid, refclassid, refobjid) = ('pg_trigger'::regclass, 'pg_class'::regclass, {parts})
         ), named AS (
             SELECT role, proc.oid FROM users JOIN pg_depend USING (classid, objid)
             JOIN pg_proc AS proc ON (proc.tableoid, proc.oid) = (refclassid, refobjid)
             WHERE prorettype <> 'trigger'::regtype AND NOT has_function_privilege(role, proc.oid, 'EXECUTE')
         ), unnamed AS (
             SELECT {owner}::oid, oid FROM pg_proc
             WHERE pronamespace = {schema}::regnamespace AND NOT has_function_privilege({owner}::oid, oid, 'EXECUTE')
                 AND proname IN ('hll_add_agg', 'hll_rollup_fixed_time', 'hll_rollup_list', 'hll_rollup_problem', 'hll_rollup_status',
                     'hll_rollup_unite', 'hll_merge_agg', 'cms_union_agg', 'theta_union_agg', 'theta_intersect_agg')
                 AND ({is_suspected} OR EXISTS (TABLE named))
         )
         SELECT CASE role WHEN 0 THEN 'PUBLIC' ELSE role::regrole::text END, string_agg(oid::regprocedure::text, ', ')
         FROM (TABLE named UNION TABLE unnamed ORDER BY 2) AS missing GROUP BY role ORDER BY 1",
        owner = rollup.parts.owner().to_u32(),
        schema = names::literal(&rollup.schema),
        is_suspected = suspicion == Suspicion::RightIsMissing,
    );
    let text = |value: Option<Value<'_>>| value.map(Value::text).unwrap_or_default();
    let grant = |row: Tuple<'_>| format!("GRANT EXECUTE ON FUNCTION {} TO {};", text(row.get(1)), text(row.get(0)));
    let grants = pinned::neutral().apply(|| scoped(|memory| Statement::parse(memory, &sql).rows(grant)))?;
    if grants.is_empty() {
        return Ok(());
    }
    let message = format!("some roles may not run the functions that rollup {} needs", rollup.name());
    Err(not_ready(message, format!("Run {}", grants.join(" "))))
}
