//! What the planner asks of a `SketchScan`, and how its plan node carries that to the executor.
//!
//! The scan target list holds the outputs, and then two entries for the conditions. Anywhere else in the node, the
//! planner would rewrite a condition to read the node's own outputs. There it stays an expression over the table's
//! columns. The rest is in `custom_private`, which the planner leaves alone.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys;

use super::read::Conditions;
use crate::pg::ffi::node::{copy, items, list};
use crate::pg::pg;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::tree::Expr;

pub const NODE_NAME: &CStr = c"SketchScan";

pub struct Request<'q> {
    /// The node's columns. The first `keys` are the keys.
    pub outputs: Vec<Expr<'q>>,
    pub keys: usize,
    pub conditions: Conditions<'q>,
    /// Whether its table is a partition or a child, so that many nodes may have the same outputs.
    pub is_one_of_many: bool,
    /// `None` unless its groups are yet to be joined.
    pub before_join: Option<BeforeJoin<'q>>,
}

/// The node's rows go into a join, which may remove any of them. So none may raise an error.
#[derive(Clone)]
pub struct BeforeJoin<'q> {
    /// For each key, none or the [cuts](crate::grouped::Grain::cuts) by which alone the query reads that column. The node
    /// may then give any value of the same cell in its place.
    pub cuts: Vec<Vec<Expr<'q>>>,
}

impl BeforeJoin<'_> {
    /// As a list for `custom_private`, in the current memory context. It is null for `None`.
    pub fn to_list(this: Option<&Self>) -> *mut pg_sys::List {
        // SAFETY: they are expressions.
        let of_key = |cuts: &Vec<Expr<'_>>| list(cuts.iter().map(|cut| unsafe { copy(cut.node::<pg_sys::Node>()) }));
        list(this.map(|this| list(this.cuts.iter().map(of_key))))
    }

    /// # Safety
    /// [`Self::to_list`] made the list, which lives as long as the result.
    pub unsafe fn from_list(list: *mut pg_sys::List) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let of_keys = items::<pg_sys::List>(*items(list).first()?);
            Some(Self { cuts: of_keys.iter().map(|&cuts| Expr::all(cuts)).collect() })
        }
    }
}

impl<'q> Request<'q> {
    /// Fills in a plan node, with copies in the current memory context.
    pub fn write_to(&self, plan: &mut pg_sys::CustomScan) {
        let Conditions { recheck, filter, are_volatile } = &self.conditions;
        let numbers = [self.keys, usize::from(*are_volatile), usize::from(self.is_one_of_many)];
        // SAFETY: these are expressions, which are copied.
        unsafe {
            let all_of =
                |each: &[Expr<'_>]| pg!(make_ands_explicit(list(each.iter().map(|each| each.node::<pg_sys::Node>()))));
            let conditions = [all_of(recheck), all_of(filter)];
            let columns = self.outputs.iter().map(|output| output.node()).chain(conditions);
            let entries =
                columns.zip(1..).map(|(expr, number)| pg!(makeTargetEntry(copy(expr), number, null_mut(), false)));
            plan.custom_scan_tlist = list(entries);
            // The planner looks here for the parameters whose change calls for a rescan.
            plan.custom_exprs = list(conditions);
            let numbers = list(numbers.map(|number| pg!(makeInteger(number as _))));
            plan.custom_private = list([numbers, BeforeJoin::to_list(self.before_join.as_ref())]);
        }
    }

    /// What was asked of a `SketchScan` that is running.
    pub fn of(node: ScanState<'q>) -> Self {
        assert!(node.name() == NODE_NAME, "the node is of another kind");
        let plan = node.plan();
        // SAFETY: `write_to` filled in the plan of every such node.
        unsafe {
            let &[numbers, before_join] = items::<pg_sys::List>(plan.custom_private) else {
                unreachable!("it has two")
            };
            let [keys, are_volatile, is_one_of_many] = std::array::from_fn(|position| {
                #[cfg(any(feature = "pg13", feature = "pg14"))]
                return (*items::<pg_sys::Value>(numbers)[position]).val.ival as usize;
                #[cfg(not(any(feature = "pg13", feature = "pg14")))]
                return (*items::<pg_sys::Integer>(numbers)[position]).ival as usize;
            });
            let columns = Expr::targets(plan.custom_scan_tlist);
            let (outputs, conditions) = columns.split_last_chunk().expect("the conditions follow the outputs");
            let [recheck, filter] = conditions.map(|all: Expr<'_>| Expr::all(pg!(make_ands_implicit(all.node()))));
            Self {
                outputs: outputs.into(),
                keys,
                conditions: Conditions { recheck, filter, are_volatile: are_volatile != 0 },
                is_one_of_many: is_one_of_many != 0,
                before_join: BeforeJoin::from_list(before_join),
            }
        }
    }
}
