//! What a query asks of a table, if that is a question which some rollup could answer.

use pgrx::pg_sys::{INT2OID, INT4OID, INT8OID, NodeTag, Oid};

use crate::pg::plan::grouping::{Grouping, Input};
use crate::pg::plan::table::Table;
use crate::pg::server;
use crate::pg::server::comparison::{Comparison, Side};
use crate::pg::tree::{Expr, Syntax};
use crate::planner::fused::infallible::cannot_fail;
use crate::planner::fused::joins::Aggregated;
use crate::planner::fused::{admit, estimate};
use crate::rollup::answer::misfit::Misfit;
use crate::rollup::answer::question::Question;

/// The shares of the rows that PostgreSQL guesses for one unknown bound, and for a range between two.
const UNKNOWN_BOUND: f64 = 1.0 / 3.0;
const UNKNOWN_RANGE: f64 = 0.005;

/// What a query asks of a table that has rollups.
pub struct Asked<'a> {
    pub oid: Oid,
    /// What the query groups.
    pub all: Table<'a>,
    /// The table, which is not that in a join.
    pub table: Table<'a>,
    /// About how many groups the table gives.
    pub groups: f64,
    /// The table, or those of its partitions that were not pruned.
    pub heaps: Vec<Table<'a>>,
    /// How many times the planner's guess of the rows a rollup is weighed for.
    pub widening: f64,
    pub question: Question<'a>,
}

impl Asked<'_> {
    pub fn is_joined(&self) -> bool {
        self.table.raw() != self.all.raw()
    }

    pub fn tuples(&self) -> f64 {
        self.heaps.iter().map(|heap| heap.tuples()).sum()
    }
}

/// The table is at this place of the range table.
pub fn ask<'a>(grouping: &Grouping<'a>, number: u32, oid: Oid) -> Result<Asked<'a>, Misfit<'a>> {
    let refuse = |reason| Err(Misfit::Because(reason));
    let Some(input) = grouping.splits_over().filter(|_| !grouping.has_ordered_aggregates()) else {
        return refuse("the query cannot be computed in parts, as with DISTINCT or ORDER BY in an aggregate");
    };
    let all = grouping.table();
    let (table, grains) = match input {
        Input::Table => (all, Vec::new()),
        Input::Join => match Aggregated::of_table(grouping, all, number) {
            Some(Aggregated { table, grains, .. })
                if table.keys().iter().all(|key| key.column_type().has_one_image()) =>
            {
                (table, grains)
            }
            _ => return refuse("its table cannot be aggregated ahead of the join"),
        },
    };
    let is_stored_alone = |heaps: &Vec<Table<'_>>| {
        server::partition::is_partitioned(oid) || heaps.len() == 1 && heaps[0].relid() == number
    };
    let Some(heaps) = admit::heaps(grouping, table).filter(is_stored_alone) else {
        return refuse("the query reads a sample, a child, a foreign partition or a scan of another extension's");
    };
    if grouping.has_sets() && !admit::can_pass_on(grouping, &all.keys()) {
        return refuse("the query's grouping sets have a constant or a volatile function");
    }
    let [policies, conditions] = grouping.conditions_by_origin(table);
    let cuts = grains.iter().map(|grain| grain.as_ref().map_or(Vec::new(), |grain| grain.cuts.clone())).collect();
    let cuts_may_fail = grains.iter().flatten().flat_map(|grain| &grain.cuts).any(|&cut| may_fail(cut));
    let question = Question { policies, conditions, outputs: table.outputs(), cuts, cuts_may_fail };
    if question.expressions().into_iter().any(guards_a_fixed_value) {
        return refuse("the query has a value that could fail, and that it may never evaluate");
    }
    let groups = estimate::groups(grouping, &table.keys(), &grains, table.rows()).count;
    let widening = if has_unknown_range(&question.conditions) { UNKNOWN_BOUND / UNKNOWN_RANGE } else { 1.0 };
    Ok(Asked { oid, all, table, groups, heaps, widening, question })
}

/// A cut of a time fails only at the very ends of the calendar, unless it makes a whole number of infinity.
fn may_fail(cut: Expr<'_>) -> bool {
    let is_whole_number = |node: &Expr<'_>| {
        [INT2OID, INT4OID, INT8OID].contains(&node.value_type().base().oid) && !node.variables().is_empty()
    };
    !cannot_fail(cut) && cut.nodes().iter().any(is_whole_number)
}

/// Whether a column has a bound on each side, of which at least one is a parameter of the statement.
fn has_unknown_range(conditions: &[Expr<'_>]) -> bool {
    let as_column = |expr: Expr<'_>| Some((expr.column_number()? as usize, expr.value_type()));
    let is_unknown = |bound: &Comparison<'_>| {
        bound.operand.into_iter().flat_map(Expr::nodes).any(|node| matches!(node.syntax(), Syntax::Parameter))
    };
    let bounds: Vec<_> = conditions.iter().filter_map(|&condition| Comparison::of(condition, as_column)).collect();
    let on_side = |side| bounds.iter().filter(move |bound| bound.side == side);
    on_side(Side::Above).any(|lower| {
        on_side(Side::Below).any(|upper| lower.column == upper.column && (is_unknown(lower) || is_unknown(upper)))
    })
}

/// Whether a value that could fail stands where it may never be evaluated. The node evaluates such values before any row.
fn guards_a_fixed_value(expr: Expr<'_>) -> bool {
    let is_subquery = |node: Expr<'_>| node.tag() == NodeTag::T_Param && !cannot_fail(node);
    expr.nodes().into_iter().any(|node| {
        let guarded = || node.children().into_iter().skip(1).flat_map(Expr::nodes);
        match node.tag() {
            NodeTag::T_CaseExpr | NodeTag::T_CoalesceExpr => {
                let is_evaluated_whole = node.is_fixed() && node.parameters().is_empty();
                !is_evaluated_whole && guarded().any(|each| each.is_fixed() && !cannot_fail(each))
            }
            _ => matches!(node.syntax(), Syntax::And(_) | Syntax::Or(_)) && guarded().any(is_subquery),
        }
    })
}
