//! What the fused scan costs, in the planner's units.
//!
//! A `Seq Scan` is charged one tuple cost for each row, and an aggregate one operator cost for each call and key.
//! The shares here put the node's times on that scale. `docs/performance.md` says how they were measured.

use pgrx::pg_sys;

use super::admit::Admitted;
use super::estimate::GroupCount;
use super::joins::Partners;
use super::paths::{Cost, TableScan};
use crate::pg::datum::{Layout, output};
use crate::pg::plan::grouping::{Costs, Grouping};
use crate::pg::plan::routes::Route;
use crate::pg::plan::table::Table;
use crate::pg::tree::{Expr, Syntax};
use crate::scan::aggregate::{self, Aggregator};
use crate::scan::budget::{Budget, MOST_ROWS, few_rows};
use crate::scan::read::MOST_PAGES;
use crate::scan::shortcut;

/// Reading a tuple into a batch, in tuple costs.
const READ: f64 = 0.2;
/// Stepping over one more attribute of a tuple, in operator costs.
const DEFORM: f64 = 0.25;
/// Handing a row to the interpreter, in tuple costs.
const INTERPRET: f64 = 0.3;
/// Keeping the result of one expression that the interpreter has evaluated, in operator costs.
const RESULT: f64 = 1.0;
/// Copying a byte of such a result, in operator costs.
const RESULT_BYTE: f64 = 0.005;
/// Each comparison of a shortcut, in operator costs.
const SHORTCUT: f64 = 0.3;
/// A key or a sketch, for one row of a batch, in operator costs.
const BATCHED: f64 = 1.0;
/// Taking a batch through the node, however few its rows, in operator costs.
const BATCH: f64 = 12.0;
/// What each aggregate adds to that, in operator costs.
const FEEDING: f64 = 6.0;
/// What the ordinary plan spends more than the node on finding a row's group, in operator costs.
const GROUPING: f64 = 8.0;
/// What it spends on looking for a row's partners in a join, in operator costs.
const JOINING: f64 = 2.0;
/// What the interpreter may really spend on a row, in operator costs. The planner charges one for `lower` or `md5`.
const COSTLY_CALL: f64 = 30.0;
/// Trying one pair of relations in the search for a join, in operator costs.
const JOIN_PAIR: f64 = 150.0;
/// What the ordinary plan spends more on offering a row to one aggregate, in operator costs.
const OFFERING: f64 = 0.4;
/// Making a group and having `Finalize Aggregate` find it again, in operator costs.
const GROUP: f64 = 30.0;
/// Taking a row through a file, in tuple costs. PostgreSQL charges a hash aggregate as much.
const SPILL: f64 = 2.0;
/// Looking into one node of an expression, as the query is planned and as it starts, in operator costs.
const COMPILE: f64 = 100.0;
/// Copying a byte of a constant into a table's node, and sending that to the workers, in operator costs.
const CONSTANT_BYTE: f64 = 6.0;

/// The cost of some expressions.
#[derive(Clone, Copy, Default)]
struct Evaluation {
    once: f64,
    per_row: f64,
    is_interpreted: bool,
    /// What it costs a row that the interpreter's results are kept for the batch. The ordinary plan keeps none.
    keeping: f64,
}

impl Evaluation {
    fn add(&mut self, grouping: &Grouping<'_>, costs: &Costs, expr: Expr<'_>, is_condition: bool) {
        let pg_sys::QualCost { startup: once, per_tuple: per_row } = grouping.evaluation_cost(expr);
        self.once += once;
        if let Syntax::Column(_) = expr.syntax() {
            return;
        }
        if let Some(shortcut) = shortcut::find(expr, is_condition, &mut |_| 0) {
            // It never takes longer than the interpreter.
            self.per_row += per_row.min(SHORTCUT * shortcut.size() as f64 * costs.per_operator);
        } else {
            self.per_row += per_row + if self.is_interpreted { 0.0 } else { INTERPRET * costs.per_tuple };
            self.is_interpreted = true;
            // A result that is passed by reference is taken to be as wide as the columns that it comes from.
            let is_copied = !Layout::of(expr.value_type().oid).is_word();
            let bytes = if is_copied { grouping.width(&expr.variables()) } else { 0.0 };
            self.keeping += (RESULT + RESULT_BYTE * bytes) * costs.per_operator;
        }
    }
}

/// What the scan does for each tuple of a table, to find those that pass the `WHERE` clause.
#[derive(Clone, Copy)]
pub struct Filter {
    evaluation: Evaluation,
    /// The attributes beyond those that the conditions read. The ordinary plan gets to them only in a row that passes.
    early_attributes: f64,
}

