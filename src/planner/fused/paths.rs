//! The path of a `SketchScan`, and its plan node.

use std::ptr::null_mut;

use pgrx::pg_sys;

use crate::pg::ffi::node::{items, list};
use crate::pg::pg;
use crate::pg::plan::custom_path::{self, CustomPath, PlanArguments};
use crate::pg::plan::grouping::Grouping;
use crate::pg::plan::path::Path;
use crate::pg::plan::routes::{Route, take_over};
use crate::pg::plan::subplans::is_volatile;
use crate::pg::plan::table::{Table, sortgroupref};
use crate::pg::tree::Expr;
use crate::scan::node::SketchScan;
use crate::scan::read::Conditions;
use crate::scan::request::{BeforeJoin, Request};

#[derive(Clone, Copy)]
pub struct Cost {
    /// The rows that one process returns.
    pub rows: f64,
    pub startup: f64,
    pub total: f64,
}

/// The scan of one table.
pub struct TableScan<'a> {
    pub table: Table<'a>,
    pub route: Route<'a>,
    pub cost: Cost,
    /// 0 for a scan that is not shared out.
    pub workers: i32,
}

/// Scans all of `scans`, which are the parts of `whole`, and gathers their rows if they have workers.
pub fn scan_all<'a>(
    grouping: &Grouping<'a>,
    whole: Table<'a>,
    scans: &[TableScan<'a>],
    before_join: Option<&BeforeJoin<'a>>,
) -> Path<'a> {
    let workers = scans.iter().map(|scan| scan.workers).max().unwrap_or(0);
    let paths: Vec<_> = scans.iter().map(|scan| scan_one(grouping, scan, before_join)).collect();
    let path = match scans {
        [only] if only.table.relid() == whole.relid() => paths[0],
        _ => grouping.append(whole, &paths, workers),
    };
    if workers == 0 { path } else { grouping.gather(whole, path) }
}

/// The path belongs to its table, as a `Seq Scan`'s would. So PostgreSQL orders its conditions by security level,
/// lifts out the constant ones, and prunes partitions when the query runs.
fn scan_one<'a>(grouping: &Grouping<'a>, scan: &TableScan<'a>, before_join: Option<&BeforeJoin<'a>>) -> Path<'a> {
    let &TableScan { table, route, cost, workers } = scan;
    // SAFETY: the planner's structures are live. The table is a heap, and a grouped query locks and changes no row.
    grouping.memory().within(|| unsafe {
        let model = pg_sys::Path {
            parent: table.raw(),
            pathtarget: table.target(),
            parallel_aware: workers > 0,
            parallel_safe: grouping.is_parallel_safe(table),
            parallel_workers: workers,
            rows: pg!(clamp_row_est(cost.rows)),
            startup_cost: cost.startup,
            total_cost: cost.total,
            ..Default::default()
        };
        let bitmap_scan = route.bitmap.map(|bitmap| {
            pg!(create_bitmap_heap_path(grouping.root(), table.raw(), bitmap.raw(), null_mut(), 1.0, workers))
        });
        let path = custom_path::new::<SketchScanPath>(model, list(bitmap_scan));
        (*path.cast::<pg_sys::CustomPath>()).custom_private = BeforeJoin::to_list(before_join);
        Path::new(path)
    })
}

struct SketchScanPath;

impl CustomPath for SketchScanPath {
    type Scan = SketchScan;

    unsafe fn plan(PlanArguments { root, rel, path, clauses, children }: PlanArguments, node: &mut pg_sys::CustomScan) {
        // SAFETY: `scan_one` made the path, so its one child, if it has any, is a bitmap heap scan.
        unsafe {
            let bitmap = items(children).first().map(|&child| take_over(child));
            let (recheck, filter) = match &bitmap {
                Some(bitmap) => (Expr::all(bitmap.recheck), Expr::all(bitmap.filter)),
                None => (Vec::new(), Expr::all(pg!(extract_actual_clauses(clauses, false)))),
            };
            let are_volatile = recheck.iter().chain(&filter).any(|&condition| is_volatile(root, condition));

            let target = (*path).path.pathtarget;
            let outputs = Expr::all((*target).exprs);
            let request = Request {
                keys: (0..outputs.len()).filter(|&position| sortgroupref(target, position) != 0).count(),
                outputs,
                conditions: Conditions { recheck, filter, are_volatile },
                is_one_of_many: (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL,
                before_join: BeforeJoin::from_list((*path).custom_private),
            };
            request.write_to(node);
            node.scan.scanrelid = (*rel).relid;
            node.custom_plans = list(bitmap.map(|bitmap| bitmap.scan));
        }
    }
}
