//! When the planner is offered the fused scan. It then chooses by cost.

pub mod admit;
mod cost;
pub mod estimate;
pub mod infallible;
pub mod joins;
#[allow(unsafe_code)]
mod paths;
#[allow(unsafe_code)]
mod sets;

use pgrx::GucSetting;

use self::admit::Admitted;
use self::cost::{Filter, Work};
use self::joins::Aggregated;
use self::paths::TableScan;
use self::sets::{Division, SketchSets};
use crate::grouped::Grain;
use crate::pg::plan::custom_scan;
use crate::pg::plan::finalize::GroupsSize;
use crate::pg::plan::grouping::{Costs, Grouping, Input};
use crate::pg::plan::path::Path;
use crate::pg::plan::routes::Route;
use crate::pg::plan::table::Table;
use crate::pg::server::settings;
use crate::pg::sql_function;
use crate::scan::budget::Budget;
use crate::scan::node::SketchScan;

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);

/// Defines the setting and registers the nodes.
pub fn install() {
    let description = c"Lets the planner scan a table and build its sketches in one step.";
    settings::define_planner_switch(c"hll.fused_scan", description, &ENABLED);
    custom_scan::register::<SketchScan>();
    custom_scan::register::<SketchSets>();
}

sql_function! {
    /// The planner asks this about a transition function's cost before it looks for paths. It has no answer, but
    /// asking loads the library, so the first query of a session is offered the fused scan too.
    fn hll_planner_support() -> i64 {
        0
    }
}

/// Fewer rows than this are not worth planning for, if an index finds them.
const FEW_FOUND: f64 = 250.0;

/// With fewer rows to a group, a join's key is nearly unique. The node then loses if more rows pass than expected.
const FEWEST_ROWS_AHEAD_OF_JOIN: f64 = 2.0;

/// The memory that a list takes while a query runs, with PostgreSQL's hash table of it, for each of its bytes.
const CONSTANT_OVERHEAD: usize = 8;

pub fn add_paths(grouping: &mut Grouping<'_>) {
    let costs = Costs::current();
    let Some(input) = grouping.splits_over().filter(|_| ENABLED.get()) else { return };
    if is_cheap_already(grouping, &costs) || grouping.may_be_cut_short() {
        return;
    }
    let all = grouping.table();
    let Some(aggregates) = admit::aggregates(grouping, all) else { return };
    let ahead = match input {
        Input::Table => None,
        Input::Join => match Aggregated::of(grouping, all, &aggregates) {
            None => return,
            ahead => ahead,
        },
    };
    let Some(proposal) = propose(grouping, &costs, all, ahead.as_ref(), aggregates) else { return };
    let Proposal { serial, parallel, groups, size, part_bytes } = proposal;
    let finishing = Finishing::new(grouping);
    grouping.keep_fast_starts();
    for scans in [Some(serial), parallel].into_iter().flatten() {
        let partial = match &ahead {
            None => paths::scan_all(grouping, all, &scans, None),
            Some(ahead) => {
                let parts = paths::scan_all(grouping, ahead.table, &scans, Some(&ahead.request()));
                grouping.join(ahead.table, parts, all, part_bytes)
            }
        };
        finishing.offer(grouping, partial, groups, size);
    }
}

/// The ways to finish a query from rows of partial states. They are read from its paths before any is offered, which may
/// free those that it beats.
pub struct Finishing<'a>(Vec<Division<'a>>);

impl<'a> Finishing<'a> {
    pub fn new(grouping: &Grouping<'a>) -> Self {
        Self(sets::divisions(grouping))
    }

    pub fn offer(&self, grouping: &mut Grouping<'a>, partial: Path<'a>, groups: f64, size: GroupsSize) {
        if grouping.has_sets() {
            self.0.iter().for_each(|division| sets::offer(grouping, division, partial, groups));
        } else {
            grouping.offer(partial, groups, size);
        }
    }
}

/// A query on a tiny table, or one with a selective index, is spared all further planning.
fn is_cheap_already(grouping: &Grouping<'_>, costs: &Costs) -> bool {
    let reading = if grouping.rows() < FEW_FOUND { grouping.read_cost() } else { 0.0 };
    grouping.cheapest_cost() < cost::setup(costs) + reading
}

/// The fused scans of a query's tables.
struct Proposal<'a> {
    /// Each table's cheapest serial scan.
    serial: Vec<TableScan<'a>>,
    /// Each table's cheapest parallel scan, if all have one.
    parallel: Option<Vec<TableScan<'a>>>,
    /// About how many groups the query has.
    groups: f64,
    size: GroupsSize,
    /// About how large the states are in a row of a scan.
    part_bytes: f64,
}

