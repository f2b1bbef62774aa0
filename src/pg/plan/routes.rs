//! The ways to a table's pages: all of them, or those that the bitmap of an index names.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, NodeTag};

use super::grouping::{Costs, Grouping};
use super::path::Path;
use super::table::Table;
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::node::{items, list};
use crate::pg::tree::Expr;

/// A way to come by a table's tuples.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    /// The index scans whose bitmap names the pages, or `None` for all pages.
    pub bitmap: Option<Path<'a>>,
    /// The cost of the indexes and of reading the pages.
    pub cost: f64,
    pub pages: f64,
    pub tuples: f64,
}

impl<'a> Grouping<'a> {
    /// The ways that the node may take to a table's tuples.
    ///
    /// Where PostgreSQL would search an index, the node searches the same one. Costs tell only roughly what an index
    /// saves, and the node's cheaper rows must not tip the choice toward reading far more of them.
    pub fn routes(&self, table: Table<'a>, costs: &Costs) -> Vec<Route<'a>> {
        let mut scans = table.serial_scans();
        let cheapest = scans.iter().copied().min_by(|one, other| one.total_cost().total_cmp(&other.total_cost()));
        let mut routes = Vec::new();
        if let Some(search) = cheapest.filter(|scan| !scan.reads_all_rows()) {
            scans = vec![search];
        } else if costs.allows_sequential_scans {
            routes.push(Route { bitmap: None, cost: table.read_cost(), pages: table.pages(), tuples: table.tuples() });
        }
        if costs.allows_bitmap_scans {
            routes.extend(scans.into_iter().filter_map(|scan| self.index_route(table, scan)));
        }
        routes
    }

    fn index_route(&self, table: Table<'a>, path: Path<'a>) -> Option<Route<'a>> {
        // SAFETY: the planner's structures are live, and each cast follows the node's tag.
        self.memory.within(|| unsafe {
            let (root, rel, model) = (self.root, table.raw(), &*path.raw());
            let bitmap = match model.type_ {
                NodeTag::T_BitmapHeapPath => (*path.raw().cast::<pg_sys::BitmapHeapPath>()).bitmapqual,
                NodeTag::T_IndexPath => {
                    let scan = &*path.raw().cast::<pg_sys::IndexPath>();
                    let searches = !path.reads_all_rows() && scan.indexorderbys.is_null();
                    (searches && (*scan.indexinfo).amhasgetbitmap).then_some(path.raw())?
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
                let clauses =
                    items::<pg_sys::IndexClause>((*path.raw().cast::<pg_sys::IndexPath>()).indexclauses).iter();
                let searched =
                    clauses.filter(|&&clause| !(*clause).lossy).map(|&clause| Expr::new((*(*clause).rinfo).clause));
                let spared: f64 = searched.map(|clause| self.evaluation_cost(clause).per_tuple).sum();
                cost = cost.min(reading(model, ((*rel).baserestrictcost.per_tuple - spared).max(0.0)));
            }
            Some(Route { bitmap: Some(Path::new(bitmap)), cost, pages, tuples })
        })
    }
}

impl<'a> Table<'a> {
    /// The scans in its paths that one process can run without another table's values.
    fn serial_scans(self) -> Vec<Path<'a>> {
        let (mut scans, mut paths) = (Vec::new(), self.paths());
        while let Some(path) = paths.pop() {
            match path.inputs() {
                Some(inputs) => paths.extend(inputs),
                // SAFETY: the path is live.
                None if unsafe { (*path.raw()).param_info.is_null() && !(*path.raw()).parallel_aware } => {
                    scans.push(path)
                }
                None => {}
            }
        }
        scans
    }
}

impl Path<'_> {
    fn total_cost(self) -> f64 {
        // SAFETY: the path is live.
        unsafe { (*self.raw()).total_cost }
    }

    /// Whether it is a sequential scan, or goes through an index only for its order or its columns.
    fn reads_all_rows(self) -> bool {
        // SAFETY: the cast follows the node's tag.
        unsafe {
            if (*self.raw()).type_ != NodeTag::T_IndexPath {
                return self.pathtype() == NodeTag::T_SeqScan;
            }
            let scan = &*self.raw().cast::<pg_sys::IndexPath>();
            scan.indexclauses.is_null() && (*scan.indexinfo).indpred.is_null()
        }
    }
}

/// Whether a bitmap searches a partial index on an expression. On a lossy page the node tests an index's conditions
/// on each row, and that expression may fail on a row that the index leaves out.
///
/// # Safety
/// The path is an index path, or a tree of them.
unsafe fn has_guarded_expression(bitmap: *mut pg_sys::Path) -> bool {
    let mut paths = vec![bitmap];
    while let Some(path) = paths.pop() {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            match (*path).type_ {
                NodeTag::T_BitmapAndPath => paths.extend(items((*path.cast::<pg_sys::BitmapAndPath>()).bitmapquals)),
                NodeTag::T_BitmapOrPath => paths.extend(items((*path.cast::<pg_sys::BitmapOrPath>()).bitmapquals)),
                NodeTag::T_IndexPath => {
                    let index = &*(*path.cast::<pg_sys::IndexPath>()).indexinfo;
                    if !index.indexprs.is_null() && !index.indpred.is_null() {
                        return true;
                    }
                }
                _ => return true,
            }
        }
    }
    false
}

/// A `Bitmap Heap Scan` that has nothing to do but find pages, and the conditions that it had, in its own order.
pub struct TakenOver {
    pub scan: *mut pg_sys::BitmapHeapScan,
    pub recheck: *mut List,
    pub filter: *mut List,
}

/// # Safety
/// The plan is that of a bitmap heap path.
pub unsafe fn take_over(mut plan: *mut pg_sys::Plan) -> TakenOver {
    // SAFETY: the caller's promise.
    unsafe {
        // Conditions that read no column are also tested above the node.
        while (*plan).type_ == NodeTag::T_Result {
            plan = (*plan).lefttree;
        }
        assert!((*plan).type_ == NodeTag::T_BitmapHeapScan, "the bitmap has another plan");
        let scan = &mut *plan.cast::<pg_sys::BitmapHeapScan>();
        let recheck = std::mem::replace(&mut scan.bitmapqualorig, null_mut());
        let filter = std::mem::replace(&mut scan.scan.plan.qual, null_mut());
        // With no column to return, it might not fetch the pages at all.
        let (table, number) = (scan.scan.scanrelid as _, pg_sys::SelfItemPointerAttributeNumber as _);
        let ctid = pg!(makeVar(table, number, pg_sys::TIDOID, -1, pg_sys::InvalidOid, 0));
        scan.scan.plan.targetlist = list([pg!(makeTargetEntry(ctid.cast(), 1, null_mut(), false))]);
        TakenOver { scan, recheck, filter }
    }
}
