//! `ROLLUP`, `CUBE` and `GROUPING SETS`: the scan groups by all their keys, and PostgreSQL's own node for grouping
//! sets unites those states into each set.
//!
//! That node can combine partial states, but its path cannot ask it to. So a `SketchSets` stands above it, makes the
//! change when the plan is built, and at run time only passes its rows on.

use std::ffi::CStr;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, AggSplit, CustomScanState, List, NodeTag, TupleTableSlot};

use crate::pg::datum::slot;
use crate::pg::ffi::guard::{guard, protect};
use crate::pg::ffi::node::{copy, items, list};
use crate::pg::plan::custom_scan::{self, Methods, RowSource};
use crate::pg::plan::grouping::{Grouping, Path};
use crate::pg::{MemoryContext, pg};

const NAME: &CStr = c"SketchSets";

static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = Methods(pg_sys::CustomPathMethods {
    CustomName: NAME.as_ptr(),
    PlanCustomPath: Some(plan),
    ReparameterizeCustomPathByChild: None,
});

static SCAN_METHODS: Methods<pg_sys::CustomScanMethods> =
    Methods(pg_sys::CustomScanMethods { CustomName: NAME.as_ptr(), CreateCustomScanState: Some(create) });

static METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(execute),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: None,
    InitializeDSMCustomScan: None,
    ReInitializeDSMCustomScan: None,
    InitializeWorkerCustomScan: None,
    ShutdownCustomScan: None,
    ExplainCustomScan: None,
});

/// Lets parallel workers find the node by its name.
pub fn register() {
    // SAFETY: the methods are static.
    unsafe { pg!(RegisterCustomScanMethods(&SCAN_METHODS.0)) }
}

impl<'a> Grouping<'a> {
    /// The ways that the planner has found to divide the sets between sorting and hashing.
    pub fn divisions(&self) -> Vec<Division<'a>> {
        // SAFETY: each cast follows the node's tag. The planner may free a path, so only its parts are kept.
        unsafe {
            let paths = self.paths().into_iter().filter(|path| (*path.0).type_ == NodeTag::T_GroupingSetsPath);
            paths.map(|path| Division(*path.0.cast(), PhantomData)).collect()
        }
    }

    /// Offers the planner this division of the sets, over the rows of `partial`, which has about so many groups.
    pub fn offer_sets(&mut self, Division(model, _): &Division<'a>, partial: Path<'a>, groups: f64) {
        // SAFETY: the planner's structures are live, and the paths are made in its memory.
        unsafe {
            let (root, output, memory) = (self.root, self.output, MemoryContext::current());
            let rollups: Vec<_> = items::<pg_sys::RollupData>(model.rollups).iter().map(|&rollup| *rollup).collect();
            let is_sorted = rollups.iter().any(|rollup| !rollup.is_hashed && !rollup.groupClause.is_null());
            let input = if is_sorted { self.sorted(partial) } else { partial }.0;
            // No set has more groups than the finest.
            let rollups = rollups.into_iter().map(|rollup| {
                let most = groups * items::<List>(rollup.gsets).len() as f64;
                pg_sys::RollupData { numGroups: rollup.numGroups.min(most), ..rollup }
            });
            let (rollups, costs) = (rollups.map(|rollup| memory.place(rollup)), self.final_costs());
            let (strategy, rollups) = (model.aggstrategy, list(rollups));
            #[cfg(any(feature = "pg13", feature = "pg14", feature = "pg15"))]
            let sets =
                pg!(create_groupingsets_path(root, output, input, model.qual, strategy, rollups, &costs, groups));
            #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
            let sets = pg!(create_groupingsets_path(root, output, input, model.qual, strategy, rollups, &costs));
            let path = pg_sys::Path { type_: NodeTag::T_CustomPath, pathtype: NodeTag::T_CustomScan, ..(*sets).path };
            let above =
                pg_sys::CustomPath { path, custom_paths: list([sets]), methods: &PATH_METHODS.0, ..Default::default() };
            pg!(add_path(output, memory.place(above).cast()));
        }
    }
}

pub struct Division<'a>(pg_sys::GroupingSetsPath, PhantomData<&'a ()>);

unsafe extern "C-unwind" fn plan(
    _root: *mut pg_sys::PlannerInfo,
    _rel: *mut pg_sys::RelOptInfo,
    _path: *mut pg_sys::CustomPath,
    targetlist: *mut List,
    _clauses: *mut List,
    children: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the one child is the plan of the grouping sets, and its chain holds their further steps.
    unsafe {
        guard(|| {
            let sets = items::<pg_sys::Agg>(children)[0];
            assert!((*sets).plan.type_ == NodeTag::T_Agg, "the grouping sets have another plan");
            for &step in items::<pg_sys::Agg>((*sets).chain).iter().chain([&sets]) {
                (*step).aggsplit = AggSplit::AGGSPLIT_FINAL_DESERIAL;
            }
            let plan = pg_sys::Plan { type_: NodeTag::T_CustomScan, targetlist, ..Default::default() };
            let scan = pg_sys::CustomScan {
                scan: pg_sys::Scan { plan, scanrelid: 0 },
                custom_plans: children,
                custom_scan_tlist: copy((*sets).plan.targetlist),
                methods: &SCAN_METHODS.0,
                ..Default::default()
            };
            Ok(MemoryContext::current().place(scan).cast())
        })
    }
}

unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    let mut state = CustomScanState { methods: &METHODS.0, ..Default::default() };
    state.ss.ps.type_ = NodeTag::T_CustomScanState;
    // SAFETY: the executor starts in the query's memory.
    unsafe { guard(|| Ok(MemoryContext::current().place(state).cast())) }
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, _: *mut pg_sys::EState, flags: i32) {
    // SAFETY: PostgreSQL passed the node.
    unsafe {
        guard(|| {
            custom_scan::begin_children(node, flags);
            Ok(())
        })
    }
}

unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: this frame holds nothing to drop, so an error may jump over it.
    unsafe { custom_scan::scan_with::<ChildRows>(node) }
}

struct ChildRows;

impl RowSource for ChildRows {
    unsafe extern "C-unwind" fn next_row(node: *mut pg_sys::ScanState) -> *mut TupleTableSlot {
        // SAFETY: the node has one child, whose rows have the columns of its scan slot.
        unsafe {
            guard(|| {
                let slot = (*node).ss_ScanTupleSlot;
                slot::clear(slot);
                if let Some(row) = custom_scan::next_of(items((*node.cast::<CustomScanState>()).custom_ps)[0]) {
                    protect(|| (*(*slot).tts_ops).copyslot.unwrap_unchecked()(slot, row));
                }
                Ok(slot)
            })
        }
    }
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: PostgreSQL passed the node.
    unsafe {
        guard(|| {
            custom_scan::rescan_children(node);
            Ok(())
        })
    }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: PostgreSQL passed the node.
    unsafe {
        guard(|| {
            custom_scan::end_children(node);
            Ok(())
        })
    }
}
