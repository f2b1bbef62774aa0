//! What a rollup's expressions depend on beyond their row. Settings can be pinned, and all else is refused by name.

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::clock;
use crate::error::Result;
use crate::pg::ValueType;
use crate::pg::catalog::{self, is_built_in, names};
use crate::pg::datum::output::OutputFunction;
use crate::pg::tree::Expr;
use crate::rollup::errors::refusal;

/// What a value depends on beyond its row. Each includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub enum Dependence {
    Nothing,
    /// The time zone, or this extension's settings.
    Zone,
    /// How values are printed and read.
    Notation,
    /// Whatever a user's code looks at, the search path too.
    Session,
}

/// What an expression depends on, if that is no more than settings.
pub fn of_expression(expr: Expr<'_>) -> Result<Dependence> {
    let mut most = Dependence::Nothing;
    for node in expr.nodes() {
        most = most.max(of_node(node)?);
    }
    Ok(most)
}

/// The C symbols of our functions whose results follow `hll.default_log2m` or its kin.
const READ_OUR_SETTINGS: [&str; 9] = [
    "hll_empty0",
    "hll_empty1",
    "hll_empty2",
    "hll_empty3",
    "hll_empty4",
    "hll_add",
    "hll_add_rev",
    "hll_union",
    "hll_union_nullable",
];

const STORE_IT: &str = "Store the value in a column, or use it in the query that reads the rollup.";

pub(super) fn of_node(expr: Expr<'_>) -> Result<Dependence> {
    use NodeTag::*;
    let mut most = match expr.tag() {
        T_Aggref => return Ok(Dependence::Nothing),
        T_Var | T_Const | T_FuncExpr | T_OpExpr | T_DistinctExpr | T_NullIfExpr | T_ScalarArrayOpExpr | T_BoolExpr
        | T_RelabelType | T_CollateExpr | T_CaseExpr | T_CaseTestExpr | T_CoalesceExpr | T_MinMaxExpr | T_NullTest
        | T_BooleanTest | T_FieldSelect | T_SubscriptingRef | T_ArrayExpr | T_ArrayCoerceExpr | T_RowExpr
        | T_RowCompareExpr | T_NamedArgExpr => Dependence::Nothing,
        T_CoerceToDomain => Dependence::Session,
        T_CoerceViaIO => return cast_through_text(expr),
        T_SQLValueFunction => {
            return Err(refusal("CURRENT_DATE, CURRENT_TIMESTAMP, CURRENT_USER or the like", STORE_IT));
        }
        T_GroupingFunc => return Err(refusal("GROUPING()", "Use it in the query that reads the rollup.")),
        T_XmlExpr => return Err(refusal("an XML expression", STORE_IT)),
        other => return Err(refusal(format!("an expression of the kind {}", &format!("{other:?}")[2..]), STORE_IT)),
    };
    for function in expr.functions() {
        most = most.max(of_function(function, expr)?);
    }
    Ok(most)
}

fn of_function(function: Oid, call: Expr<'_>) -> Result<Dependence> {
    let name = names::function(function);
    let (volatility, result, arguments) =
        catalog::read_function(function, |row| (row.provolatile as u8, row.prorettype, row.pronargs));
    let refuse = |kind: &str| Err(refusal(format!("the {kind} function {name}()"), STORE_IT));
    if volatility == pg_sys::PROVOLATILE_VOLATILE {
        return refuse("volatile");
    }
    let is_immutable = volatility == pg_sys::PROVOLATILE_IMMUTABLE;
    if let Some(symbol) = catalog::library_symbol(function) {
        let reads_settings = READ_OUR_SETTINGS.contains(&symbol.as_str());
        return Ok(if reads_settings { Dependence::Zone } else { Dependence::Nothing });
    }
    if !is_built_in(function) {
        return if is_immutable { Ok(Dependence::Session) } else { refuse("stable") };
    }
    if is_immutable {
        let prints = result == pg_sys::CSTRINGOID || name == "quote_ident";
        // `age` goes by the session's calendar. The name of a zone may be an abbreviation, whose meaning is a setting.
        let reads_a_zone = name == "age" || names_a_zone(&name, arguments as usize);
        return Ok(match (prints, reads_a_zone) {
            (true, _) => Dependence::Notation,
            (_, true) => Dependence::Zone,
            _ => Dependence::Nothing,
        });
    }
    let types = catalog::argument_types(function);
    match name.as_str() {
        // These take the offset of the present day.
        "timetz" | "timezone" if types.last() != Some(&pg_sys::TIMESTAMPTZOID) => refuse("stable"),
        "date" | "time" | "timetz" | "timestamp" | "timestamptz" | "date_trunc" | "date_part" | "extract"
        | "date_add" | "date_subtract" | "timezone" => Ok(Dependence::Zone),
        _ if name.contains("timestamptz") && name.contains('_') && arguments == 2 => Ok(Dependence::Zone),
        "to_char" | "to_date" | "to_timestamp" | "to_number" | "make_timestamptz" | "money" | "numeric" => {
            Ok(Dependence::Notation)
        }
        "concat" | "concat_ws" | "format" | "textanycat" | "anytextcat" | "array_to_string" | "quote_literal"
        | "quote_nullable" | "to_json" | "to_jsonb" | "json_build_array" | "jsonb_build_array"
        | "json_build_object" | "jsonb_build_object" | "convert_to" | "convert_from" => {
            call.children().into_iter().try_for_each(|argument| check_printable(argument.value_type()))?;
            Ok(Dependence::Notation)
        }
        _ => refuse("stable"),
    }
}

