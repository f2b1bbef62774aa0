//! When the planner is offered an answer from a rollup. It then chooses by cost.

mod cost;
#[allow(unsafe_code)]
mod paths;

use pgrx::GucSetting;
use pgrx::pg_sys::{NodeTag, Oid};

use self::cost::Candidate;
use super::fused::infallible::cannot_fail;
use super::fused::joins::Aggregated;
use super::fused::{Finishing, admit, estimate};
use crate::pg::plan::custom_scan;
use crate::pg::plan::finalize::GroupsSize;
use crate::pg::plan::grouping::{Costs, Grouping, Input};
use crate::pg::plan::table::Table;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{self, settings, snapshot};
use crate::pg::tree::{Expr, Syntax};
use crate::rollup::answer::holdings::{self, Holdings};
use crate::rollup::answer::misfit::Misfit;
use crate::rollup::answer::node::{RollupAnswer, check_isolation};
use crate::rollup::answer::question::Question;
use crate::rollup::answer::report;
use crate::rollup::answer::request::Request;
use crate::rollup::answer::table::TableReads;

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);

const TOO_COSTLY: &str = "another plan costs less";

/// Defines the setting and registers the node.
pub fn install() {
    settings::define_planner_switch(
        c"hll.use_rollups",
        c"Lets the planner answer a query on a table from a rollup of that.",
        &ENABLED,
    );
    custom_scan::register::<RollupAnswer>();
}

/// What a query asks of a table that has rollups.
pub struct Asked<'a> {
    oid: Oid,
    /// What the query groups.
    all: Table<'a>,
    /// The table, which is not that in a join.
    table: Table<'a>,
    /// About how many groups the table gives.
    groups: f64,
    /// The rows of those of its partitions that were not pruned.
    tuples: f64,
    question: Question<'a>,
}

impl Asked<'_> {
    fn is_joined(&self) -> bool {
        self.table.raw() != self.all.raw()
    }
}

/// They are found before any path of ours is offered.
pub fn questions<'a>(grouping: &Grouping<'a>) -> Vec<Asked<'a>> {
    let mut found = Vec::new();
    for (number, oid) in grouping.stored_tables() {
        if holdings::rollups_of(oid).is_empty() || server::is_planning() {
            continue;
        }
        match ask(grouping, number, oid) {
            Ok(asked) => found.push(asked),
            Err(misfit) => refuse_all(oid, misfit),
        }
    }
    found
}

fn refuse_all(table: Oid, misfit: Misfit<'_>) {
    if report::is_wanted() {
        let reason = misfit.describe(table);
        holdings::rollups_of(table).iter().for_each(|&parts| report::note_reason(parts, || reason.clone()));
    }
}

fn ask<'a>(grouping: &Grouping<'a>, number: u32, oid: Oid) -> Result<Asked<'a>, Misfit<'a>> {
    let refuse = |reason| Err(Misfit::Because(reason));
    if !ENABLED.get() {
        return refuse("hll.use_rollups is off");
    }
    check_isolation()?;
    if grouping.cheapest_cost() < cost::setup(&Costs::current())
        || grouping.may_be_cut_short()
        || !snapshot::is_active()
    {
        return refuse(TOO_COSTLY);
    }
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
    let question = Question { policies, conditions, outputs: table.outputs(), cuts };
    if question.expressions().into_iter().any(guards_a_fixed_value) {
        return refuse("a CASE, a COALESCE or an OR may keep a value in the query from failing");
    }
    let groups = estimate::groups(grouping, &table.keys(), &grains, table.rows()).count;
    Ok(Asked { oid, all, table, groups, tuples: heaps.iter().map(|heap| heap.tuples()).sum(), question })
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
            _ => matches!(node.syntax(), Syntax::Or(_)) && guarded().any(is_subquery),
        }
    })
}

pub fn add_paths<'a>(grouping: &mut Grouping<'a>, finishing: &Finishing<'a>, questions: &[Asked<'a>]) {
    for asked in questions {
        let Some((parts, cost)) = choose(grouping, asked) else { continue };
        let request = Request {
            table: asked.oid,
            parts,
            ordinary_cost: grouping.cheapest_cost() as f32,
            question: asked.question.clone(),
        };
        let rows = asked.groups.min(cost.parts.max(1.0));
        let mut partial = paths::answer(grouping, asked.table, &request, rows, cost.total);
        if asked.is_joined() {
            partial = grouping.join(asked.table, partial, asked.all, cost.part_bytes);
        }
        let groups = estimate::groups(grouping, &asked.all.keys(), &[], asked.all.rows()).count.min(partial.rows());
        grouping.depend_on(parts);
        grouping.keep_fast_starts();
        finishing.offer(grouping, partial, groups, GroupsSize::Hashable);
    }
}

/// The parts of the rollup that answers at the least cost, unless that is more than the table's own.
fn choose<'a>(grouping: &Grouping<'a>, asked: &Asked<'a>) -> Option<(Oid, cost::Cost)> {
    let (memory, table) = (grouping.memory(), Relation::open(asked.oid, LockMode::NoLock)?);
    let question = asked.question.map(|expr: Expr<'a>| expr.on_first_table(memory));
    let wanted = question.wanted(memory).map_err(|misfit| refuse_all(asked.oid, misfit)).ok()?;
    let reads = TableReads { memory, table: &table, question: &question };
    let refuse = |parts, misfit: Misfit<'_>| report::note_reason(parts, || misfit.describe(asked.oid));

    let enclosing = grouping.enclosing_relations();
    let mut candidates = Vec::new();
    for &parts in holdings::rollups_of(asked.oid).iter() {
        let holdings = Holdings::of(parts);
        if holdings.as_ref().is_ok_and(|holdings| enclosing.contains(&holdings.query_view)) {
            refuse_all(asked.oid, Misfit::Because("it is the query of a rollup"));
            return None;
        }
        match holdings.and_then(|holdings| Candidate::new(asked, reads, &wanted, holdings)) {
            Ok(candidate) => candidates.push(candidate),
            Err(misfit) => refuse(parts, misfit),
        }
    }
    // What must come from the table takes longer to find out. It is looked into only for those that may still win.
    candidates.sort_by(|one, other| one.cost.total.total_cmp(&other.cost.total));
    let (mut best, mut limit) = (None, grouping.cheapest_cost());
    for candidate in candidates {
        let parts = candidate.holdings.profile.parts;
        match candidate.with_table_reads(reads, limit) {
            Ok(cost) => {
                refuse(parts, Misfit::Because(TOO_COSTLY));
                if cost.total < limit {
                    (limit, best) = (cost.total, Some((parts, cost)));
                }
            }
            Err(misfit) => refuse(parts, misfit),
        }
    }
    best
}
