//! What the fused scan costs, in the planner's units.
//!
//! A `Seq Scan` is charged one tuple cost for each row, and an aggregate one operator cost for each call and key.
//! The shares below put the fused scan's measured times on that scale.

use super::admit::Admitted;
use super::estimate::GroupCount;
use super::paths::Cost;
use super::query::{Costs, Grouping, Table};
use crate::pg::expr::Expr;
use crate::scan::budget::{Budget, FEW_ROWS};

/// What the scan does for a row that passes the `WHERE` clause.
pub struct Work<'a> {
    keys: usize,
    aggregates: Vec<Admitted<'a>>,
    /// The cost of the expressions: once, and for each row.
    once: f64,
    per_row: f64,
}

impl<'a> Work<'a> {
    pub fn new(grouping: &Grouping<'a>, keys: &[Expr<'a>], aggregates: Vec<Admitted<'a>>) -> Self {
        let inputs = aggregates.iter().flat_map(|(filter, aggregator)| aggregator.inputs().into_iter().chain(*filter));
        let costs = keys.iter().copied().chain(inputs).map(|expr| grouping.evaluation_cost(expr));
        let (once, per_row) = costs.fold((0.0, 0.0), |sum, cost| (sum.0 + cost.0, sum.1 + cost.1));
        Self { keys: keys.len(), aggregates, once, per_row }
    }

    /// The memory of a group of so many rows, with room for its arrays to double.
    fn group_bytes(&self, rows: f64) -> f64 {
        self.aggregates.iter().map(|(_, each)| each.group_bytes(0.0) + each.group_bytes(rows)).sum()
    }
}

/// The cost of starting the node and its `Finalize Aggregate`: about that of scanning 250 rows.
pub fn setup(costs: &Costs) -> f64 {
    250.0 * costs.per_tuple
}

pub fn scan(costs: &Costs, work: &Work<'_>, table: Table<'_>, groups: GroupCount, workers: i32) -> Cost {
    // The leader spends 30% of its time on each worker, as PostgreSQL assumes.
    let leader =
        if costs.leader_participates || workers == 0 { (1.0 - 0.3 * f64::from(workers)).max(0.0) } else { 0.0 };
    let processes = f64::from(workers) + leader;
    let (tuples, rows) = (table.tuples() / processes, table.rows() / processes);
    let budget = Budget::current();
    let (mut returned, mut per_spilled) = (returned_rows(budget, work, groups, rows), 0.0);
    if let Some(files) = budget.files().filter(|_| returned > groups.count && returned * FEW_ROWS as f64 > rows) {
        let in_one_file = GroupCount { count: groups.count / files as f64, ..groups };
        returned = files as f64 * returned_rows(budget, work, in_one_file, rows / files as f64);
        per_spilled = 2.0 * costs.per_tuple + costs.per_operator * (work.keys + work.aggregates.len()) as f64;
    }

    let (filter_once, per_tuple) = match table.filter_cost() {
        Some((once, per_row)) => (once, 0.5 * costs.per_tuple + per_row),
        None => (0.0, 0.25 * costs.per_tuple),
    };
    let per_row = work.per_row + per_spilled + 0.5 * costs.per_operator * (work.keys + work.aggregates.len()) as f64;
    let per_returned =
        costs.per_tuple + costs.per_operator * work.aggregates.iter().map(|(_, each)| each.group_cost()).sum::<f64>();
    let startup = setup(costs) + filter_once + work.once + table.read_cost() + tuples * per_tuple + rows * per_row;
    Cost { rows: returned, startup, total: startup + returned * per_returned }
}

/// The partial groups that a process returns. Each time that its memory is full, it returns all and starts afresh.
fn returned_rows(budget: Budget, work: &Work<'_>, groups: GroupCount, rows: f64) -> f64 {
    let count = groups.count.min(rows).max(1.0);
    let memory = budget.usable() as f64;
    let bytes = |rows: f64| work.group_bytes(rows);
    if work.keys == 0 || count * bytes(rows / count) <= memory {
        return count;
    }
    // Rows in no order spread over all groups, and the memory holds so many values for each.
    let values_per_group = ((memory / count - bytes(0.0)) / (bytes(1.0) - bytes(0.0)).max(1.0)).max(1.0);
    let scattered = (rows / values_per_group).max(count);
    count + (scattered - count) * (1.0 - groups.clustering)
}