/// Whether PostgreSQL's function of this name and number of arguments is given a time zone.
pub(super) fn names_a_zone(name: &str, arguments: usize) -> bool {
    matches!(
        (name, arguments),
        ("timezone", 2) | ("date_trunc" | "date_add" | "date_subtract", 3) | ("make_timestamptz", 7)
    )
}

/// Whether a constant with a word such as `now` can become part of this text. One that is only compared or looked up cannot.
fn may_give_relative_time(text: Expr<'_>) -> bool {
    let mut unvisited = vec![text];
    while let Some(node) = unvisited.pop() {
        if node.value_type().oid == pg_sys::BOOLOID {
            continue;
        }
        // A relabelled constant has another type than its value. It is met again among the children.
        let constant = node.constant().filter(|_| node.tag() == NodeTag::T_Const);
        if constant.is_some_and(|value| OutputFunction::of(node.value_type()).with_text(value, clock::is_relative)) {
            return true;
        }
        let takes_a_key =
            |name: &str| name.starts_with("json") && (name.contains("_object_field") || name.contains("_extract_path"));
        let gives_its_first =
            node.tag() == NodeTag::T_NullIfExpr || node.built_in_call().is_some_and(|(name, _)| takes_a_key(&name));
        let children = node.children();
        let is_in_order = children.iter().all(|child| child.tag() != NodeTag::T_NamedArgExpr);
        let sources = if gives_its_first && is_in_order { 1 } else { usize::MAX };
        unvisited.extend(children.into_iter().take(sources));
    }
    false
}

fn cast_through_text(cast: Expr<'_>) -> Result<Dependence> {
    let is_immutable =
        |function| catalog::read_function(function, |row| row.provolatile as u8 == pg_sys::PROVOLATILE_IMMUTABLE);
    if !cast.functions().into_iter().all(is_immutable) {
        [cast, cast.children()[0]].into_iter().try_for_each(|side| check_printable(side.value_type()))?;
        // A constant text may be 'now'.
        if cast.variables().is_empty() {
            return Err(refusal(
                "a cast of a constant through text",
                "Write it as a literal, such as date '2026-01-01'.",
            ));
        }
        if cast.value_type().components().iter().any(|each| each.oid == pg_sys::TIMETZOID) {
            return Err(refusal("a cast of a text to timetz, which takes the offset of the present day", STORE_IT));
        }
        if may_give_relative_time(cast.children()[0]) {
            return Err(refusal("a cast of a text such as 'now'", STORE_IT));
        }
    }
    Ok(Dependence::Notation)
}

/// Refuses a type whose text comes from the catalog, and changes when something there is renamed.
fn check_printable(value_type: ValueType) -> Result<()> {
    let element = Some(value_type.element()).filter(|element| element.oid != pg_sys::InvalidOid);
    let base = element.unwrap_or(value_type).base();
    let name = base.name();
    if is_built_in(base.oid) && !base.names_objects() && name != "record" {
        return Ok(());
    }
    Err(refusal(
        format!("the text of a value of type {name}"),
        "Use the value itself, and cast it as you read the rollup.",
    ))
}