/// `all` is what the query groups. `None` if the node cannot run the query, or would not make it faster.
fn propose<'a>(
    grouping: &Grouping<'a>,
    costs: &Costs,
    all: Table<'a>,
    ahead_of_join: Option<&Aggregated<'a>>,
    aggregates: Vec<Admitted<'a>>,
) -> Option<Proposal<'a>> {
    let (whole, grains) = ahead_of_join.map_or((all, &[][..]), |ahead| (ahead.table, &ahead.grains));
    let heaps = admit::heaps(grouping, whole)?;
    let memory = Budget::current().limit;

    // The ordinary plan has the constants of the keys and aggregates once, and here each table's node has its own.
    let copied_bytes = (heaps.len() - 1) * cost::constant_bytes(&whole.outputs());
    if copied_bytes * CONSTANT_OVERHEAD > memory {
        return None;
    }
    // A query is spared the rest if its expressions would take longer to look into than its rows take to read.
    let routes: Vec<_> = heaps.iter().map(|&table| grouping.routes(table, costs)).collect();
    let searching = ahead_of_join.map_or(0.0, |ahead| cost::of_searching(costs, ahead.partners));
    let planning = cost::of_compiling(costs, whole) * heaps.len() as f64 + searching;
    let most_gain: f64 = routes.iter().map(|routes| cost::most_gain(costs, routes, aggregates.len())).sum();
    if most_gain <= planning {
        return None;
    }

    let work = Work::new(grouping, costs, whole, aggregates);
    let tables = heaps
        .into_iter()
        .zip(routes)
        .map(|(table, routes)| cheapest_scans(grouping, costs, &work, table, grains, &routes));
    let tables: Vec<_> = tables.collect::<Option<_>>()?;
    let gain: f64 = tables.iter().map(|table| table.gain).sum();
    let partial_groups: f64 = tables.iter().map(|table| table.groups).sum();
    let groups = match (tables.as_slice(), ahead_of_join) {
        ([only], None) => only.groups,
        _ => estimate::groups(grouping, &all.keys(), &[], all.rows()).count,
    };
    let gain_above = match ahead_of_join {
        None => -work.splitting(all.rows(), groups, partial_groups),
        Some(_) if whole.rows() < partial_groups * FEWEST_ROWS_AHEAD_OF_JOIN => return None,
        Some(ahead) => work.joining(whole.rows(), partial_groups, all.rows(), ahead.partners),
    };
    if gain + gain_above <= planning {
        return None;
    }

    let (serial, parallel): (Vec<_>, Vec<_>) = tables.into_iter().map(|table| (table.serial, table.parallel)).unzip();
    let bytes = groups * work.group_bytes(grouping.rows() / groups);
    let size = if bytes > memory as f64 { GroupsSize::TooLargeToHash } else { GroupsSize::Hashable };
    // The other half of a group's memory is room to grow.
    let part_bytes = work.group_bytes(whole.rows() / partial_groups) / 2.0;
    Some(Proposal { serial, parallel: parallel.into_iter().collect(), groups, size, part_bytes })
}

/// The cheapest scans of one table.
struct CheapestScans<'a> {
    serial: TableScan<'a>,
    parallel: Option<TableScan<'a>>,
    /// What the serial one saves on the ordinary plan.
    gain: f64,
    /// About how many groups the table has.
    groups: f64,
}

/// `None` if the node has no route to the table.
fn cheapest_scans<'a>(
    grouping: &Grouping<'a>,
    costs: &Costs,
    work: &Work<'_, 'a>,
    table: Table<'a>,
    grains: &[Option<Grain<'a>>],
    routes: &[Route<'a>],
) -> Option<CheapestScans<'a>> {
    let groups = estimate::groups(grouping, &table.keys(), grains, table.rows());
    let filter = Filter::new(grouping, costs, table);
    let scan = |route, workers| {
        let cost = work.scan(filter, route, table.rows(), groups, workers);
        TableScan { table, route, workers, cost }
    };
    let serial = cheapest(routes.iter().map(|&route| scan(route, 0)))?;
    let shared = routes.iter().map(|&route| scan(route, grouping.workers(table, route.pages)));
    let parallel = cheapest(shared.filter(|scan| scan.workers > 0));
    Some(CheapestScans { gain: work.gain(filter, &serial), serial, parallel, groups: groups.count })
}

fn cheapest<'a>(scans: impl Iterator<Item = TableScan<'a>>) -> Option<TableScan<'a>> {
    scans.min_by(|one, other| one.cost.total.total_cmp(&other.cost.total))
}
