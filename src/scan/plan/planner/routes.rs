//! The ways to a table's pages: all of them, or those that the bitmap of an index names.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, NodeTag};

use super::{Grouping, PlanPath, Table};
use crate::pg::expr::{Expr, items, list};
use crate::pg::pg;

/// A way to come by a table's tuples.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    /// The index scans whose bitmap names the pages, or `None` for all pages.
    pub bitmap: Option<PlanPath<'a>>,
    /// The cost of the indexes and of reading the pages.
    pub cost: f64,
    pub pages: f64,
    pub tuples: f64,
}

impl<'a> Grouping<'a> {
    /// A bitmap route for each path of the table that searches an index.
    pub fn index_routes(&self, table: Table<'a>) -> Vec<Route<'a>> {
        let (mut routes, mut paths) = (Vec::new(), table.paths());
        while let Some(path) = paths.pop() {
            paths.extend(path.inputs().unwrap_or_default());
            routes.extend(self.index_route(table, path));
        }
        routes
    }

    fn index_route(&self, table: Table<'a>, path: PlanPath<'a>) -> Option<Route<'a>> {
        // SAFETY: the planner's structures are live, and each cast follows the node's tag.
        unsafe {
            let (root, rel, model) = (self.root, table.rel, &*path.0);
            let bitmap = match model.type_ {
                _ if !model.param_info.is_null() || model.parallel_aware => return None,
                NodeTag::T_BitmapHeapPath => (*path.0.cast::<pg_sys::BitmapHeapPath>()).bitmapqual,
                NodeTag::T_IndexPath => {
                    let scan = &*path.0.cast::<pg_sys::IndexPath>();
                    let searches = !scan.indexclauses.is_null() && scan.indexorderbys.is_null();
                    (searches && (*scan.indexinfo).amhasgetbitmap).then_some(path.0)?
                }
                _ => return None,
            };
            if has_guarded_expression(bitmap) {
                return None;
            }
            let (mut index_cost, mut tuples) = (0.0, 0.0);
            let pages = pg!(compute_bitmap_pages(root, rel, bitmap, 1 as _, &mut index_cost, &mut tuples));
            // What is left of a path's cost without its work on each tuple.
            let reading = |path: &pg_sys::Path, per_tuple: f64| {
                let work =
                    tuples * (pg_sys::cpu_tuple_cost + per_tuple) + path.rows * (*path.pathtarget).cost.per_tuple;
                (path.total_cost - work).max(index_cost)
            };
            let heap = pg!(create_bitmap_heap_path(root, rel, bitmap, null_mut(), 1.0, 0));
            let mut cost = reading(&(*heap).path, (*rel).baserestrictcost.per_tuple);
            // A bitmap reads no more pages than an index scan, whose cost knows when the rows lie together.
            if model.pathtype == NodeTag::T_IndexScan {
                let clauses = items::<pg_sys::IndexClause>((*path.0.cast::<pg_sys::IndexPath>()).indexclauses).iter();
                let searched =
                    clauses.filter(|&&clause| !(*clause).lossy).map(|&clause| Expr::new((*(*clause).rinfo).clause));
                let spared: f64 = searched.map(|clause| self.evaluation_cost(clause).1).sum();
                cost = cost.min(reading(model, ((*rel).baserestrictcost.per_tuple - spared).max(0.0)));
            }
            Some(Route { bitmap: Some(PlanPath::new(bitmap)), cost, pages, tuples })
        }
    }
}

/// Whether a bitmap searches a partial index on an expression. The node tests an index's conditions again on each
/// row, and that expression may fail on a row that another index found.
///
/// # Safety
/// The path is an index path, or a tree of them.
unsafe fn has_guarded_expression(bitmap: *mut pg_sys::Path) -> bool {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        let parts = match (*bitmap).type_ {
            NodeTag::T_BitmapAndPath => (*bitmap.cast::<pg_sys::BitmapAndPath>()).bitmapquals,
            NodeTag::T_BitmapOrPath => (*bitmap.cast::<pg_sys::BitmapOrPath>()).bitmapquals,
            NodeTag::T_IndexPath => {
                let index = &*(*bitmap.cast::<pg_sys::IndexPath>()).indexinfo;
                return !index.indexprs.is_null() && !index.indpred.is_null();
            }
            _ => return true,
        };
        items(parts).iter().any(|&part| has_guarded_expression(part))
    }
}

/// Leaves a `Bitmap Heap Scan` nothing to do but find pages. Gives it, and its conditions in its own order.
///
/// # Safety
/// The plan is that of a bitmap heap path.
pub(super) unsafe fn take_over(mut plan: *mut pg_sys::Plan) -> (*mut pg_sys::BitmapHeapScan, *mut List) {
    // SAFETY: the caller's promise.
    unsafe {
        // Conditions that read no column are also tested above the node.
        while (*plan).type_ == NodeTag::T_Result {
            plan = (*plan).lefttree;
        }
        assert!((*plan).type_ == NodeTag::T_BitmapHeapScan, "the bitmap has another plan");
        let scan = &mut *plan.cast::<pg_sys::BitmapHeapScan>();
        let own = [&mut scan.bitmapqualorig, &mut scan.scan.plan.qual].map(|list| std::mem::replace(list, null_mut()));
        // With no column to return, it might not fetch the pages at all.
        let (table, number) = (scan.scan.scanrelid as _, pg_sys::SelfItemPointerAttributeNumber as _);
        let ctid = pg!(makeVar(table, number, pg_sys::TIDOID, -1, pg_sys::InvalidOid, 0));
        scan.scan.plan.targetlist = list([pg!(makeTargetEntry(ctid.cast(), 1, null_mut(), false))]);
        (scan, pg!(list_concat(own[0], own[1])))
    }
}
