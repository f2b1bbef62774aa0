//! The path of a `RollupScan`, and its plan node.

use pgrx::pg_sys;

use super::cost;
use crate::pg::ffi::node::integers;
use crate::pg::plan::custom_path::{CustomPath, PlanArguments};
use crate::pg::plan::keyed::{Key, Parameters, PathSpec};
use crate::pg::plan::path::Path;
use crate::pg::plan::table_function::FunctionRel;
use crate::pg::server::cursor::Direction;
use crate::rollup::scan::node::RollupScan;
use crate::rollup::scan::profile::Profile;
use crate::rollup::scan::request::Request;

pub fn keys(profile: &Profile) -> Vec<Key> {
    let key = |(&place, &column_type): (&usize, _)| Key { number: place as i16 + 1, column_type };
    profile.places.keys.iter().zip(&profile.shape.keys).map(key).collect()
}

/// It leaves out the groups in which `required_key` is NULL.
pub fn scan<'a>(
    rel: FunctionRel<'a>,
    profile: &Profile,
    parameters: Parameters,
    direction: Direction,
    required_key: Option<usize>,
) -> Path<'a> {
    let keys = keys(profile);
    let cost = cost::of_scan(rel, profile, &rel.key_conditions(&keys, parameters));
    let numbers = vec![(direction == Direction::Backward).into(), required_key.map_or(-1, |key| key as i32), 0];
    let spec = PathSpec { parameters, direction, startup_cost: cost.startup, run_cost: cost.run, numbers };
    rel.path::<RollupScanPath>(&keys, spec, cost.groups)
}

pub fn offer(rel: FunctionRel<'_>, profile: &Profile, parameters: Parameters, direction: Direction) {
    // SAFETY: the path is new.
    unsafe { rel.offer(scan(rel, profile, parameters, direction, None)) }
}

/// For a scan that may give each part as a row of its own.
pub fn offer_unmerged(rel: FunctionRel<'_>, profile: &Profile) {
    let (cost, direction) = (cost::of_unmerged(profile), Direction::Forward);
    let spec = PathSpec {
        parameters: Parameters::NONE,
        direction,
        startup_cost: cost.startup,
        run_cost: cost.run,
        numbers: vec![0, -1, 1],
    };
    // SAFETY: the path is new.
    unsafe { rel.offer(rel.path::<RollupScanPath>(&[], spec, cost.groups)) }
}

struct RollupScanPath;

impl CustomPath for RollupScanPath {
    type Scan = RollupScan;

    unsafe fn plan(PlanArguments { root, rel, path, clauses, .. }: PlanArguments, node: &mut pg_sys::CustomScan) {
        // SAFETY: `scan` made the path, and the clauses are the restrictions that its scan is to test.
        unsafe {
            let rel = FunctionRel::new(root, rel).expect("it has such a path");
            let profile =
                Profile::of(rel.call.table).unwrap_or_else(|_| panic!("the rollup has changed though it is locked"));
            let conditions = rel.key_conditions_among(&keys(&profile), clauses);
            let numbers = integers((*path).custom_private);
            let request = Request {
                call: rel.call,
                direction: if numbers[0] == 0 { Direction::Forward } else { Direction::Backward },
                required_key: numbers[1].try_into().ok(),
                may_split_groups: numbers[2] != 0,
                searches: conditions.iter().map(|condition| (condition.key, condition.test)).collect(),
            };
            let operands: Vec<_> = conditions.iter().filter_map(|condition| condition.operand).collect();
            request.write_to(node, &rel.columns_read((*path).path.pathtarget, clauses), &operands);
            node.scan.plan.qual = rel.clauses_after(&conditions, clauses);
            node.flags = (*path).flags;
        }
    }
}
