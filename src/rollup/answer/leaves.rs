//! The tables that a plan on the table itself would read.
//!
//! A cursor may start long before its first row. Its answer is still of those, whatever has been attached or detached since.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::question::Question;
use super::table::TableReads;
use crate::error::Result;
use crate::pg::MemoryContext;
use crate::pg::catalog::cache::{self, Cache};
use crate::pg::catalog::names;
use crate::pg::server::pin::Pin;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{Prepared, partition};
use crate::pg::tree::Expr;

thread_local! {
    /// A partitioned table and all below it, by its OID.
    static TREES: Cache<Vec<Oid>> = const { Cache::new() };
}

/// A table that was not pruned.
#[derive(Clone)]
pub struct Leaf {
    pub oid: Oid,
    /// Its own number for each of the question's [columns](Question::columns).
    pub columns: Vec<i16>,
}

impl Leaf {
    /// For a question of a table that it is, or is a partition of. The planner has locked both.
    pub fn new(oid: Oid, table: Oid, columns: &[i16]) -> Self {
        let leaf = Relation::open(oid, LockMode::NoLock).expect("it is locked");
        Self { oid, columns: columns.iter().map(|&number| leaf.column_number(&names::column(table, number))).collect() }
    }

    fn prepare<'a>(&self, memory: MemoryContext<'a>, question: &Question<'a>) -> Result<Prepared> {
        let (leaf, columns) =
            (Relation::open(self.oid, LockMode::AccessShare).expect("it is pinned"), question.columns());
        let in_leaf = |column: Expr<'a>| {
            let position = columns.binary_search(&column.column_number()?).ok()?;
            Some(Expr::column(memory, 1, self.columns[position], column.column_type()))
        };
        let question = question.map(|expr| expr.replace(memory, in_leaf));
        let wanted = question.wanted(memory).map_err(|misfit| misfit.into_error(self.oid))?;
        TableReads { memory, table: &leaf, question: &question }.prepare(&wanted, None)
    }
}

/// Unless the transaction fails, it must be closed.
pub struct Leaves {
    table: Oid,
    planned: Vec<Leaf>,
    /// As it was when the query started. `None` for a table that is not partitioned.
    tree: Option<Rc<Vec<Oid>>>,
    pins: Vec<Pin>,
}

impl Leaves {
    /// The plan has locked them all.
    pub fn open(table: Oid, planned: Vec<Leaf>) -> Result<Self> {
        let tree = partition::is_partitioned(table).then(|| tree_of(table)).transpose()?;
        let pins = planned.iter().filter_map(|leaf| Pin::open(leaf.oid)).collect();
        Ok(Self { table, planned, tree, pins })
    }

    /// Whether a query of the table may now read other partitions.
    pub fn have_changed(&self) -> Result<bool> {
        let Some(tree) = &self.tree else { return Ok(false) };
        cache::catch_up();
        let present = tree_of(self.table)?;
        Ok(!Rc::ptr_eq(tree, &present) && *tree != present)
    }

    /// Queries for all their rows, which do not name the table that they were partitions of.
    pub fn prepare<'a>(&self, memory: MemoryContext<'a>, question: &Question<'a>) -> Result<Vec<Prepared>> {
        self.planned.iter().map(|leaf| leaf.prepare(memory, question)).collect()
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
