//! Putting one relation in the place of a view: with its name, its grants, its comments and the views that read it.

use pgrx::pg_sys::{self, Oid};

use super::relation::{LockMode, Relation};
use super::role::{self, Settings};
use super::{Statement, snapshot, transaction, utility};
use crate::pg::catalog::names::{self, NewName};
use crate::pg::datum::{Tuple, Value};
use crate::pg::ffi::error::{Result, SqlError, SqlState};
use crate::pg::ffi::memory::scoped;

/// A view that has been renamed, so that another relation can be made under its name.
///
/// All here runs under a search path that has only PostgreSQL's own schema.
pub struct Predecessor {
    view: Oid,
    /// The name that it had.
    name: String,
    readers: Vec<Reader>,
}

/// A view that reads it.
struct Reader {
    oid: Oid,
    /// Its query, which has the name that the predecessor had.
    query: String,
}

fn read<T>(sql: &str, make: impl FnMut(Tuple<'_>) -> T) -> Result<Vec<T>> {
    snapshot::with_latest_catalog(|| scoped(|memory| Statement::parse(memory, sql).rows(make)))
}

fn text(row: Tuple<'_>, column: usize) -> String {
    row.get(column).map(Value::text).unwrap_or_default()
}

/// Runs the commands that a query of the catalog gives.
fn execute_all(sql: &str) -> Result<()> {
    read(sql, |row| text(row, 0))?.iter().for_each(|command| utility::execute(command));
    Ok(())
}

/// Gives a relation another name in its schema. It must not be open.
pub fn set_aside(relation: Oid) {
    let name = names::relation(relation).expect("it is locked");
    utility::execute(&format!("ALTER TABLE {name} RENAME TO {}", NewName::parse(&name).beside(c"old").unqualified()));
}

/// The `WITH` clause that gives a view the options that it has.
pub fn options_of(view: Oid) -> Result<String> {
    let sql = format!(
        "SELECT 'WITH (' || string_agg(format('%I = %L', option_name, option_value), ', ') || ')'
         FROM pg_class, pg_options_to_table(reloptions) WHERE oid = {}",
        view.to_u32(),
    );
    Ok(read(&sql, |row| text(row, 0))?.concat())
}

impl Predecessor {
    /// The caller has locked the view exclusively.
    pub fn set_aside(view: Oid) -> Result<Self> {
        let sql = format!(
            "SELECT DISTINCT ev_class, pg_get_viewdef(ev_class)
             FROM pg_depend JOIN pg_rewrite AS rule ON (rule.tableoid, rule.oid) = (classid, objid)
             JOIN pg_class AS reader ON reader.oid = ev_class
             WHERE (refclassid, refobjid) = (reader.tableoid, {view}) AND ev_class <> {view}
                 AND ev_type = '1' AND relkind IN ('v', 'm')",
            view = view.to_u32(),
        );
        let readers =
            read(&sql, |row| Reader { oid: row.get(0).map(Value::oid).unwrap_or_default(), query: text(row, 1) })?;
        let name = names::relation(view).expect("it is locked");
        set_aside(view);
        Ok(Self { view, name, readers })
    }

    /// The successor has the name by now, and the same owner. The predecessor can then be dropped, unless something
    /// else than a view depends on it.
    pub fn hand_over(self, successor: Oid) -> Result<()> {
        let (old, new) = (self.view.to_u32(), successor.to_u32());
        copy_grants(self.view, successor)?;
        let shared_columns = shared_columns(old, new);
        execute_all(&format!(
            "SELECT format('COMMENT ON %s %s IS %L', CASE relkind WHEN 'v' THEN 'VIEW' ELSE 'TABLE' END, oid::regclass,
                 obj_description({old}, 'pg_class'))
             FROM pg_class WHERE oid = {new}
             UNION ALL
             SELECT format('COMMENT ON COLUMN %s.%I IS %L', {new}::regclass, attname, col_description({old}, attnum))
             FROM ({shared_columns}) AS shared"
        ))?;
        self.readers.iter().try_for_each(|reader| self.point_anew(reader))
    }

    /// Its query is parsed again, and so finds the successor.
    fn point_anew(&self, reader: &Reader) -> Result<()> {
        let Some((name, owner, relkind)) =
            Relation::open(reader.oid, LockMode::AccessExclusive).map(|it| (it.name(), it.owner(), it.relkind()))
        else {
            return Ok(());
        };
        if relkind == pg_sys::RELKIND_MATVIEW {
            return Err(in_the_way(format!("materialized view {name} reads {}, which has to be made anew", self.name)));
        }
        let command = format!("CREATE OR REPLACE RULE \"_RETURN\" AS ON SELECT TO {name} DO INSTEAD {}", reader.query);
        let replace = || {
            role::act_as(owner, &Settings::default(), || utility::execute(&command));
            Ok(())
        };
        transaction::in_subtransaction(replace).map_err(|error| {
            in_the_way(format!("view {name} needs a column of {} as it was", self.name)).detail(error.0.message)
        })
    }
}

fn in_the_way(message: String) -> SqlError {
    SqlError::new(SqlState::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, message)
        .hint("Drop that view first, and create it again afterwards.")
}

/// A query of the columns that two relations have by one name.
fn shared_columns(old: u32, new: u32) -> String {
    format!(
        "SELECT attname, old.attnum, old.attacl FROM pg_attribute AS old JOIN pg_attribute AS new USING (attname)
         WHERE (old.attrelid, new.attrelid) = ({old}, {new}) AND old.attnum > 0"
    )
}

/// Leaves a relation with the grants of another that has the same owner.
pub fn copy_grants(from: Oid, to: Oid) -> Result<()> {
    let (old, new) = (from.to_u32(), to.to_u32());
    let grantee = "CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END";
    // Default privileges may have given it some that the predecessor lacks.
    execute_all(&format!(
        "SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', oid::regclass, {grantee})
         FROM pg_class, aclexplode(relacl) WHERE oid = {new} AND grantee <> relowner"
    ))?;
    let shared_columns = shared_columns(old, new);
    execute_all(&format!(
        "SELECT format('GRANT %s %s ON %s TO %s %s', privilege_type, columns, {new}::regclass, {grantee},
             CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END)
         FROM (
             SELECT '' AS columns, relacl AS acl FROM pg_class WHERE oid = {old}
             UNION ALL SELECT format('(%I)', attname), attacl FROM ({shared_columns}) AS shared
         ) AS objects, aclexplode(acl)"
    ))
}

/// Gives relations to a role. None may be open.
pub fn set_owner(relations: &[Oid], owner: Oid) -> Result<()> {
    let relations: Vec<_> = relations.iter().map(|relation| relation.to_u32().to_string()).collect();
    execute_all(&format!(
        "SELECT format('ALTER TABLE %s OWNER TO %s', oid::regclass, {owner}::regrole) FROM pg_class
         WHERE oid IN ({}) AND relowner <> {owner}",
        relations.join(", "),
        owner = owner.to_u32(),
    ))
}
