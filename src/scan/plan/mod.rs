//! When the planner is offered the fused scan. It then chooses by cost.

mod admit;
mod cost;
mod estimate;
#[allow(unsafe_code)]
mod paths;
#[allow(unsafe_code)]
mod query;

use self::cost::Work;
use self::paths::TableScan;
pub use self::paths::install;
use self::query::{Costs, Grouping};

fn add_paths(grouping: &Grouping<'_>) {
    let costs = Costs::current();
    if !super::ENABLED.get() || !costs.allows_sequential_scans || !grouping.splits_over_one_table() {
        return;
    }
    // A query on a tiny table, or one with a selective index, is spared all further planning.
    if grouping.cheapest_cost() < cost::setup(&costs) + grouping.read_cost() {
        return;
    }
    let whole = grouping.table();
    let Some(aggregates) = admit::aggregates(whole) else { return };
    let Some(heaps) = admit::heaps(grouping, whole) else { return };
    let work = Work::new(grouping, &whole.keys(), aggregates);

    let groups = estimate::groups(grouping, &whole.keys(), grouping.rows()).count;
    let tables: Vec<_> =
        heaps.iter().map(|&table| (table, estimate::groups(grouping, &table.keys(), table.rows()))).collect();
    for parallel in [false, true] {
        let scans = tables.iter().map(|&(table, groups)| {
            let workers = if parallel { Some(grouping.workers(table)).filter(|&workers| workers > 0)? } else { 0 };
            Some(TableScan { table, workers, cost: cost::scan(&costs, &work, table, groups, workers) })
        });
        if let Some(scans) = scans.collect::<Option<Vec<_>>>() {
            grouping.offer(grouping.scan(whole, &scans), groups);
        }
    }
}
