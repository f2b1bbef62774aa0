//! Finding rollups, and what belongs to one, through `pg_depend`.

use pgrx::pg_sys::{self, Oid};

use super::triggers::{self, GUARD, ROW};
use crate::error::{Result, SqlError, SqlState};
use crate::pg::datum::Tuple;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{Statement, role, snapshot};
use crate::pg::{Value, catalog};
use crate::rollup::parts::Format;
use crate::rollup::query::pinned;

#[derive(Clone, Copy)]
pub struct Found {
    pub view: Oid,
    pub parts: Oid,
}

/// Each rollup, or the one with this view.
pub fn rollups(view: Option<Oid>) -> Result<Vec<Found>> {
    // From the guard's function to each guard, and from there to the views that its `WHEN` names. Anybody can put a
    // guard on a table of their own, and have it name a view. So the last join asks that the view read that table.
    let sql = format!(
        "SELECT DISTINCT rule.ev_class, guard.tgrelid
         FROM pg_proc AS proc
         JOIN pg_depend AS calls
             ON (calls.refclassid, calls.refobjid, calls.classid) = (proc.tableoid, proc.oid, 'pg_trigger'::regclass)
         JOIN pg_trigger AS guard ON guard.oid = calls.objid
         JOIN pg_depend AS named
             ON (named.classid, named.objid, named.refclassid) = (guard.tableoid, guard.oid, 'pg_class'::regclass)
         JOIN pg_rewrite AS rule ON rule.ev_class = named.refobjid {is_wanted}
         JOIN pg_depend AS reads
             ON (reads.classid, reads.objid, reads.refclassid, reads.refobjid)
                 = (rule.tableoid, rule.oid, named.refclassid, guard.tgrelid)
         WHERE proc.proname = '{GUARD}' ORDER BY 1, 2",
        is_wanted = view.map_or(String::new(), |view| format!("AND rule.ev_class = {}", view.to_u32())),
    );
    read_latest(&sql, |view, parts| Found { view, parts })
}

/// The parts of the rollup with this view, which the current role must own.
pub fn owned_parts(view: Oid) -> Result<Oid> {
    let Some(name) = Relation::open(view, LockMode::AccessShare).map(|view| view.name()) else {
        return Err(not_a_rollup(&format!("relation {}", view.to_u32())));
    };
    let &[Found { parts, .. }] = rollups(Some(view))?.as_slice() else { return Err(not_a_rollup(&name)) };
    let Some(table) = Relation::open(parts, LockMode::AccessShare) else { return Err(not_a_rollup(&name)) };
    if !role::has_privileges_of(table.owner()) {
        return Err(SqlError::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must be owner of rollup {name}")));
    }
    Ok(parts)
}

fn not_a_rollup(name: &str) -> SqlError {
    SqlError::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, format!("{name} is not a rollup"))
        .hint("The view hll_rollups lists them.")
}

pub struct RowTrigger {
    pub oid: Oid,
    pub table: Oid,
}

/// The triggers that feed these parts, without their copies on partitions.
pub fn row_triggers(parts: Oid) -> Result<Vec<RowTrigger>> {
    let sql = format!(
        "SELECT DISTINCT feeder.oid, feeder.tgrelid
         FROM pg_depend AS named
         JOIN pg_trigger AS feeder ON (feeder.tableoid, feeder.oid) = (named.classid, named.objid)
         JOIN pg_proc AS proc ON proc.oid = feeder.tgfoid
         WHERE (named.refclassid, named.refobjid) = ('pg_class'::regclass, {})
             AND proc.proname = '{ROW}' AND feeder.tgparentid = 0",
        parts.to_u32()
    );
    read_latest(&sql, |oid, table| RowTrigger { oid, table })
}

/// The view of the query of these parts, if the current role owns it. The rollup may be damaged in any other way.
pub fn owned_query(parts: Oid) -> Option<Oid> {
    let link = triggers::link_to_query(&Relation::open(parts, LockMode::AccessShare)?)?;
    let query = Relation::open(*link.relations.first()?, LockMode::AccessShare)?;
    let is_owned_view = query.relkind() == pg_sys::RELKIND_VIEW && role::has_privileges_of(query.owner());
    is_owned_view.then(|| query.oid())
}

/// The format that this database's rollups are to have. Until the extension is updated, sessions that still have the
/// library of 3.1.0 must be able to write them.
pub fn newest_format() -> Format {
    let is_ours = |function| catalog::is_ours(pg_sys::ProcedureRelationId, function);
    if catalog::functions_named("hll_rollup_problem").into_iter().any(is_ours) { Format::Second } else { Format::First }
}

/// What `make` makes of each pair of OIDs that a query finds in the catalog as it is now.
fn read_latest<T>(sql: &str, make: impl Fn(Oid, Oid) -> T) -> Result<Vec<T>> {
    let oid = |row: Tuple<'_>, column| row.get(column).map_or(pg_sys::InvalidOid, Value::oid);
    let read = || scoped(|memory| Statement::parse(memory, sql).rows(|row| make(oid(row, 0), oid(row, 1))));
    pinned::neutral().apply(|| snapshot::with_latest_catalog(read))
}

/// Its name, quoted. The settings must be neutral.
pub fn extension_schema() -> Result<String> {
    let sql = "SELECT extnamespace FROM pg_extension WHERE extname = 'hll'";
    let found = scoped(|memory| Statement::parse(memory, sql).rows(|row| row.get(0).map(|schema| schema.oid())))?;
    Ok(catalog::names::schema(found.into_iter().flatten().next().expect("the extension is installed")))
}
