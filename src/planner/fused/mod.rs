//! When the planner is offered the fused scan. It then chooses by cost.

mod admit;
mod cost;
mod estimate;
#[allow(unsafe_code)]
mod paths;
#[allow(unsafe_code)]
mod sets;

use pgrx::GucSetting;

use self::cost::{Filter, Work};
use self::paths::TableScan;
use crate::pg::plan::grouping::{Costs, Grouping};
use crate::pg::server::settings;
use crate::pg::sql_function;
use crate::scan::budget::Budget;

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);

/// Defines the setting and installs the hook.
pub fn install() {
    let description = c"Lets the planner scan a table and build its sketches in one step.";
    settings::define_planner_switch(c"hll.fused_scan", description, &ENABLED);
    crate::scan::node::register();
    paths::install();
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

/// The memory that a list takes while a query runs, with PostgreSQL's hash table of it, for each of its bytes.
const CONSTANT_OVERHEAD: usize = 8;

fn add_paths(grouping: &mut Grouping<'_>) {
    let costs = Costs::current();
    if !ENABLED.get() || !grouping.splits_over_one_table() {
        return;
    }
    // A query on a tiny table, or one with a selective index, is spared all further planning.
    let least = cost::setup(&costs) + if grouping.rows() < FEW_FOUND { grouping.read_cost() } else { 0.0 };
    if grouping.cheapest_cost() < least {
        return;
    }
    if grouping.may_be_cut_short() {
        return;
    }
    let whole = grouping.table();
    let Some(aggregates) = admit::aggregates(grouping, whole) else { return };
    let Some(heaps) = admit::heaps(grouping, whole) else { return };
    // The ordinary plan has the constants of the keys and aggregates once, and here each table's node has its own.
    let copies = (heaps.len() - 1) * cost::constant_bytes(&[whole.keys(), whole.others()].concat());
    if copies * CONSTANT_OVERHEAD > Budget::current().limit {
        return;
    }
    let routes: Vec<_> = heaps.iter().map(|&table| grouping.routes(table, &costs)).collect();
    // A query is spared the rest if its expressions would take longer to look into than its rows take to read.
    let compiling = cost::of_compiling(&costs, whole) * heaps.len() as f64;
    let most_gain: f64 = routes.iter().map(|routes| cost::most_gain(&costs, routes, aggregates.len())).sum();
    if most_gain <= compiling {
        return;
    }
    let work = Work::new(grouping, &costs, whole, aggregates);
    let groups = estimate::groups(grouping, &whole.keys(), grouping.rows()).count;
    let is_large = groups * work.group_bytes(grouping.rows() / groups) > Budget::current().limit as f64;

    // Each table's cheapest serial scan, and its cheapest parallel one if it has any.
    let (mut serial, mut parallel, mut gain, mut parts) = (Vec::new(), Vec::new(), 0.0, 0.0);
    for (table, routes) in heaps.into_iter().zip(routes) {
        let groups = estimate::groups(grouping, &table.keys(), table.rows());
        let filter = Filter::new(grouping, &costs, table);
        let scan = |route, workers| TableScan {
            table,
            route,
            workers,
            cost: work.scan(filter, route, table.rows(), groups, workers),
        };
        let Some(alone) = cheapest(routes.iter().map(|&route| scan(route, 0))) else { return };
        (gain, parts) = (gain + work.gain(filter, &alone), parts + groups.count);
        serial.push(alone);
        let shared = routes.iter().map(|&route| scan(route, grouping.workers(table, route.pages)));
        parallel.push(cheapest(shared.filter(|scan| scan.workers > 0)));
    }
    if gain <= compiling + work.splitting(grouping.rows(), groups, parts) {
        return;
    }
    // Offering a path may free those that it beats, so all is read from them first.
    let divisions = grouping.divisions();
    grouping.keep_fast_starts();
    for scans in [Some(serial), parallel.into_iter().collect()].into_iter().flatten() {
        let partial = grouping.scan(whole, &scans);
        match grouping.has_sets() {
            true => divisions.iter().for_each(|division| grouping.offer_sets(division, partial, groups)),
            false => grouping.offer(partial, groups, is_large),
        }
    }
}

fn cheapest<'a>(scans: impl Iterator<Item = TableScan<'a>>) -> Option<TableScan<'a>> {
    scans.min_by(|one, other| one.cost.total.total_cmp(&other.cost.total))
}
