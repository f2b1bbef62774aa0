//! The planner's hook, the paths that put a `SketchScan` under PostgreSQL's own `Finalize Aggregate`, and its plan node.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, AggSplit, AggStrategy, List, NodeTag, PathTarget, PlannerInfo, RelOptInfo};

use crate::pg::ffi::guard::{guard, protect};
use crate::pg::ffi::node::{items, list};
use crate::pg::plan::custom_scan::Methods;
use crate::pg::plan::grouping::{Grouping, Path, Table, label};
use crate::pg::plan::routes::{Route, take_over};
use crate::pg::plan::subplans::is_volatile;
use crate::pg::tree::Expr;
use crate::pg::{MemoryContext, pg};
use crate::scan::node::{NAME, SCAN_METHODS};
use crate::scan::read::Conditions;
use crate::scan::request::Request;

/// The hook that was there before ours, and the address of ours.
static HOOKS: OnceLock<(pg_sys::create_upper_paths_hook_type, usize)> = OnceLock::new();

pub fn install() {
    super::sets::register();
    // SAFETY: a backend has one thread.
    HOOKS.get_or_init(|| unsafe {
        ((&raw mut pg_sys::create_upper_paths_hook).replace(Some(create_upper_paths)), outermost_hook())
    });
}

fn outermost_hook() -> usize {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::create_upper_paths_hook }.map_or(0, |hook| hook as usize)
}

/// Whether no library has put its hook around ours.
pub fn hook_runs_last() -> bool {
    HOOKS.get().is_some_and(|&(_, ours)| ours == outermost_hook())
}

unsafe extern "C-unwind" fn create_upper_paths(
    root: *mut PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: this frame holds nothing to drop, so an error may jump over it. At this stage `extra` is grouping data.
    unsafe {
        if let Some(&(Some(earlier), _)) = HOOKS.get() {
            earlier(root, stage, input, output, extra);
        }
        if stage == pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG && !extra.is_null() {
            guard(|| {
                super::add_paths(&mut Grouping { root, input, output, extra: &*extra.cast() });
                Ok(())
            });
        }
    }
}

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

static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = Methods(pg_sys::CustomPathMethods {
    CustomName: NAME.as_ptr(),
    PlanCustomPath: Some(plan),
    ReparameterizeCustomPathByChild: None,
});

