//! What the planner asks of a `RollupScan`, and how its plan node carries that to the executor.
//!
//! The scan target list has the columns that are read, `custom_exprs` the operands of the searches, and `custom_private`
//! the rest as numbers.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use crate::pg::ffi::node::{copy, integers, items, list};
use crate::pg::pg;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::plan::table_function::TableCall;
use crate::pg::server::cursor::{Direction, Test};
use crate::pg::tree::Expr;

pub const NODE_NAME: &CStr = c"RollupScan";

pub struct Request {
    pub call: TableCall,
    pub direction: Direction,
    /// The position of a key. A group in which that is NULL is left out.
    pub required_key: Option<usize>,
    /// Whether a group may come as several rows, in no order.
    pub may_split_groups: bool,
    /// For each, the position of its key. Those that compare take the next of the operands.
    pub searches: Vec<(usize, Test)>,
}

impl Request {
    /// Fills in a plan node, with copies in the current memory context.
    pub fn write_to(&self, plan: &mut pg_sys::CustomScan, columns: &[Expr<'_>], operands: &[Expr<'_>]) {
        let number = |oid: Oid| oid.to_u32() as i32;
        let (is_backward, required_key) =
            (self.direction == Direction::Backward, self.required_key.map_or(-1, |key| key as i32));
        let mut numbers = vec![
            number(self.call.table),
            number(self.call.role),
            is_backward.into(),
            required_key,
            self.may_split_groups.into(),
        ];
        for &(key, test) in &self.searches {
            numbers.extend(match test {
                Test::Compared(operator) => [key as i32, 0, number(operator)],
                Test::ComparedToAny(operator) => [key as i32, 1, number(operator)],
                Test::IsNull => [key as i32, 2, 0],
                Test::IsNotNull => [key as i32, 3, 0],
            });
        }
        // SAFETY: these are expressions, which are copied.
        unsafe {
            let entry = |(column, number): (&Expr<'_>, i16)| {
                pg!(makeTargetEntry(copy(column.node()), number, null_mut(), false))
            };
            plan.custom_scan_tlist = list(columns.iter().zip(1..).map(entry));
            plan.custom_exprs = list(operands.iter().map(|operand| copy(operand.node::<pg_sys::Node>())));
            plan.custom_private =
                list([numbers.into_iter().fold(null_mut(), |all, number| pg!(lappend_int(all, number)))]);
        }
    }

    /// What was asked of a `RollupScan` that is running, and the places of its columns in a row of the parts.
    pub fn of(node: ScanState<'_>) -> (Self, Vec<usize>) {
        assert!(node.name() == NODE_NAME, "the node is of another kind");
        // SAFETY: `write_to` filled in the plan of every such node.
        let (numbers, columns) = unsafe {
            let plan = node.plan();
            (integers(items(plan.custom_private)[0]), Expr::targets(plan.custom_scan_tlist))
        };
        let oid = |number: i32| Oid::from(number as u32);
        let (&[table, role, is_backward, required_key, may_split_groups], searches) =
            numbers.split_first_chunk().expect("it has those");
        let search = |&[key, kind, operator]: &[i32; 3]| {
            let tests =
                [Test::Compared(oid(operator)), Test::ComparedToAny(oid(operator)), Test::IsNull, Test::IsNotNull];
            (key as usize, tests[kind as usize])
        };
        let request = Self {
            call: TableCall { table: oid(table), role: oid(role) },
            direction: if is_backward == 0 { Direction::Forward } else { Direction::Backward },
            required_key: required_key.try_into().ok(),
            may_split_groups: may_split_groups != 0,
            searches: searches.as_chunks().0.iter().map(search).collect(),
        };
        (request, columns.iter().filter_map(|column| Some(column.column_number()? as usize - 1)).collect())
    }
}
