//! A rollup as the catalog holds it. There is no table of rollups: triggers name each one's relations.
//!
//! They do so with `regclass` constants in their `WHEN`, which follow a rename, block a `DROP` and survive a dump.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use crate::error::{Result, SqlError, SqlState};
use crate::pg::catalog::names;
use crate::pg::datum::Tuple;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::trigger::Trigger;
use crate::pg::server::{Statement, role, transaction};
use crate::pg::{MemoryContext, Value, catalog};
use crate::rollup::not_ready;
use crate::rollup::query::admit;
use crate::rollup::query::definition::Definition;
use crate::rollup::query::pinned::{self, Customs};

/// The first argument of the guard. A change to what docs/storage.md says of rollups needs another.
pub const FORMAT: &str = "1";
pub const KEEPS_HISTORY: &str = "history";
pub const FOLLOWS_ALL: &str = "live";

/// The functions of the trigger that describes a rollup, of the one that writes a statement's parts, and of the one
/// on its table. The first two are on the parts.
pub const GUARD: &str = "hll_rollup_guard";
pub const FLUSH: &str = "hll_rollup_flush";
pub const ROW: &str = "hll_rollup_row";

pub fn triggers_of(table: &Relation, symbol: &str) -> impl Iterator<Item = Trigger> {
    table
        .triggers()
        .into_iter()
        .filter(move |trigger| catalog::library_symbol(trigger.function).as_deref() == Some(symbol))
}

pub fn is_parts(table: &Relation) -> bool {
    triggers_of(table, GUARD).next().is_some()
}

/// The view and the parts of each rollup, or of the one with this view.
pub fn find(view: Option<Oid>) -> Result<Vec<(Oid, Oid)>> {
    // Anybody can put a guard on a table of their own, and have it name a view. So the view must read that table too.
    let sql = format!(
        "SELECT DISTINCT r.ev_class, t.tgrelid
         FROM pg_proc p JOIN pg_depend f ON (f.refclassid, f.refobjid, f.classid) = (p.tableoid, p.oid, 'pg_trigger'::regclass)
         JOIN pg_trigger t ON t.oid = f.objid
         JOIN pg_depend n ON (n.classid, n.objid, n.refclassid) = (t.tableoid, t.oid, 'pg_class'::regclass)
         JOIN pg_rewrite r ON r.ev_class = n.refobjid {}
         JOIN pg_depend d ON (d.classid, d.objid, d.refclassid, d.refobjid) = (r.tableoid, r.oid, n.refclassid, t.tgrelid)
         WHERE p.proname = '{GUARD}' ORDER BY 1, 2",
        view.map_or(String::new(), |view| format!("AND r.ev_class = {}", view.to_u32())),
    );
    pairs(&sql)
}

/// The parts of the rollup with this view, which the current role must own.
pub fn owned_parts(view: Oid) -> Result<Oid> {
    let wrong = |name: String| {
        SqlError::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, format!("{name} is not a rollup"))
            .hint("The view hll_rollups lists them. What is left of a damaged one goes with DROP VIEW … CASCADE.")
    };
    let name =
        Relation::open(view, LockMode::AccessShare).ok_or_else(|| wrong(format!("relation {}", view.to_u32())))?.name();
    let &[(_, parts)] = find(Some(view))?.as_slice() else { return Err(wrong(name)) };
    match Relation::open(parts, LockMode::AccessShare) {
        Some(table) if role::has_privileges_of(table.owner()) => Ok(parts),
        Some(_) => {
            Err(SqlError::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must be owner of rollup {name}")))
        }
        None => Err(wrong(name)),
    }
}

/// What goes with a rollup's view and parts.
pub struct Belongings {
    /// The triggers that feed the parts, each with its table.
    pub triggers: Vec<(Oid, Oid)>,
    /// The view of the query, if the current role owns that.
    pub query: Option<Oid>,
}

/// It asks for no more of a rollup than dropping it needs.
pub fn belongings(parts: Oid) -> Result<Belongings> {
    let sql = format!(
        "SELECT DISTINCT t.oid, t.tgrelid FROM pg_depend d JOIN pg_trigger t ON (t.tableoid, t.oid) = (d.classid, d.objid)
         JOIN pg_proc p ON p.oid = t.tgfoid
         WHERE (d.refclassid, d.refobjid) = ('pg_class'::regclass, {}) AND p.proname = '{ROW}' AND t.tgparentid = 0",
        parts.to_u32()
    );
    let query = Relation::open(parts, LockMode::AccessShare).and_then(|parts| {
        let query = Relation::open(*triggers_of(&parts, GUARD).next()?.relations.first()?, LockMode::AccessShare)?;
        (query.relkind() == pg_sys::RELKIND_VIEW && role::has_privileges_of(query.owner())).then(|| query.oid())
    });
    Ok(Belongings { triggers: pairs(&sql)?, query })
}

