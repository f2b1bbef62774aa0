//! The clauses and tables that a rollup can follow. All else is refused by name.

use pgrx::pg_sys::{self, Oid};

use crate::error::{Result, SqlError};
use crate::pg::catalog::{self, is_built_in, names};
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{Statement, partition};
use crate::pg::tree::{FromItem, Select};
use crate::rollup::errors::refusal;

/// The table that a rollup's query reads.
#[derive(Clone, Copy)]
pub struct Source {
    pub oid: Oid,
    /// Whether the query says `ONLY`.
    pub is_only: bool,
}

/// The one table of a query that has no clause but `WHERE` and `GROUP BY`.
pub fn source(query: &Select<'_>) -> Result<Source> {
    let on_reading = "Leave it out, and use it in the query that reads the rollup.";
    match query.other_clause() {
        Some(clause @ ("WITH" | "a subquery")) => return Err(refusal(clause, "Group the rows of one table directly.")),
        Some(clause) => return Err(refusal(clause, on_reading)),
        None => {}
    }
    match query.source() {
        FromItem::Table { oid, only, sampled: false } => Ok(Source { oid, is_only: only }),
        FromItem::Table { .. } => Err(refusal("TABLESAMPLE", "Keep a share of the rows with a WHERE on a hash.")),
        FromItem::Join => {
            Err(refusal("a join", "Group one table by the join's key, and join the rollup as you read it."))
        }
        FromItem::Subquery => Err(refusal("a subquery", "Group the rows of one table directly.")),
        FromItem::Nothing | FromItem::Other => {
            Err(refusal("a FROM that is not a table", "Group the rows of one table."))
        }
    }
}

/// Refuses a table whose rows can come and go with no trigger firing. A later command can make it one.
pub fn table(table: &Relation, only: bool) -> Result<()> {
    let refuse = |what: &str, hint: &str| Err(refusal_of(table, what, hint));
    let by_hand = "Keep a rollup table with an upsert instead.";
    match table.relkind() {
        pg_sys::RELKIND_PARTITIONED_TABLE if only => return refuse("ONLY on a partitioned table", "Leave out ONLY."),
        pg_sys::RELKIND_PARTITIONED_TABLE => {}
        pg_sys::RELKIND_RELATION if table.is_heap() => {}
        pg_sys::RELKIND_RELATION => return refuse("a table of another access method", by_hand),
        pg_sys::RELKIND_VIEW => return refuse("a view", "Roll up the table under it."),
        pg_sys::RELKIND_MATVIEW => return refuse("a materialized view", "Roll up the table under it."),
        pg_sys::RELKIND_FOREIGN_TABLE => {
            return refuse("a foreign table", "Create the rollup on the table's own server.");
        }
        _ => return refuse("a relation that is not a table", "Group the rows of one table."),
    }
    if is_hypertable(table) {
        return refuse("a TimescaleDB hypertable", "Use a continuous aggregate.");
    }
    if is_distributed(table) {
        return refuse("a Citus table", by_hand);
    }
    if table.relkind() == pg_sys::RELKIND_RELATION && !only && table.all_inheritors(LockMode::AccessShare).len() > 1 {
        return refuse("a table that others inherit from", "Write FROM ONLY, or use a partitioned table.");
    }
    Ok(())
}

/// What is refused of a table only when the rollup is made.
pub fn new_table(table: &Relation) -> Result<()> {
    let refuse = |what: &str, hint: &str| Err(refusal_of(table, what, hint));
    match table.relpersistence() {
        pg_sys::RELPERSISTENCE_TEMP => refuse("a temporary table", "Use an ordinary table, or CREATE TABLE AS."),
        pg_sys::RELPERSISTENCE_UNLOGGED => {
            refuse("an unlogged table", "A crash empties it. Use ALTER TABLE SET LOGGED.")
        }
        _ if is_built_in(table.oid()) => refuse("a system catalog", "Group the rows of a table of your own."),
        _ => Ok(()),
    }
}

/// Refuses a table whose rows a restore deals among its partitions anew. History knows what it has counted by partition.
///
/// `family` is the source and its partitions, which the caller has locked. The tables above the source count too.
pub fn for_history(source: &Relation, family: &[Oid]) -> Result<()> {
    for table in family.iter().copied().chain(source.ancestors()) {
        if let Some(key) = partition::hashed_types(table).into_iter().find(|key| key.holds_named_oids()) {
            let name = names::relation(table).unwrap_or_default();
            return Err(refusal(
                format!("history of a table that is partitioned by the hash of type {} ({name})", key.name()),
                "A restore moves its rows between partitions. Partition it by list, or leave out keep_history.",
            ));
        }
    }
    Ok(())
}

/// The error for a table that is `what`.
pub fn refusal_of(table: &Relation, what: &str, hint: &str) -> SqlError {
    refusal(format!("{what} ({})", table.name()), hint)
}

fn is_hypertable(table: &Relation) -> bool {
    is_in_timescaledb("hypertable", table)
}

/// Whether TimescaleDB has made it a chunk, whose rows it moves with no trigger firing. No partition can be one.
pub fn is_chunk(table: &Relation) -> bool {
    is_in_timescaledb("chunk", table)
}

fn is_in_timescaledb(list: &str, table: &Relation) -> bool {
    let is_it = || format!("format('%I.%I', schema_name, table_name) = {}", names::literal(&table.name()));
    catalog::has_extension(c"timescaledb") && has_rows(&format!("_timescaledb_catalog.{list} WHERE {}", is_it()))
}

fn is_distributed(table: &Relation) -> bool {
    let oid = table.oid().to_u32();
    catalog::has_extension(c"citus") && has_rows(&format!("pg_dist_partition WHERE logicalrelid::oid = {oid}"))
}

fn has_rows(from: &str) -> bool {
    let found = scoped(|memory| Statement::parse(memory, &format!("SELECT FROM {from}")).has_rows());
    found.expect("PostgreSQL raises its own errors")
}
