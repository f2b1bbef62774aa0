//! The path of a `RollupAnswer`, and its plan node.

use std::ptr::null_mut;

use pgrx::pg_sys;

use crate::pg::plan::custom_path::{self, CustomPath, PlanArguments};
use crate::pg::plan::grouping::Grouping;
use crate::pg::plan::path::Path;
use crate::pg::plan::table::Table;
use crate::rollup::answer::node::RollupAnswer;
use crate::rollup::answer::request::Request;

/// The path belongs to its table, as a `Seq Scan`'s would. So PostgreSQL lifts out the conditions that are constant.
pub fn answer<'a>(grouping: &Grouping<'a>, table: Table<'a>, request: &Request<'a>, rows: f64, cost: f64) -> Path<'a> {
    // SAFETY: the planner's structures are live. The scan has no table, and is not parallel.
    grouping.memory().within(|| unsafe {
        let model = pg_sys::Path {
            parent: table.raw(),
            pathtarget: table.target(),
            rows,
            startup_cost: cost,
            total_cost: cost,
            ..Default::default()
        };
        let path = custom_path::new::<RollupAnswerPath>(model, null_mut());
        (*path.cast::<pg_sys::CustomPath>()).custom_private = request.to_list();
        Path::new(path)
    })
}

struct RollupAnswerPath;

impl CustomPath for RollupAnswerPath {
    type Scan = RollupAnswer;

    unsafe fn plan(PlanArguments { path, .. }: PlanArguments, node: &mut pg_sys::CustomScan) {
        // SAFETY: `answer` made the path.
        unsafe { Request::write_to((*path).custom_private, node) }
    }
}
