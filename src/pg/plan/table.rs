//! A table under a query's grouping step, as the planner has it.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, PathTarget, RelOptInfo};

use super::path::Path;
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::node::items;
use crate::pg::tree::Expr;

/// A table of the query, or one of its partitions or children. The whole of a join is one too, with no pages.
#[derive(Clone, Copy)]
pub struct Table<'a> {
    rel: *mut RelOptInfo,
    /// The partial aggregation's result, in this table's columns.
    target: *mut PathTarget,
    query: PhantomData<&'a ()>,
}

/// The `GROUP BY` or `ORDER BY` label of a target's column, or 0.
///
/// # Safety
/// The target is live and has this column.
pub unsafe fn sortgroupref(target: *mut PathTarget, position: usize) -> pg_sys::Index {
    // SAFETY: the labels are null, or one for each column.
    unsafe { if (*target).sortgrouprefs.is_null() { 0 } else { *(*target).sortgrouprefs.add(position) } }
}

impl<'a> Table<'a> {
    /// # Safety
    /// Both live for `'a`, and the target is in the relation's columns.
    pub(super) unsafe fn new(rel: *mut RelOptInfo, target: *mut PathTarget) -> Self {
        Self { rel, target, query: PhantomData }
    }

    pub fn raw(self) -> *mut RelOptInfo {
        self.rel
    }

    pub fn target(self) -> *mut PathTarget {
        self.target
    }

    fn rel(self) -> &'a RelOptInfo {
        // SAFETY: the relation is live while the query is planned.
        unsafe { &*self.rel }
    }

    /// Its place in the query's range table.
    pub fn relid(self) -> u32 {
        self.rel().relid
    }

    /// Whether another extension keeps notes of its own on it.
    pub fn has_fdw_private(self) -> bool {
        !self.rel().fdw_private.is_null()
    }

    pub fn paths(self) -> Vec<Path<'a>> {
        // SAFETY: the relation is live while the query is planned.
        unsafe { Path::all(self.rel) }
    }

    /// The columns of the target: the keys, and then the others.
    pub fn outputs(self) -> Vec<Expr<'a>> {
        // SAFETY: the target is live.
        unsafe { Expr::all((*self.target).exprs) }
    }

    pub fn keys(self) -> Vec<Expr<'a>> {
        let mut keys = self.outputs();
        // SAFETY: the target is live, and only its keys have labels.
        let count = (0..keys.len()).filter(|&position| unsafe { sortgroupref(self.target, position) } != 0).count();
        keys.truncate(count);
        keys
    }

    /// The aggregates, and the columns that the keys determine.
    pub fn others(self) -> Vec<Expr<'a>> {
        self.outputs().split_off(self.keys().len())
    }

    /// The parts of the `WHERE` clause, and of any row security policy.
    pub fn conditions(self) -> Vec<Expr<'a>> {
        // SAFETY: the list holds restrictions.
        unsafe { clauses(self.rel().baserestrictinfo) }
    }

    pub fn pages(self) -> f64 {
        self.rel().pages.into()
    }

    /// The rows before the `WHERE` clause.
    pub fn tuples(self) -> f64 {
        self.rel().tuples
    }

    /// The rows after it.
    pub fn rows(self) -> f64 {
        self.rel().rows
    }

    /// The cost of reading all its pages in order.
    pub fn read_cost(self) -> f64 {
        read_cost(self.rel())
    }
}

/// # Safety
/// The list is null or holds restrictions that live for `'a`.
pub(super) unsafe fn clauses<'a>(restrictions: *mut pg_sys::List) -> Vec<Expr<'a>> {
    // SAFETY: the caller's promise.
    unsafe { items::<pg_sys::RestrictInfo>(restrictions).iter().map(|&each| Expr::new((*each).clause)).collect() }
}

pub(super) fn read_cost(rel: &RelOptInfo) -> f64 {
    let mut per_page = 0.0;
    // SAFETY: a catalog lookup.
    unsafe { pg!(get_tablespace_page_costs(rel.reltablespace, null_mut(), &mut per_page)) };
    per_page * f64::from(rel.pages)
}