impl Filter {
    pub fn new(grouping: &Grouping<'_>, costs: &Costs, table: Table<'_>) -> Self {
        let (conditions, mut evaluation) = (table.conditions(), Evaluation::default());
        conditions.iter().for_each(|&condition| evaluation.add(grouping, costs, condition, true));
        let last_read = last_attribute(&table.outputs());
        Self { evaluation, early_attributes: (last_read - last_attribute(&conditions)).max(0).into() }
    }
}

fn last_attribute(exprs: &[Expr<'_>]) -> i16 {
    let variables = exprs.iter().flat_map(|expr| expr.variables());
    variables.map(|variable| if let Syntax::Column(number) = variable.syntax() { number } else { 0 }).max().unwrap_or(0)
}

/// What the size of a query's expressions adds to the cost of planning and starting the node on one table.
pub fn of_compiling(costs: &Costs, table: Table<'_>) -> f64 {
    let exprs = [table.outputs(), table.conditions()].concat();
    let nodes: usize = exprs.iter().map(|expr| expr.nodes().len()).sum();
    (nodes as f64 * COMPILE + constant_bytes(&exprs) as f64 * CONSTANT_BYTE) * costs.per_operator
}

/// The cost of planning the joins again. Each table is in one side of a pair, in the other, or in neither.
pub fn of_searching(costs: &Costs, partners: Partners) -> f64 {
    3_f64.powi(partners.count as i32 + 1) * JOIN_PAIR * costs.per_operator
}

/// The bytes of the constants that are passed by reference, such as the array of an `IN`.
pub fn constant_bytes(exprs: &[Expr<'_>]) -> usize {
    let constants = exprs.iter().flat_map(|expr| expr.nodes()).filter_map(Expr::constant);
    constants.map(output::unpacked_len).sum()
}

/// What the node saves on reading a tuple, at best.
fn saved_per_tuple(costs: &Costs) -> f64 {
    (1.0 - READ) * costs.per_tuple
}

/// What it saves on a row that passes the conditions, at best.
fn saved_per_row(costs: &Costs, has_keys: bool, aggregates: usize) -> f64 {
    let grouping = if has_keys { GROUPING } else { 0.0 };
    (grouping + OFFERING * aggregates as f64) * costs.per_operator
}

/// The most that [`Work::gain`] can be along any of these routes.
pub fn most_gain(costs: &Costs, routes: &[Route<'_>], aggregates: usize) -> f64 {
    let tuples = routes.iter().map(|route| route.tuples).fold(0.0, f64::max);
    tuples * (saved_per_tuple(costs) + saved_per_row(costs, true, aggregates))
}

/// The cost of starting the node and its `Finalize Aggregate`: about that of scanning 250 rows.
pub fn setup(costs: &Costs) -> f64 {
    250.0 * costs.per_tuple
}

/// What the scan does for a row that passes the `WHERE` clause.
pub struct Work<'c, 'a> {
    costs: &'c Costs,
    keys: usize,
    aggregates: Vec<Admitted<'a>>,
    evaluation: Evaluation,
}

impl<'c, 'a> Work<'c, 'a> {
    pub fn new(grouping: &Grouping<'_>, costs: &'c Costs, table: Table<'_>, aggregates: Vec<Admitted<'a>>) -> Self {
        let (keys, mut evaluation) = (table.keys(), Evaluation::default());
        keys.iter().for_each(|&key| evaluation.add(grouping, costs, key, false));
        for Admitted { filter, aggregator } in &aggregates {
            filter.iter().for_each(|&filter| evaluation.add(grouping, costs, filter, true));
            aggregator.inputs().into_iter().for_each(|input| evaluation.add(grouping, costs, input, false));
        }
        Self { costs, keys: keys.len(), aggregates, evaluation }
    }

    fn aggregators(&self) -> impl Iterator<Item = &(dyn Aggregator<'a> + 'a)> + Clone {
        self.aggregates.iter().map(|admitted| &*admitted.aggregator)
    }

    /// The memory of a group of so many rows, with room for its arrays to double.
    pub fn group_bytes(&self, rows: f64) -> f64 {
        self.aggregators().map(|each| each.group_bytes(0.0) + each.group_bytes(rows)).sum()
    }

    /// The cost of handing on a group's states, in operators.
    fn states_cost(&self) -> f64 {
        self.aggregators().map(|each| each.group_cost()).sum()
    }

    /// A scan along a route, in which so many rows pass the conditions and fall into these groups.
    pub fn scan(&self, filter: Filter, route: Route<'_>, rows: f64, groups: GroupCount, workers: i32) -> Cost {
        let (costs, budget, conditions) = (self.costs, Budget::current(), filter.evaluation);
        // The leader spends 30% of its time on each worker, as PostgreSQL assumes.
        let leader =
            if costs.leader_participates || workers == 0 { (1.0 - 0.3 * f64::from(workers)).max(0.0) } else { 0.0 };
        let processes = f64::from(workers) + leader;
        let (tuples, rows) = (route.tuples / processes, rows / processes);

        let adding: f64 = self.aggregators().map(|each| each.row_cost()).sum();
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
        per_row += self.per_batch() / self.batch_rows(filter, route, rows * processes);
        let once = setup(costs) + conditions.once + self.evaluation.once + route.cost;
        let startup = once + tuples * (READ * costs.per_tuple + conditions.per_row) + rows * per_row;
        Cost {
            rows: returned,
            startup,
            total: startup + returned * (costs.per_tuple + self.states_cost() * costs.per_operator),
        }
    }

    fn per_batch(&self) -> f64 {
        (BATCH + FEEDING * self.aggregates.len() as f64) * self.costs.per_operator
    }

    /// The rows in a usual batch, where so many pass the conditions.
    fn batch_rows(&self, filter: Filter, route: Route<'_>, rows: f64) -> f64 {
        let aggregators = self.aggregators();
        let allowed = aggregate::batch_rows(aggregators, self.keys > 0, Budget::current());
        let is_interpreted = filter.evaluation.is_interpreted || self.evaluation.is_interpreted;
        let allowed = if is_interpreted { allowed.interpreted } else { allowed.usual };
        let reads = (route.tuples / MOST_ROWS as f64).max(route.pages / MOST_PAGES as f64).max(1.0);
        (rows / reads).clamp(1.0, allowed as f64)
    }

    /// What a serial scan saves on its rows, less what it spends on its batches and groups.
    ///
    /// The planner's own comparison cannot tell. It charges too little for groups, and expects other numbers of them.
    /// It also charges a bitmap for conditions that it does not test. And how many rows pass may be a guess, so this
    /// is the lesser of the gain for that many and the gain for all. It is a mere guess for a condition that has no
    /// shortcut, and then none may pass too.
    pub fn gain(&self, filter: Filter, scan: &TableScan<'_>) -> f64 {
        let Costs { per_tuple, per_operator, .. } = *self.costs;
        let (tuples, is_interpreted) = (scan.route.tuples, filter.evaluation.is_interpreted);
        let on_a_tuple = saved_per_tuple(self.costs) - if is_interpreted { INTERPRET * per_tuple } else { 0.0 };
        let on_a_row = saved_per_row(self.costs, self.keys > 0, self.aggregates.len()) - self.evaluation.keeping;
        let on_rows = |rows: f64| {
            let batches = rows / self.batch_rows(filter, scan.route, rows);
            let wasted = (tuples - rows).max(0.0) * filter.early_attributes * DEFORM * per_operator;
            rows * on_a_row - batches * self.per_batch() - wasted
        };
        let on_groups = scan.cost.rows * (GROUP + self.states_cost()) * per_operator;
        let expected = on_rows(scan.table.rows()).min(on_rows(tuples)) - on_groups;
        tuples * on_a_tuple + if is_interpreted { expected.min(on_rows(0.0)) } else { expected }
    }

    /// What it costs that so many rows and groups come from several tables, which have `parts` groups in all.
    pub fn splitting(&self, rows: f64, groups: f64, parts: f64) -> f64 {
        let each: f64 = self.aggregators().map(|each| each.part_cost(rows / parts)).sum();
        (parts - groups).max(0.0) * each * self.costs.per_operator
    }

    /// What a join adds to [`Self::gain`], where so many rows are in so many parts and the join makes `joined` of them.
    ///
    /// The ordinary plan joins each row, and groups only what comes of that. Here every part is built, and is then combined
    /// once for each of its partners, and the aggregates' arguments are computed for the rows that it removes too.
    pub fn joining(&self, rows: f64, parts: f64, joined: f64, partners: Partners) -> f64 {
        let (per_operator, matches) = (self.costs.per_operator, joined / rows);
        let saved =
            rows * JOINING * per_operator + (joined - rows) * saved_per_row(self.costs, true, self.aggregates.len());
        let each: f64 = self.aggregators().map(|each| each.part_cost(rows / parts)).sum();
        let spent = each * matches.max(1.0) + (GROUP + self.states_cost()) * (matches - 1.0).max(0.0);
        let removed = if partners.have_conditions { rows } else { (rows - joined).max(0.0) };
        let wasted = if self.evaluation.is_interpreted { removed * COSTLY_CALL } else { 0.0 };
        saved - (parts * spent + wasted) * per_operator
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
