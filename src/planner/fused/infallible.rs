//! The expressions that raise no error, whatever a row holds. Only those are evaluated ahead of a join.

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::pg::catalog;
use crate::pg::datum::time::Interval;
use crate::pg::tree::{Expr, Syntax};

/// PostgreSQL's own functions that fail only for lack of memory, and that it does not mark as leakproof.
const TOTAL: [&str; 16] = [
    "now",
    "lower",
    "upper",
    "md5",
    "textcat",
    "btrim",
    "enum_eq",
    "enum_ne",
    "jsonb_object_field",
    "jsonb_object_field_text",
    "jsonb_array_element",
    "jsonb_array_element_text",
    "jsonb_extract_path",
    "jsonb_extract_path_text",
    "jsonb_exists",
    "jsonb_contains",
];

const PRINTABLE: [Oid; 4] = [pg_sys::INT2OID, pg_sys::INT4OID, pg_sys::INT8OID, pg_sys::UUIDOID];

pub fn cannot_fail(expr: Expr<'_>) -> bool {
    use NodeTag::*;
    expr.nodes().into_iter().all(|node| match node.tag() {
        T_Var | T_Const | T_RelabelType | T_BoolExpr | T_NullTest | T_BooleanTest | T_CoalesceExpr | T_RowExpr => true,
        T_CaseExpr | T_CaseWhen | T_CaseTestExpr | T_SQLValueFunction => true,
        // Any other may run a subquery.
        T_Param => matches!(node.syntax(), Syntax::Parameter),
        T_CoerceViaIO => {
            node.value_type().oid == pg_sys::TEXTOID && PRINTABLE.contains(&node.children()[0].value_type().base().oid)
        }
        T_FuncExpr | T_OpExpr | T_DistinctExpr | T_NullIfExpr | T_ScalarArrayOpExpr => call_cannot_fail(node),
        _ => false,
    })
}

/// For `at::date`, by which a calendar is joined. It fails only in the first hours of 4714 BC.
pub fn is_date_of_a_column(expr: Expr<'_>) -> bool {
    expr.built_in_call().is_some_and(|(name, arguments)| name == "date" && arguments[0].column_number().is_some())
}

fn call_cannot_fail(call: Expr<'_>) -> bool {
    let (&[function], arguments) = (call.functions().as_slice(), call.children()) else { return false };
    let Some(name) = catalog::function_name(function) else { return false };
    let has_collation = |argument: &Expr<'_>| argument.value_type().collation != pg_sys::InvalidOid;
    if call.input_collation() == pg_sys::InvalidOid && arguments.iter().any(has_collation) {
        return false;
    }
    let words: Vec<_> = name.split('_').collect();
    match (words.as_slice(), arguments.as_slice()) {
        (["numeric" | "date" | "timestamp" | "timestamptz", "lt" | "le" | "eq" | "ne" | "ge" | "gt", ..], _) => true,
        (["timestamptz" | "timestamp" | "date", "pl" | "mi", "interval"], &[time, term]) => {
            is_near_the_present(time, term)
        }
        ([name], &[_, divisor]) if name.starts_with("int") && (name.ends_with("div") || name.ends_with("mod")) => {
            divisor.integer().is_some_and(|divisor| divisor > 0)
        }
        _ => TOTAL.contains(&name.as_str()) || catalog::read_function(function, |row| row.proleakproof),
    }
}

/// For `now() - interval '7 days'` and the like.
fn is_near_the_present(time: Expr<'_>, term: Expr<'_>) -> bool {
    const CENTURY: u32 = 1200;
    let is_present =
        time.tag() == NodeTag::T_SQLValueFunction || time.built_in_call().is_some_and(|(name, _)| name == "now");
    let is_short = |Interval { months, days, microseconds }| {
        months.unsigned_abs() <= CENTURY && days.unsigned_abs() <= 30 * CENTURY && microseconds.unsigned_abs() < 1 << 52
    };
    is_present && term.constant().map(Interval::of).is_some_and(is_short)
}
