//! What the fused scan costs, in the planner's units.
//!
//! A `Seq Scan` is charged one tuple cost for each row, and an aggregate one operator cost for each call and key.
//! The shares here put the node's times on that scale. `docs/performance.md` says how they were measured.

use super::admit::Admitted;
use super::estimate::GroupCount;
use super::planner::{Cost, Costs, Grouping, Route, TableScan};
use crate::pg::expr::{Expr, Syntax};
use crate::scan::aggregate::Hazard;
use crate::scan::budget::{Budget, few_rows};
use crate::scan::shortcut;

/// Reading a tuple into a batch, in tuple costs.
const READ: f64 = 0.2;
/// Handing a row to the interpreter, in tuple costs.
const INTERPRET: f64 = 0.3;
/// An expression that has a shortcut, in operator costs.
const SHORTCUT: f64 = 0.3;
/// A key or a sketch, for one row of a batch, in operator costs.
const BATCHED: f64 = 1.0;
/// Taking a row through the node in a batch of its own, in operator costs.
const ALONE: f64 = 24.0;
/// What the ordinary plan spends more than the node on finding a row's group, in operator costs.
const GROUPING: f64 = 8.0;
/// Making a group and having `Finalize Aggregate` find it again, in operator costs.
const GROUP: f64 = 30.0;
/// Taking a row through a file, in tuple costs. PostgreSQL charges a hash aggregate as much.
const SPILL: f64 = 2.0;

/// The cost of some expressions.
#[derive(Clone, Copy, Default)]
pub struct Evaluation {
    once: f64,
    per_row: f64,
    is_interpreted: bool,
}

impl Evaluation {
    fn add(&mut self, grouping: &Grouping<'_>, costs: &Costs, expr: Expr<'_>, is_condition: bool) {
        let (once, per_row) = grouping.evaluation_cost(expr);
        self.once += once;
        if let Syntax::Column(_) = expr.syntax() {
            return;
        }
        if shortcut::find(expr, is_condition, &mut |_| 0).is_some() {
            self.per_row += SHORTCUT * costs.per_operator;
        } else {
            self.per_row += per_row + if self.is_interpreted { 0.0 } else { INTERPRET * costs.per_tuple };
            self.is_interpreted = true;
        }
    }
}

pub fn of_conditions(grouping: &Grouping<'_>, costs: &Costs, conditions: &[Expr<'_>]) -> Evaluation {
    let mut all = Evaluation::default();
    conditions.iter().for_each(|&condition| all.add(grouping, costs, condition, true));
    all
}

/// The cost of starting the node and its `Finalize Aggregate`: about that of scanning 250 rows.
pub fn setup(costs: &Costs) -> f64 {
    250.0 * costs.per_tuple
}

/// What the scan does for a row that passes the `WHERE` clause.
pub struct Work<'a> {
    costs: &'a Costs,
    keys: usize,
    aggregates: Vec<Admitted<'a>>,
    evaluation: Evaluation,
}

impl<'a> Work<'a> {
    pub fn new(grouping: &Grouping<'_>, costs: &'a Costs, keys: &[Expr<'_>], aggregates: Vec<Admitted<'a>>) -> Self {
        let mut evaluation = Evaluation::default();
        keys.iter().for_each(|&key| evaluation.add(grouping, costs, key, false));
        for (filter, aggregator) in &aggregates {
            filter.iter().for_each(|&filter| evaluation.add(grouping, costs, filter, true));
            aggregator.inputs().into_iter().for_each(|input| evaluation.add(grouping, costs, input, false));
        }
        Self { costs, keys: keys.len(), aggregates, evaluation }
    }

    /// The memory of a group of so many rows, with room for its arrays to double.
    pub fn group_bytes(&self, rows: f64) -> f64 {
        self.aggregates.iter().map(|(_, each)| each.group_bytes(0.0) + each.group_bytes(rows)).sum()
    }

    /// The cost of handing on a group's states, in operators.
    fn states_cost(&self) -> f64 {
        self.aggregates.iter().map(|(_, each)| each.group_cost()).sum()
    }

    /// A scan along a route, in which so many rows pass the conditions and fall into these groups.
    pub fn scan(&self, conditions: Evaluation, route: Route<'_>, rows: f64, groups: GroupCount, workers: i32) -> Cost {
        let (costs, budget) = (self.costs, Budget::current());
        // The leader spends 30% of its time on each worker, as PostgreSQL assumes.
        let leader =
            if costs.leader_participates || workers == 0 { (1.0 - 0.3 * f64::from(workers)).max(0.0) } else { 0.0 };
        let processes = f64::from(workers) + leader;
        let (tuples, rows) = (route.tuples / processes, rows / processes);

        let adding: f64 = self.aggregates.iter().map(|(_, each)| each.row_cost()).sum();
        let mut per_row = self.evaluation.per_row + costs.per_operator * BATCHED * (self.keys as f64 + adding);
        let mut returned = self.returned_rows(budget, groups, rows);
        if let Some(files) =
            budget.files().filter(|_| returned > groups.count && returned * few_rows(self.states_cost()) > rows)
        {
            let files = files as f64;
            let in_one_file = GroupCount { count: groups.count / files, at_once: groups.at_once / files };
            returned = files * self.returned_rows(budget, in_one_file, rows / files);
            per_row += SPILL * costs.per_tuple;
        }
        let fallible = self.aggregates.iter().filter(|(_, each)| each.hazard() == Hazard::Anytime).count();
        if fallible + usize::from(conditions.is_interpreted || self.evaluation.is_interpreted) > 1 {
            per_row += ALONE * costs.per_operator;
        }
        let once = setup(costs) + conditions.once + self.evaluation.once + route.cost;
        let startup = once + tuples * (READ * costs.per_tuple + conditions.per_row) + rows * per_row;
        Cost {
            rows: returned,
            startup,
            total: startup + returned * (costs.per_tuple + self.states_cost() * costs.per_operator),
        }
    }

    /// What a serial scan saves on its rows, less what it spends on its groups.
    ///
    /// The planner's own comparison cannot tell. It charges too little for groups, and expects other numbers of them.
    pub fn gain(&self, scan: &TableScan<'_>) -> f64 {
        let Costs { per_tuple, per_operator, .. } = *self.costs;
        let grouping = if self.keys == 0 { 0.0 } else { scan.table.rows() * GROUPING * per_operator };
        scan.route.tuples * (1.0 - READ) * per_tuple + grouping
            - scan.cost.rows * (GROUP + self.states_cost()) * per_operator
    }

    /// What it costs that so many rows and groups come from several tables, which have `parts` groups in all.
    pub fn splitting(&self, rows: f64, groups: f64, parts: f64) -> f64 {
        let each: f64 = self.aggregates.iter().map(|(_, each)| each.part_cost(rows / parts)).sum();
        (parts - groups).max(0.0) * each * self.costs.per_operator
    }

    /// The partial groups that a process returns. Each time that its memory is full, it returns all and starts afresh.
    fn returned_rows(&self, budget: Budget, groups: GroupCount, rows: f64) -> f64 {
        let count = groups.count.min(rows).max(1.0);
        let (memory, at_once) = (budget.usable() as f64, groups.at_once.clamp(1.0, count));
        if at_once <= 1.0 || at_once * self.group_bytes(rows / count) <= memory {
            return count;
        }
        // The rows spread over the groups that are open at once, and the memory holds so many for each.
        let (empty, per_row) = (self.group_bytes(0.0), (self.group_bytes(1.0) - self.group_bytes(0.0)).max(1.0));
        (rows / ((memory / at_once - empty) / per_row).max(1.0)).max(count)
    }
}