impl<'a> Grouping<'a> {
    /// Scans all of `scans`, which are parts of `whole`, and gathers their rows if they have workers.
    ///
    /// A scan's path belongs to its table, as a `Seq Scan`'s would. So PostgreSQL orders its conditions by
    /// security level, lifts out the constant ones, and prunes partitions when the query runs.
    pub fn scan(&self, whole: Table<'_>, scans: &[TableScan<'_>]) -> Path<'a> {
        let workers = scans.iter().map(|scan| scan.workers).max().unwrap_or(0);
        // SAFETY: the planner's structures are live.
        unsafe {
            let path = match scans {
                [only] if only.table.rel == whole.rel => self.scan_one(only),
                _ => self.append(whole, list(scans.iter().map(|scan| self.scan_one(scan))), workers),
            };
            if workers == 0 {
                return Path::new(path);
            }
            let mut rows =
                (*path).rows * f64::from((*path).parallel_workers + i32::from(pg_sys::parallel_leader_participation));
            Path::new(pg!(create_gather_path(self.root, whole.rel, path, whole.target, null_mut(), &mut rows)))
        }
    }

    fn scan_one(&self, &TableScan { table, route, cost, workers }: &TableScan<'_>) -> *mut pg_sys::Path {
        // SAFETY: the planner's structures are live, and the path is made in the planner's memory.
        unsafe {
            let path = pg_sys::Path {
                type_: NodeTag::T_CustomPath,
                pathtype: NodeTag::T_CustomScan,
                parent: table.rel,
                pathtarget: table.target,
                parallel_aware: workers > 0,
                parallel_safe: (*self.output).consider_parallel && (*table.rel).consider_parallel,
                parallel_workers: workers,
                rows: pg!(clamp_row_est(cost.rows)),
                startup_cost: cost.startup,
                total_cost: cost.total,
                ..Default::default()
            };
            let heap = |bitmap: Path<'_>| {
                pg!(create_bitmap_heap_path(self.root, table.rel, bitmap.0, null_mut(), 1.0, workers))
            };
            let custom_paths = list(route.bitmap.map(heap));
            MemoryContext::current()
                .place(pg_sys::CustomPath { path, custom_paths, methods: &PATH_METHODS.0, ..Default::default() })
                .cast()
        }
    }

    /// # Safety
    /// `scans` is a list of paths for parts of `whole`.
    unsafe fn append(&self, whole: Table<'_>, scans: *mut List, mut workers: i32) -> *mut pg_sys::Path {
        // SAFETY: the caller's promise.
        unsafe {
            let aware = workers > 0 && pg_sys::enable_parallel_append;
            if aware {
                // As for any Parallel Append, more tables earn more workers.
                workers = workers.max((*scans).length.ilog2() as i32 + 1).min(pg_sys::max_parallel_workers_per_gather);
            }
            let (serial, partial) = if workers == 0 { (scans, null_mut()) } else { (null_mut(), scans) };
            let (root, rel, none) = (self.root, whole.rel, null_mut());
            #[cfg(feature = "pg13")]
            let append = {
                let partitioned = list(Some((*rel).partitioned_child_rels).filter(|tables| !tables.is_null()));
                pg!(create_append_path(root, rel, serial, partial, none, null_mut(), workers, aware, partitioned, -1.0))
            };
            #[cfg(not(feature = "pg13"))]
            let append = pg!(create_append_path(root, rel, serial, partial, none, null_mut(), workers, aware, -1.0));
            (*append).path.pathtarget = whole.target;
            append.cast()
        }
    }

    /// Offers the planner each way to finalize the rows of `partial` into about so many groups. Where they are too
    /// large to hash beside the scan's own, they are sorted if they can be.
    pub fn offer(&mut self, partial: Path<'a>, groups: f64, is_large: bool) {
        // SAFETY: the planner's structures are live.
        unsafe {
            let (root, output, costs) = (self.root, self.output, self.final_costs());
            let finalize = |input, strategy| {
                let (target, split) = ((*output).reltarget, AggSplit::AGGSPLIT_FINAL_DESERIAL);
                let (clauses, having) = (self.clauses(), self.extra.havingQual.cast());
                let path = pg!(create_agg_path(
                    root, output, input, target, strategy, split, clauses, having, &costs, groups,
                ));
                pg!(add_path(output, path.cast()));
            };
            if (*(*root).parse).groupClause.is_null() {
                return finalize(partial.0, AggStrategy::AGG_PLAIN);
            }
            let can = |flag: u32| self.extra.flags & flag as i32 != 0;
            let must_sort = is_large && can(pg_sys::GROUPING_CAN_USE_SORT) && pg_sys::enable_sort;
            if can(pg_sys::GROUPING_CAN_USE_HASH) && !self.clauses().is_null() && !must_sort {
                finalize(partial.0, AggStrategy::AGG_HASHED);
            }
            if can(pg_sys::GROUPING_CAN_USE_SORT) {
                finalize(self.sorted(partial).0, AggStrategy::AGG_SORTED);
            }
        }
    }

    /// The rows in the order of the keys.
    pub(super) fn sorted(&self, rows: Path<'a>) -> Path<'a> {
        // SAFETY: the planner's structures are live.
        unsafe {
            let order = (*self.root).group_pathkeys;
            if order.is_null() {
                rows
            } else {
                Path::new(pg!(create_sort_path(self.root, self.output, rows.0, order, -1.0)))
            }
        }
    }

    pub(super) fn final_costs(&self) -> pg_sys::AggClauseCosts {
        let (mut costs, split) = (pg_sys::AggClauseCosts::default(), AggSplit::AGGSPLIT_FINAL_DESERIAL);
        // SAFETY: the planner's structures are live, and the declaration is that of `optimizer/prep.h`.
        unsafe {
            #[cfg(feature = "pg13")]
            for clause in [(*(*self.output).reltarget).exprs.cast(), self.extra.havingQual] {
                pg!(get_agg_clause_costs(self.root, clause, split, &mut costs));
            }
            #[cfg(not(feature = "pg13"))]
            {
                unsafe extern "C-unwind" {
                    fn get_agg_clause_costs(
                        root: *mut PlannerInfo,
                        split: AggSplit::Type,
                        costs: *mut pg_sys::AggClauseCosts,
                    );
                }
                protect(|| get_agg_clause_costs(self.root, split, &mut costs));
            }
        }
        costs
    }
}

/// Makes the plan node.
unsafe extern "C-unwind" fn plan(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targetlist: *mut List,
    clauses: *mut List,
    children: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the planner passes the path that `scan_one` made, and its table's conditions.
    unsafe {
        guard(|| {
            let target: *mut PathTarget = (*path).path.pathtarget;
            let outputs = Expr::all((*target).exprs);
            let bitmap = items(children).first().map(|&child| take_over(child));
            let (recheck, filter) = match &bitmap {
                Some(bitmap) => (Expr::all(bitmap.recheck), Expr::all(bitmap.filter)),
                None => (Vec::new(), Expr::all(pg!(extract_actual_clauses(clauses, false)))),
            };
            let are_volatile = recheck.iter().chain(&filter).any(|&condition| is_volatile(root, condition));
            let request = Request {
                keys: (0..outputs.len()).filter(|&position| label(target, position) != 0).count(),
                outputs,
                conditions: Conditions { recheck, filter, are_volatile },
                is_one_of_many: (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL,
            };
            let plan = pg_sys::Plan { type_: NodeTag::T_CustomScan, targetlist, ..Default::default() };
            let mut scan = pg_sys::CustomScan {
                scan: pg_sys::Scan { plan, scanrelid: (*rel).relid },
                custom_plans: list(bitmap.map(|bitmap| bitmap.scan)),
                methods: &SCAN_METHODS.0,
                ..Default::default()
            };
            request.write_to(&mut scan);
            Ok(MemoryContext::current().place(scan).cast())
        })
    }
}
