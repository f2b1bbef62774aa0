//! What the planner asks of a `RollupAnswer`, and how its plan node carries that to the executor.
//!
//! The scan target list holds the outputs, and then the policies and the conditions. Anywhere else in the node, the planner
//! would rewrite those to read the node's own outputs.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::question::Question;
use crate::pg::ffi::node::{copy, integers, items, list};
use crate::pg::pg;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::tree::Expr;

pub const NODE_NAME: &CStr = c"RollupAnswer";

pub struct Request<'q> {
    pub table: Oid,
    pub parts: Oid,
    /// The table, or those of its partitions that were not pruned.
    pub leaves: Vec<Oid>,
    pub costs: PlannedCosts,
    /// Its columns are still those of the plan.
    pub question: Question<'q>,
}

/// What the planner expected.
#[derive(Clone, Copy)]
pub struct PlannedCosts {
    /// Of the query with no rollup.
    pub ordinary: f32,
    /// Of the parts, however few of them the query's parameters leave.
    pub least_of_parts: f32,
}

impl<'q> Request<'q> {
    /// As a list for a path's `custom_private`, with copies in the current memory context.
    pub fn to_list(&self) -> *mut pg_sys::List {
        let Question { policies, conditions, outputs, cuts } = &self.question;
        let lengths = [outputs.len() as u32, policies.len() as u32];
        let costs = [self.costs.ordinary, self.costs.least_of_parts].map(f32::to_bits);
        let leaves = self.leaves.iter().map(|leaf| leaf.to_u32());
        let numbers = [[self.table.to_u32(), self.parts.to_u32()], costs, lengths].concat().into_iter().chain(leaves);
        // SAFETY: these are expressions, which are copied.
        unsafe {
            let copies = |exprs: &Vec<Expr<'_>>| list(exprs.iter().map(|expr| copy(expr.node::<pg_sys::Node>())));
            let numbers = numbers.fold(null_mut(), |all, number| pg!(lappend_int(all, number as i32)));
            list([numbers, list(cuts.iter().map(copies)), copies(&[&outputs[..], policies, conditions].concat())])
        }
    }

    /// Fills in a plan node.
    ///
    /// # Safety
    /// [`Self::to_list`] made the list, in the current memory context.
    pub unsafe fn write_to(request: *mut pg_sys::List, plan: &mut pg_sys::CustomScan) {
        // SAFETY: the caller's promise.
        unsafe {
            let &[numbers, cuts, exprs] = items::<pg_sys::List>(request) else { unreachable!("it has three") };
            let exprs = Expr::all(exprs);
            let entries = exprs
                .iter()
                .zip(1..)
                .map(|(expr, number)| pg!(makeTargetEntry(copy(expr.node()), number, null_mut(), false)));
            plan.custom_scan_tlist = list(entries);
            // The planner looks here for the parameters whose change calls for a rescan.
            plan.custom_exprs =
                list(exprs.iter().flat_map(|expr| expr.parameters()).map(|each| copy(each.node::<pg_sys::Node>())));
            plan.custom_private = list([numbers, cuts]);
        }
    }

    /// What was asked of a `RollupAnswer` that is running.
    pub fn of(node: ScanState<'q>) -> Self {
        assert!(node.name() == NODE_NAME, "the node is of another kind");
        // SAFETY: `write_to` filled in the plan of every such node.
        let (numbers, cuts, mut outputs) = unsafe {
            let &[numbers, cuts] = items::<pg_sys::List>(node.plan().custom_private) else {
                unreachable!("it has two")
            };
            let cuts = items::<pg_sys::List>(cuts).iter().map(|&of_key| Expr::all(of_key)).collect();
            (integers(numbers), cuts, Expr::targets(node.plan().custom_scan_tlist))
        };
        let (first, leaves) = numbers.split_first_chunk().expect("the leaves come last");
        let [table, parts, ordinary, least_of_parts, output_count, policy_count] = first.map(|number| number as u32);
        let leaves = leaves.iter().map(|&leaf| Oid::from(leaf as u32)).collect();
        let costs = PlannedCosts { ordinary: f32::from_bits(ordinary), least_of_parts: f32::from_bits(least_of_parts) };
        let mut policies = outputs.split_off(output_count as usize);
        let conditions = policies.split_off(policy_count as usize);
        let question = Question { policies, conditions, outputs, cuts };
        Self { table: table.into(), parts: parts.into(), leaves, costs, question }
    }
}
