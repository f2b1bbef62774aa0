//! The conditions that a B-tree can search by.

use std::cmp::Ordering;

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::cursor::{Search, Test};
use crate::pg::catalog::ValueType;
use crate::pg::datum::{Column, Value};
use crate::pg::ffi::guard::pg;
use crate::pg::tree::{Expr, Syntax};

/// The number of a B-tree family's function that compares, which pgrx does not have.
const BTORDER_PROC: i16 = 1;

/// Which values meet a comparison.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Below,
    Equal,
    Above,
    /// All but NULL.
    Both,
}

impl Side {
    /// `None` unless the operator is in the type's B-tree family.
    fn of(operator: Oid, of_type: ValueType) -> Option<Self> {
        // SAFETY: a catalog lookup.
        match unsafe { pg!(get_op_opfamily_strategy(operator, of_type.btree_family())) } as u32 {
            pg_sys::BTLessStrategyNumber | pg_sys::BTLessEqualStrategyNumber => Some(Self::Below),
            pg_sys::BTEqualStrategyNumber => Some(Self::Equal),
            pg_sys::BTGreaterEqualStrategyNumber | pg_sys::BTGreaterStrategyNumber => Some(Self::Above),
            _ => None,
        }
    }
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
            let side = Side::of(operator, of_type)?;
            let is_out_of_reach = |node: &Expr<'_>| {
                matches!(node.tag(), NodeTag::T_SubPlan | NodeTag::T_AlternativeSubPlan)
                    || node.table_number().is_some() && node.table_number() == column.unlabelled().table_number()
            };
            let is_usable = [pg_sys::InvalidOid, clause.input_collation()].contains(&of_type.collation)
                && !operand.nodes().iter().any(is_out_of_reach)
                && !operand.contains_volatile_functions();
            let test = match clause.tag() {
                NodeTag::T_OpExpr => Test::Compared(operator),
                _ => (side == Side::Equal && !converts_to_an_instant(operator))
                    .then_some(Test::ComparedToAny(operator))?,
            };
            is_usable.then_some(Self { column: position, test, operand: Some(operand), side })
        }
    }
}

fn input_types(operator: Oid) -> (Oid, Oid) {
    let (mut left, mut right) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
    // SAFETY: a catalog lookup.
    unsafe { pg!(op_input_types(operator, &mut left, &mut right)) };
    (left, right)
}

/// Two local times in an array may be one instant, whose rows a B-tree would then find twice.
fn converts_to_an_instant(operator: Oid) -> bool {
    let (left, right) = input_types(operator);
    left != right && [left, right].contains(&pg_sys::TIMESTAMPTZOID)
}

/// The result of an operator that gives a boolean and needs no collation.
pub fn holds(operator: Oid, left: Value<'_>, right: Value<'_>) -> bool {
    // SAFETY: it is the operator's own function.
    unsafe { call(pg!(get_opcode(operator)), input_types(operator), pg_sys::InvalidOid, left, right) as u8 != 0 }
}

/// What one search of a B-tree's says of where a value lies.
pub struct Bound {
    pub side: Side,
    /// That of the family which orders a value and the operand, with its types. `None` for `IS NULL`.
    function: Option<(Oid, (Oid, Oid))>,
    collation: Oid,
    operand: Option<Column>,
}

impl Bound {
    /// `None` if the values that it finds are not one stretch.
    pub fn of(search: &Search<'_>, of_type: ValueType) -> Option<Self> {
        let (side, function) = match search.test {
            Test::IsNull => (Side::Equal, None),
            Test::Compared(operator) => {
                let (family, types) = (of_type.btree_family(), input_types(operator));
                // SAFETY: a catalog lookup.
                let function = unsafe { pg!(get_opfamily_proc(family, types.0, types.1, BTORDER_PROC)) };
                (Side::of(operator, of_type)?, Some((function != pg_sys::InvalidOid).then_some((function, types))?))
            }
            Test::ComparedToAny(_) | Test::IsNotNull => return None,
        };
        let operand = search.operand.map(|value| {
            let mut copy = Column::new(value.layout());
            copy.push(Some(value));
            copy
        });
        Some(Self { side, function, collation: of_type.collation, operand })
    }

    /// Whether a value comes before all that the search finds, or after them. NULL comes last.
    pub fn place(&self, value: Option<Value<'_>>) -> Ordering {
        let Some((function, types)) = self.function else { return value.is_none().cmp(&true) };
        let Some((value, operand)) = value.zip(self.operand.as_ref().and_then(|operand| operand.values().get(0)))
        else {
            return Ordering::Greater;
        };
        // SAFETY: the function takes those types.
        let ordering = (unsafe { call(function, types, self.collation, value, operand) } as i32).cmp(&0);
        match self.side {
            Side::Above => ordering.min(Ordering::Equal),
            Side::Below => ordering.max(Ordering::Equal),
            Side::Equal | Side::Both => ordering,
        }
    }
}

/// # Safety
/// The function takes these two types, and gives a number.
unsafe fn call(
    function: Oid,
    (left_type, right_type): (Oid, Oid),
    collation: Oid,
    left: Value<'_>,
    right: Value<'_>,
) -> usize {
    // SAFETY: the operands are checked to have them.
    unsafe {
        let fits = |value: Value<'_>, wanted| pg!(IsBinaryCoercible(value.layout().type_oid(), wanted));
        assert!(fits(left, left_type) && fits(right, right_type), "the operands have other types");
        pg!(OidFunctionCall2Coll(function, collation, left.datum(), right.datum())).value()
    }
}
