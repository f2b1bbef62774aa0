//! When the planner is offered an answer from a rollup. It then chooses by cost.

mod asked;
mod cost;
#[allow(unsafe_code)]
mod paths;

use pgrx::GucSetting;
use pgrx::pg_sys::Oid;

use self::asked::{Asked, ask};
use self::cost::Candidate;
use super::fused::{Finishing, estimate};
use crate::pg::plan::custom_scan;
use crate::pg::plan::finalize::GroupsSize;
use crate::pg::plan::grouping::{Costs, Grouping};
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{self, settings, snapshot};
use crate::pg::tree::Expr;
use crate::rollup::answer::holdings::{self, Holdings};
use crate::rollup::answer::leaves::Leaf;
use crate::rollup::answer::misfit::Misfit;
use crate::rollup::answer::node::{RollupAnswer, check_isolation};
use crate::rollup::answer::report;
use crate::rollup::answer::request::{PlannedCosts, Request};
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

/// They are found before any path of ours is offered.
pub fn questions<'a>(grouping: &Grouping<'a>) -> Vec<Asked<'a>> {
    let mut found = Vec::new();
    for (number, oid) in grouping.stored_tables() {
        if holdings::rollups_of(oid).is_empty() || server::is_planning() {
            continue;
        }
        match check_is_worth_asking(grouping).and_then(|()| ask(grouping, number, oid)) {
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

/// Refuses a query that no rollup is looked for.
fn check_is_worth_asking(grouping: &Grouping<'_>) -> Result<(), Misfit<'static>> {
    if !ENABLED.get() {
        return Err(Misfit::Because("hll.use_rollups is off"));
    }
    check_isolation()?;
    if grouping.cheapest_cost() < cost::setup(&Costs::current())
        || grouping.may_be_cut_short()
        || !snapshot::is_active()
    {
        return Err(Misfit::Because(TOO_COSTLY));
    }
    Ok(())
}

pub fn add_paths<'a>(grouping: &mut Grouping<'a>, finishing: &Finishing<'a>, questions: &[Asked<'a>]) {
    for asked in questions {
        let Some((parts, cost)) = choose(grouping, asked) else { continue };
        let (ordinary, columns) = (grouping.cheapest_cost(), asked.question.columns());
        let request = Request {
            table: asked.oid,
            parts,
            leaves: asked.heaps.iter().map(|&heap| Leaf::new(grouping.oid_of(heap), asked.oid, &columns)).collect(),
            costs: PlannedCosts { ordinary: ordinary as f32, least_of_parts: cost.least as f32 },
            question: asked.question.clone(),
        };
        let rows = asked.groups.min(cost.parts.max(1.0));
        // A generic plan takes a range for narrow. The node sees how wide it is, and leaves a narrow one to the table.
        let total = if asked.widening > 1.0 { cost.total.min(ordinary / 2.0) } else { cost.total };
        let mut partial = paths::answer(grouping, asked.table, &request, rows, total);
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
    let (mut best, mut limit) = (None, cost::limit(asked, grouping.cheapest_cost()));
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
