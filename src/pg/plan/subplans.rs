//! Whether an expression is volatile, once the planner has taken its subqueries out of it.
//!
//! By the time of the grouping step, a subquery is a `SubPlan`, or the `Param` of an `InitPlan` that runs when that
//! is first read. `contain_volatile_functions` looks into neither, but `(SELECT set_config(…))` changes a setting as
//! surely as the bare call does.
//!
//! A domain's checks and an aggregate's support functions are taken to be immutable, as PostgreSQL's planner takes them.

use std::iter::successors;

use pgrx::pg_sys::{self, NodeTag, PlannerInfo};

use crate::pg::ffi::guard::pg;
use crate::pg::ffi::node::{integers, items};
use crate::pg::tree::Expr;

/// Whether evaluating the expression may call a volatile function or write to a table.
///
/// # Safety
/// The expression belongs to the query of `root`, which is being planned.
pub unsafe fn is_volatile(root: *mut PlannerInfo, expr: Expr<'_>) -> bool {
    if expr.contains_volatile_functions() {
        return true;
    }
    // SAFETY: the caller's promise.
    unsafe {
        let mut plan_ids: Vec<i32> = expr.nodes().into_iter().filter_map(|node| plan_id(root, node)).collect();
        if plan_ids.is_empty() {
            return false;
        }
        // A subquery may read any CTE that is in scope, and so make that run.
        plan_ids.extend(enclosing(root).flat_map(|level| integers((*level).cte_plan_ids)));

        // A plan's number is its place in this list, from 1. The subqueries within a subquery are there too.
        let subroots = items::<PlannerInfo>((*(*root).glob).subroots);
        let started: Vec<_> =
            (1..).zip(subroots).filter(|(id, _)| plan_ids.contains(id)).map(|(_, &root)| root).collect();
        let may_run = |subroot| enclosing(subroot).any(|level| started.contains(&level));
        subroots.iter().any(|&subroot| may_run(subroot) && has_side_effects((*subroot).parse))
    }
}

/// The plan that evaluating this node runs, if any.
///
/// # Safety
/// As for [`is_volatile`].
unsafe fn plan_id(root: *mut PlannerInfo, node: Expr<'_>) -> Option<i32> {
    // SAFETY: each cast follows the node's tag, and an `InitPlan` is a `SubPlan`.
    unsafe {
        match node.tag() {
            NodeTag::T_SubPlan => Some((*node.node::<pg_sys::SubPlan>()).plan_id),
            NodeTag::T_Param => {
                let param = &*node.node::<pg_sys::Param>();
                if param.paramkind != pg_sys::ParamKind::PARAM_EXEC {
                    return None;
                }
                // A condition that was pushed down from an outer query may read an `InitPlan` of that one.
                let mut init_plans = enclosing(root).flat_map(|level| items::<pg_sys::SubPlan>((*level).init_plans));
                let setter = init_plans.find(|&&plan| integers((*plan).setParam).contains(&param.paramid))?;
                Some((**setter).plan_id)
            }
            _ => None,
        }
    }
}

/// A query level, and each level around it, from the inside out.
///
/// # Safety
/// The pointer is null, or the level lives as long as the result.
pub unsafe fn enclosing(root: *mut PlannerInfo) -> impl Iterator<Item = *mut PlannerInfo> {
    let unless_null = |level: *mut PlannerInfo| (!level.is_null()).then_some(level);
    // SAFETY: the caller's promise.
    successors(unless_null(root), move |&level| unless_null(unsafe { (*level).parent_root }))
}

/// # Safety
/// The query is live.
unsafe fn has_side_effects(query: *mut pg_sys::Query) -> bool {
    // SAFETY: the caller's promise.
    unsafe { (*query).commandType != pg_sys::CmdType::CMD_SELECT || pg!(contain_volatile_functions(query.cast())) }
}
