//! The tables that a plan on the table itself would read.
//!
//! A cursor may start long before its first row. Its answer is still of those, whatever has been attached or detached since.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use crate::error::Result;
use crate::pg::catalog::cache::Cache;
use crate::pg::server::partition;
use crate::pg::server::pin::Pin;
use crate::pg::server::relation::{LockMode, Relation};

thread_local! {
    /// A partitioned table and all below it, by its OID.
    static TREES: Cache<Vec<Oid>> = const { Cache::new() };
}

/// Unless the transaction fails, it must be closed.
pub struct Leaves {
    table: Oid,
    /// Those that were not pruned.
    pub planned: Vec<Oid>,
    /// As it was when the query started. `None` for a table that is not partitioned.
    tree: Option<Rc<Vec<Oid>>>,
    pins: Vec<Pin>,
}

impl Leaves {
    /// The plan has locked them all.
    pub fn open(table: Oid, planned: &[Oid]) -> Result<Self> {
        let tree = partition::is_partitioned(table).then(|| tree_of(table)).transpose()?;
        let pins = planned.iter().copied().filter_map(Pin::open).collect();
        Ok(Self { table, planned: planned.to_vec(), tree, pins })
    }

    /// Whether a query of the table may now read other partitions.
    pub fn have_changed(&self) -> Result<bool> {
        let Some(tree) = &self.tree else { return Ok(false) };
        let present = tree_of(self.table)?;
        Ok(!Rc::ptr_eq(tree, &present) && *tree != present)
    }

    pub fn close(self) {
        self.pins.into_iter().for_each(Pin::close);
    }
}

fn tree_of(table: Oid) -> Result<Rc<Vec<Oid>>> {
    let find = || {
        let all =
            Relation::open(table, LockMode::NoLock).map_or(Vec::new(), |top| top.all_inheritors(LockMode::NoLock));
        Ok((all.clone(), all))
    };
    TREES.with(|trees| trees.get(table, find))
}
