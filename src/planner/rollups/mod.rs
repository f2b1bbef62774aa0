//! The paths of a `RollupScan`, which takes the place of `hll_rollup_groups` in a rollup's view.

mod cost;
#[allow(unsafe_code)]
mod paths;
mod unmerged;

use pgrx::pg_sys::{NodeTag, Oid};

use crate::error::Result;
use crate::grouped::{Aggregate, AggregateKind};
use crate::pg::catalog::ValueType;
use crate::pg::datum::ColumnType;
use crate::pg::plan::custom_scan;
use crate::pg::plan::grouping::Grouping;
use crate::pg::plan::keyed::Parameters;
use crate::pg::plan::table_function::{self, FunctionRel, Security, SupportRequest, TableFunction};
use crate::pg::server::cursor::{Direction, Test};
use crate::pg::{MemoryContext, sql_function};
use crate::rollup::scan::node::RollupScan;
use crate::rollup::scan::profile::Profile;
use crate::rollup::scan::security;

pub fn install() {
    custom_scan::register::<RollupScan>();
    table_function::install("hll_rollup_groups", add_paths);
}

sql_function! {
    /// The planner asks this about `hll_rollup_groups` before it looks for paths, which also loads the library.
    fn hll_rollup_support(request: SupportRequest) -> Result<i64> {
        request.answer::<Groups>()
    }
}

/// A rollup that cannot be opened keeps its token and its function, which raises the error if it is ever called.
struct Groups;

impl TableFunction for Groups {
    fn rows(parts: Oid) -> Option<f64> {
        Some(cost::groups(&*Profile::of(parts).ok()?))
    }

    fn security(memory: MemoryContext<'_>, parts: Oid) -> Result<Option<Security<'_>>> {
        Profile::of(parts).ok().map(|profile| security::of(memory, &profile)).transpose()
    }
}

fn add_paths(rel: FunctionRel<'_>) {
    let Ok(profile) = Profile::of(rel.call.table) else { return };
    rel.rename(&profile.name, &profile.column_names);
    if !rel.is_read_by_columns() {
        return;
    }
    rel.forget_paths();
    if unmerged::is_enough(rel, &profile) {
        paths::offer_unmerged(rel, &profile);
    }
    for parameters in rel.parameterizations(&paths::keys(&profile)) {
        for direction in [Direction::Forward, Direction::Backward] {
            paths::offer(rel, &profile, parameters, direction);
        }
    }
}

/// `min` and `max` of the key that the groups are in the order of need only the first group and the last.
pub fn add_paths_for_extremes(grouping: &mut Grouping<'_>) -> Option<()> {
    let rel = grouping.ungrouped_function().filter(|rel| rel.is_read_by_columns())?;
    let profile = Profile::of(rel.call.table).ok()?;
    let keys = paths::keys(&profile);
    let conditions = rel.key_conditions(&keys, Parameters::NONE);
    let is_fixed = |key| {
        conditions.iter().any(|each| each.key == key && each.is_equality && matches!(each.test, Test::Compared(_)))
    };
    let leading_key = (0..keys.len()).find(|&key| !is_fixed(key))?;

    let nodes = [grouping.results(), grouping.having()].concat().into_iter().flat_map(|expr| expr.nodes());
    let mut directions = Vec::new();
    for aggregate in nodes.filter(|node| node.tag() == NodeTag::T_Aggref) {
        let Aggregate { kind, call, .. } = Aggregate::of(aggregate)?;
        let direction = match kind? {
            AggregateKind::Min => Direction::Forward,
            AggregateKind::Max => Direction::Backward,
            _ => return None,
        };
        let is_of_the_key = rel.position_of(call.arguments[0], &keys) == Some(leading_key);
        let ColumnType { oid, collation, .. } = keys[leading_key].column_type;
        let has_its_order = call.collation == collation
            && call.arguments[0].value_type().btree_family() == ValueType { oid, collation }.btree_family();
        if !is_of_the_key || !has_its_order || call.filter.is_some() {
            return None;
        }
        directions.extend((!directions.contains(&direction)).then_some(direction));
    }
    let scan = |direction| paths::scan(rel, &profile, Parameters::NONE, direction, Some(leading_key));
    let scans: Vec<_> = directions.into_iter().map(scan).collect();
    (!scans.is_empty()).then(|| grouping.offer_over_first_rows(&scans))
}
