//! `ROLLUP`, `CUBE` and `GROUPING SETS`: the scan groups by all their keys, and PostgreSQL's own node for grouping
//! sets unites those states into each set.
//!
//! That node can combine partial states, but its path cannot ask it to. So a `SketchSets` stands above it, makes the
//! change when the plan is built, and at run time only passes its rows on.

use std::ffi::CStr;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, AggSplit, List, NodeTag};

use crate::error::Result;
use crate::pg::ffi::node::{copy, items, list};
use crate::pg::pg;
use crate::pg::plan::custom_path::{self, CustomPath, PlanArguments};
use crate::pg::plan::custom_scan::{CustomScan, ScanSlot};
use crate::pg::plan::grouping::Grouping;
use crate::pg::plan::path::Path;
use crate::pg::plan::scan_state::ScanState;

/// One way to divide the sets between sorting and hashing. It is a copy, since the planner may free the path.
pub struct Division<'a>(pg_sys::GroupingSetsPath, PhantomData<&'a ()>);

/// The divisions that the planner has found.
pub fn divisions<'a>(grouping: &Grouping<'a>) -> Vec<Division<'a>> {
    // SAFETY: the cast follows the node's tag.
    unsafe {
        let paths = grouping.paths().into_iter().map(Path::raw);
        let sets = paths.filter(|&path| (*path).type_ == NodeTag::T_GroupingSetsPath);
        sets.map(|path| Division(*path.cast(), PhantomData)).collect()
    }
}

/// Offers the planner this division of the sets, over the rows of `partial`, which has about so many groups.
pub fn offer<'a>(grouping: &mut Grouping<'a>, Division(model, _): &Division<'a>, partial: Path<'a>, groups: f64) {
    // SAFETY: the planner's structures are live, and the paths are made in its memory.
    grouping.memory().within(|| unsafe {
        let rollups: Vec<_> = items::<pg_sys::RollupData>(model.rollups).iter().map(|&rollup| *rollup).collect();
        let needs_order = rollups.iter().any(|rollup| !rollup.is_hashed && !rollup.groupClause.is_null());
        let input = if needs_order { grouping.sorted(partial) } else { partial };

        // No set has more groups than the finest.
        let rollups = list(rollups.into_iter().map(|mut rollup| {
            let most_groups = groups * items::<List>(rollup.gsets).len() as f64;
            rollup.numGroups = rollup.numGroups.min(most_groups);
            grouping.memory().place(rollup)
        }));
        let (root, output, input) = (grouping.root(), grouping.output(), input.raw());
        let (having, strategy, costs) = (model.qual, model.aggstrategy, grouping.final_costs());
        #[cfg(any(feature = "pg13", feature = "pg14", feature = "pg15"))]
        let sets = pg!(create_groupingsets_path(root, output, input, having, strategy, rollups, &costs, groups));
        #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
        let sets = pg!(create_groupingsets_path(root, output, input, having, strategy, rollups, &costs));
        pg!(add_path(output, custom_path::new::<SketchSets>((*sets).path, list([sets]))));
    })
}

pub struct SketchSets;

impl CustomPath for SketchSets {
    type Scan = Self;

    unsafe fn plan(PlanArguments { children, .. }: PlanArguments, node: &mut pg_sys::CustomScan) {
        // SAFETY: the one child is the plan of the grouping sets, and its chain holds their further steps.
        unsafe {
            let sets = items::<pg_sys::Agg>(children)[0];
            assert!((*sets).plan.type_ == NodeTag::T_Agg, "the grouping sets have another plan");
            for &step in items::<pg_sys::Agg>((*sets).chain).iter().chain([&sets]) {
                (*step).aggsplit = AggSplit::AGGSPLIT_FINAL_DESERIAL;
            }
            node.custom_plans = children;
            node.custom_scan_tlist = copy((*sets).plan.targetlist);
        }
    }
}

impl CustomScan for SketchSets {
    const NAME: &'static CStr = c"SketchSets";

    type State<'q> = ();

    fn begin(_node: ScanState<'_>) -> Result<()> {
        Ok(())
    }

    fn next_row<'r>(_state: &'r mut (), slot: ScanSlot<'r>) -> Result<()> {
        // SAFETY: the scan target list is a copy of the child's target list.
        unsafe { slot.copy_from_child() };
        Ok(())
    }
}
