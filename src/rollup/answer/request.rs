//! What the planner asks of a `RollupAnswer`, and how its plan node carries that to the executor.
//!
//! The scan target list holds the outputs, and then the policies and the conditions. Anywhere else in the node, the planner
//! would rewrite those to read the node's own outputs.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::leaves::Leaf;
use super::question::Question;
use crate::pg::ffi::node::{copy, integers, items, list};
use crate::pg::pg;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::tree::Expr;

pub const NODE_NAME: &CStr = c"RollupAnswer";

pub struct Request<'q> {
    pub table: Oid,
    pub parts: Oid,
    pub leaves: Vec<Leaf>,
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
        let Question { policies, conditions, outputs, cuts, cuts_may_fail } = &self.question;
        let numbers = [
            self.table.to_u32(),
            self.parts.to_u32(),
            self.costs.ordinary.to_bits(),
            self.costs.least_of_parts.to_bits(),
            outputs.len() as u32,
            policies.len() as u32,
            u32::from(*cuts_may_fail),
        ];
        // SAFETY: these are expressions, which are copied.
        unsafe {
            let copies = |exprs: &Vec<Expr<'_>>| list(exprs.iter().map(|expr| copy(expr.node::<pg_sys::Node>())));
            let of_numbers =
                |all: Vec<u32>| all.into_iter().fold(null_mut(), |all, each| pg!(lappend_int(all, each as i32)));
            let of_leaf = |leaf: &Leaf| {
                of_numbers(
                    [leaf.oid.to_u32()].into_iter().chain(leaf.columns.iter().map(|&number| number as u32)).collect(),
                )
            };
            list([
                of_numbers(numbers.into()),
                list(self.leaves.iter().map(of_leaf)),
                list(cuts.iter().map(copies)),
                copies(&[&outputs[..], policies, conditions].concat()),
            ])
        }
    }

    /// Fills in a plan node.
    ///
    /// # Safety
    /// [`Self::to_list`] made the list, in the current memory context.
    pub unsafe fn write_to(request: *mut pg_sys::List, plan: &mut pg_sys::CustomScan) {
        // SAFETY: the caller's promise.
        unsafe {
            let &[numbers, leaves, cuts, exprs] = items::<pg_sys::List>(request) else { unreachable!("it has four") };
            let exprs = Expr::all(exprs);
            let entries = exprs
                .iter()
                .zip(1..)
                .map(|(expr, number)| pg!(makeTargetEntry(copy(expr.node()), number, null_mut(), false)));
            plan.custom_scan_tlist = list(entries);
            // The planner looks here for the parameters whose change calls for a rescan.
            plan.custom_exprs =
                list(exprs.iter().flat_map(|expr| expr.parameters()).map(|each| copy(each.node::<pg_sys::Node>())));
            plan.custom_private = list([numbers, leaves, cuts]);
        }
    }

    /// What was asked of a `RollupAnswer` that is running.
    pub fn of(node: ScanState<'q>) -> Self {
        assert!(node.name() == NODE_NAME, "the node is of another kind");
        // SAFETY: `write_to` filled in the plan of every such node.
        let (numbers, leaves, cuts, mut outputs) = unsafe {
            let &[numbers, leaves, cuts] = items::<pg_sys::List>(node.plan().custom_private) else {
                unreachable!("it has three")
            };
            let leaves: Vec<_> = items::<pg_sys::List>(leaves).iter().map(|&leaf| integers(leaf)).collect();
            let cuts = items::<pg_sys::List>(cuts).iter().map(|&of_key| Expr::all(of_key)).collect();
            (integers(numbers), leaves, cuts, Expr::targets(node.plan().custom_scan_tlist))
        };
        let [table, parts, ordinary, least_of_parts, output_count, policy_count, cuts_may_fail] =
            std::array::from_fn(|position| numbers[position] as u32);
        let leaf = |numbers: &[i32]| Leaf {
            oid: Oid::from(numbers[0] as u32),
            columns: numbers[1..].iter().map(|&number| number as i16).collect(),
        };
        let leaves = leaves.iter().map(|numbers| leaf(numbers)).collect();
        let costs = PlannedCosts { ordinary: f32::from_bits(ordinary), least_of_parts: f32::from_bits(least_of_parts) };
        let mut policies = outputs.split_off(output_count as usize);
        let conditions = policies.split_off(policy_count as usize);
        let question = Question { policies, conditions, outputs, cuts, cuts_may_fail: cuts_may_fail != 0 };
        Self { table: table.into(), parts: parts.into(), leaves, costs, question }
    }
}