/// The rows of a query of the catalog as it is now.
fn pairs(sql: &str) -> Result<Vec<(Oid, Oid)>> {
    let oid = |row: Tuple<'_>, column| row.get(column).map_or(pg_sys::InvalidOid, Value::oid);
    let read = || scoped(|memory| Statement::parse(memory, sql).rows(|row| (oid(row, 0), oid(row, 1))));
    // A parallel query can take no new snapshot.
    pinned::neutral().apply(|| if transaction::is_parallel() { read() } else { snapshot::with(Snapshot::Latest, read) })
}

pub struct Rollup {
    pub parts: Relation,
    pub view: Oid,
    /// The view that holds the query.
    pub query: Relation,
    pub source: Oid,
    pub is_only: bool,
    pub keeps_history: bool,
    pub customs: Customs,
    /// The extension's schema.
    schema: String,
}

impl Rollup {
    /// The rollup with these parts. `None` if they are none, or the guard was dropped.
    pub fn open(parts: Oid, lock: LockMode) -> Result<Option<Self>> {
        let Some(parts) = Relation::open(parts, lock) else { return Ok(None) };
        let Some(guard) = triggers_of(&parts, GUARD).next() else { return Ok(None) };
        let (&[query, view], [format, mode, kept @ ..]) = (guard.relations.as_slice(), guard.arguments.as_slice())
        else {
            return Err(damaged(&parts));
        };
        let (Some(query), Some(customs)) = (Relation::open(query, LockMode::AccessShare), Customs::new(kept)) else {
            return Err(damaged(&parts));
        };
        if format != FORMAT || !parts.is_heap() || query.relkind() != pg_sys::RELKIND_VIEW {
            return Err(damaged(&parts));
        }
        // The query runs as the owner of the parts.
        if query.owner() != parts.owner() {
            let message = format!("{} and {} of a rollup have different owners", query.name(), parts.name());
            return Err(not_ready(message, "Give both to the same role, with ALTER TABLE … OWNER TO."));
        }
        let (source, is_only) = scoped(|memory| admit::source(&query.query(memory).expect("it is a view")))?;
        let schema = names::schema(catalog::read_function(guard.function, |row| row.pronamespace));
        Ok(Some(Self { parts, view, query, source, is_only, keeps_history: mode == KEEPS_HISTORY, customs, schema }))
    }

    /// The same, where there must be one.
    pub fn expect(parts: Oid, lock: LockMode) -> Result<Self> {
        Self::open(parts, lock)?.ok_or_else(|| match Relation::open(parts, LockMode::AccessShare) {
            Some(parts) => damaged(&parts),
            None => SqlError::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, "that is not the table of a rollup's parts"),
        })
    }

    /// The rollup with this view, for a command that only its owner may run.
    pub fn to_change(view: Oid, command: &CStr) -> Result<Self> {
        transaction::check_writable(command);
        Self::expect(owned_parts(view)?, LockMode::RowExclusive)
    }

    /// The name of its view.
    pub fn name(&self) -> String {
        names::relation(self.view).unwrap_or_else(|| self.parts.name())
    }

    pub fn open_source(&self) -> Relation {
        Relation::open(self.source, LockMode::AccessShare).expect("the query depends on its table")
    }

    /// Runs `body` as the owner, under the settings for the extension's own SQL.
    pub fn act<T>(&self, body: impl for<'m> FnOnce(MemoryContext<'m>) -> Result<T>) -> Result<T> {
        role::act_as(self.parts.owner(), &self.customs.own, || scoped(body))
    }

    pub fn definition<'a>(&self, memory: MemoryContext<'a>) -> Result<Definition<'a>> {
        let definition = Definition::new(memory, &self.query.query(memory).expect("it is a view"), &self.schema)?;
        let columns: Vec<_> = definition.shape.columns().into_iter().map(|(_, column_type)| column_type).collect();
        if self.parts.types().starts_with(&columns) { Ok(definition) } else { Err(damaged(&self.parts)) }
    }
}

fn damaged(parts: &Relation) -> SqlError {
    not_ready(
        format!("the rollup that is stored in {} is damaged", parts.name()),
        "Drop that table with CASCADE, and create the rollup again.",
    )
    .detail("Its table of parts, the view of its query or the trigger that describes it was changed or dropped.")
}
