//! The tables that hold a rollup's rows: its source, or the partitions of that.
//!
//! No trigger fires when a partition is attached, detached, dropped or truncated. So each part has an *origin*, a
//! number that stands for one table as long as the triggers have seen all that happened to it. When the number
//! changes, the parts of the old one stop counting by themselves.

use pgrx::pg_sys::{self, Oid};
use sketch::hash::xxh3;

use crate::error::{Result, SqlError};
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::trigger::Trigger;
use crate::pg::server::{transaction, versions};
use crate::rollup::catalog::{self, Rollup};
use crate::rollup::not_ready;
use crate::rollup::parts::{Kind, Note};
use crate::rollup::query::admit;

pub struct Leaf {
    pub oid: Oid,
    /// `None` if its rows can change with no trigger firing.
    pub origin: Option<i64>,
    /// Whether this transaction made its file, and so could still empty it and keep its origin.
    pub is_new: bool,
}

impl PartialEq for Leaf {
    fn eq(&self, other: &Self) -> bool {
        (self.oid, self.origin) == (other.oid, other.origin)
    }
}

impl Leaf {
    /// Its origin, if the parts of that hold all of its rows.
    pub fn complete(&self, notes: &[Note]) -> Option<i64> {
        self.origin.filter(|&origin| notes.iter().any(|note| (note.kind, note.origin) == (Kind::Complete, origin)))
    }
}

/// The trigger that feeds the rollup from this table.
pub fn trigger(rollup: &Rollup, table: &Relation) -> Option<Trigger> {
    catalog::triggers_of(table, catalog::ROW)
        .find(|trigger| trigger.follows_each_row && trigger.relations.first() == Some(&rollup.parts.oid()))
}

/// A number that changes when the rollup is restored or upgraded, which gives everything new OIDs.
pub fn home(rollup: &Rollup) -> i64 {
    mix(&[transaction::system_identifier(), rollup.parts.oid().to_u32().into()])
}

/// All that goes into it changes only under a lock that keeps writers out. So a writer and a merge agree on it.
pub fn origin(rollup: &Rollup, table: &Relation, trigger: &Trigger) -> i64 {
    origin_with(rollup, table, trigger, table.relfilenode())
}

/// If the table was truncated or rewritten after the active snapshot was taken, the origin that it had before.
pub fn former_origin(rollup: &Rollup, table: Oid) -> Option<Option<i64>> {
    let table = Relation::open(table, LockMode::AccessShare)?;
    let file = versions::relfilenode_in_snapshot(table.oid()).filter(|&file| file != table.relfilenode())?;
    Some(trigger(rollup, &table).map(|trigger| origin_with(rollup, &table, &trigger, file)))
}

fn origin_with(rollup: &Rollup, table: &Relation, trigger: &Trigger, file: Oid) -> i64 {
    // A partition gets a new trigger each time that it is attached.
    let mut numbers = vec![home(rollup) as u64, table.oid().to_u32().into(), trigger.oid.to_u32().into()];
    if !rollup.keeps_history {
        numbers.extend([file.to_u32(), trigger.xmin()].map(u64::from));
    }
    mix(&numbers)
}

fn mix(numbers: &[u64]) -> i64 {
    xxh3(&numbers.iter().flat_map(|number| number.to_le_bytes()).collect::<Vec<_>>()) as i64
}

/// The tables as they are now, each locked for reading.
pub fn leaves(rollup: &Rollup) -> Result<Vec<Leaf>> {
    let source = rollup.open_source();
    let changed = |refused: SqlError| {
        let message = format!("rollup {} can no longer follow its table", rollup.name());
        not_ready(message, "Undo that change to the table, or drop the rollup with hll_drop_rollup().")
            .detail(refused.0.message)
    };
    admit::table(&source, rollup.is_only).map_err(changed)?;
    let family = if source.is_heap() { vec![source.oid()] } else { source.all_inheritors(LockMode::AccessShare) };
    if rollup.keeps_history {
        admit::for_history(&source, &family).map_err(changed)?;
    }
    let tables = family.into_iter().filter_map(|oid| Relation::open(oid, LockMode::AccessShare));
    let leaf = |table: Relation| {
        // A crash empties an unlogged table, and others write to a foreign one.
        let is_watched =
            rollup.keeps_history || table.is_heap() && table.relpersistence() == pg_sys::RELPERSISTENCE_PERMANENT;
        let trigger = trigger(rollup, &table).filter(|trigger| trigger.is_enabled && is_watched);
        Leaf {
            oid: table.oid(),
            origin: trigger.as_ref().map(|trigger| origin(rollup, &table, trigger)),
            is_new: table.has_new_relfilenode(),
        }
    };
    Ok(tables.filter(|table| table.relkind() != pg_sys::RELKIND_PARTITIONED_TABLE).map(leaf).collect())
}
