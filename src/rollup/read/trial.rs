//! The problems that only a read finds: missing rights, a row that fails the query, sketches that do not unite.

use pgrx::pg_sys::{self, Oid};

use crate::error::{Result, SqlState};
use crate::pg::catalog::names;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{self, LockMode};
use crate::pg::server::{Statement, role, transaction};
use crate::pg::{Call, Value, sql_function};
use crate::rollup::catalog::Rollup;
use crate::rollup::catalog::search::{self, Found};
use crate::rollup::errors::{in_one_line, not_ready};
use crate::rollup::query::pinned;

sql_function! {
    /// `hll_rollup_problem(rollup)`: why the current role's read of all of it fails, if that role may read it.
    fn hll_rollup_problem<'a>(call: Call<'a>, view: Oid) -> Result<Option<Value<'a>>> {
        let &[Found { parts, .. }] = search::rollups(Some(view))?.as_slice() else { return Ok(None) };
        if !relation::may_select(role::current(), view) {
            return Ok(None);
        }
        let problem = transaction::in_subtransaction(|| try_read(parts)).err();
        Ok(problem.map(|problem| Value::parse(call.memory(), pg_sys::TEXTOID, &in_one_line(problem))))
    }
}

fn try_read(parts: Oid) -> Result<()> {
    let Some(rollup) = Rollup::open(parts, LockMode::AccessShare)? else { return Ok(()) };
    pinned::neutral().apply(|| check_functions(&rollup))?;
    let read = || scoped(|memory| Statement::parse(memory, &format!("TABLE {}", rollup.name())).run(|_| Ok(())));
    transaction::in_subtransaction(read).map_err(|error| match error.0.hint {
        Some(_) => error,
        None => {
            let hint = remedy(&rollup, error.0.state);
            error.hint(hint)
        }
    })
}

/// For an error of PostgreSQL's own, which knows nothing of rollups.
fn remedy(rollup: &Rollup, state: SqlState) -> String {
    let (view, parts, query) = (rollup.name(), rollup.parts.name(), rollup.query.name());
    match state {
        SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE => format!(
            "Give {view}, {parts} and {query} to one role with ALTER TABLE … OWNER TO, and grant that role SELECT on {}.",
            names::relation(rollup.source.oid).unwrap_or_default(),
        ),
        SqlState::ERRCODE_CHECK_VIOLATION | SqlState::ERRCODE_NOT_NULL_VIOLATION => {
            "Drop or widen that constraint of the domain. The rollup has values from before it.".into()
        }
        _ => format!(
            "Correct or delete the rows that cause it, and call hll_refresh_rollup() for their range in {view}."
        ),
    }
}

/// PostgreSQL checks a function in a view against its reader, and one in a trigger's `WHEN` against the table's writer.
fn check_functions(rollup: &Rollup) -> Result<()> {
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
         )
         SELECT CASE role WHEN 0 THEN 'PUBLIC' ELSE role::regrole::text END,
             string_agg(DISTINCT proc.oid::regprocedure::text, ', ')
         FROM users JOIN pg_depend USING (classid, objid)
         JOIN pg_proc AS proc ON (proc.tableoid, proc.oid) = (refclassid, refobjid)
         WHERE prorettype <> 'trigger'::regtype AND NOT has_function_privilege(role, proc.oid, 'EXECUTE')
         GROUP BY role ORDER BY 1"
    );
    let text = |value: Option<Value<'_>>| value.map(Value::text).unwrap_or_default();
    let grants = scoped(|memory| {
        Statement::parse(memory, &sql)
            .rows(|row| format!("GRANT EXECUTE ON FUNCTION {} TO {};", text(row.get(1)), text(row.get(0))))
    })?;
    if grants.is_empty() {
        return Ok(());
    }
    let message = format!("some roles may not run the functions that rollup {} needs", rollup.name());
    Err(not_ready(message, format!("Run {}", grants.join(" "))))
}
