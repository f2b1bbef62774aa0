//! The conditions that a B-tree can search by.

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::cursor::Test;
use crate::pg::catalog::ValueType;
use crate::pg::datum::Value;
use crate::pg::ffi::guard::pg;
use crate::pg::tree::{Expr, Syntax};

/// Which values meet a comparison.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Below,
    Equal,
    Above,
    /// All but NULL.
    Both,
}

/// A comparison of one of some columns, in the order of its type.
#[derive(Clone, Copy)]
pub struct Comparison<'a> {
    pub column: usize,
    pub test: Test,
    /// It does not read that column, and calls no volatile function and no subquery.
    pub operand: Option<Expr<'a>>,
    pub side: Side,
}

impl<'a> Comparison<'a> {
    /// `column_of` gives the position and the type of the column that an expression is.
    pub fn of(clause: Expr<'a>, column_of: impl Fn(Expr<'a>) -> Option<(usize, ValueType)>) -> Option<Self> {
        // SAFETY: each cast follows the node's tag, and the rest are catalog lookups.
        unsafe {
            let (column, operator, operand) = match (clause.tag(), clause.syntax()) {
                (NodeTag::T_NullTest, Syntax::IsNull { value, negated }) => {
                    let (test, side) =
                        if negated { (Test::IsNotNull, Side::Both) } else { (Test::IsNull, Side::Equal) };
                    return Some(Self { column: column_of(value)?.0, test, operand: None, side });
                }
                (NodeTag::T_OpExpr, Syntax::Call(_, sides)) => {
                    let (operator, &[left, right]) = ((*clause.node::<pg_sys::OpExpr>()).opno, sides.as_slice()) else {
                        return None;
                    };
                    if column_of(left).is_some() {
                        (left, operator, right)
                    } else {
                        (right, pg!(get_commutator(operator)), left)
                    }
                }
                (NodeTag::T_ScalarArrayOpExpr, Syntax::Quantified { is_any: true, left, array, .. }) => {
                    (left, (*clause.node::<pg_sys::ScalarArrayOpExpr>()).opno, array)
                }
                _ => return None,
            };
            let (position, of_type) = column_of(column)?;
            let side = match pg!(get_op_opfamily_strategy(operator, of_type.btree_family())) as u32 {
                pg_sys::BTLessStrategyNumber | pg_sys::BTLessEqualStrategyNumber => Side::Below,
                pg_sys::BTEqualStrategyNumber => Side::Equal,
                pg_sys::BTGreaterEqualStrategyNumber | pg_sys::BTGreaterStrategyNumber => Side::Above,
                _ => return None,
            };
            let is_out_of_reach = |node: &Expr<'_>| {
                matches!(node.tag(), NodeTag::T_SubPlan | NodeTag::T_AlternativeSubPlan)
                    || node.table_number().is_some() && node.table_number() == column.unlabelled().table_number()
            };
            let is_usable = [pg_sys::InvalidOid, clause.input_collation()].contains(&of_type.collation)
                && !operand.nodes().iter().any(is_out_of_reach)
                && !operand.contains_volatile_functions();
            let test = match clause.tag() {
                NodeTag::T_OpExpr => Test::Compared(operator),
                _ => (side == Side::Equal).then_some(Test::ComparedToAny(operator))?,
            };
            is_usable.then_some(Self { column: position, test, operand: Some(operand), side })
        }
    }
}

/// The result of an operator that gives a boolean and needs no collation.
pub fn holds(operator: Oid, left: Value<'_>, right: Value<'_>) -> bool {
    let (mut left_type, mut right_type) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
    // SAFETY: the operands are checked to have the operator's types.
    unsafe {
        pg!(op_input_types(operator, &mut left_type, &mut right_type));
        let fits = |value: Value<'_>, wanted| pg!(IsBinaryCoercible(value.layout().type_oid(), wanted));
        assert!(fits(left, left_type) && fits(right, right_type), "the operands have other types");
        pg!(OidFunctionCall2Coll(pg!(get_opcode(operator)), pg_sys::InvalidOid, left.datum(), right.datum())).value()
            as u8
            != 0
    }
}
