//! The tables and expressions that a rollup can follow. All else is refused by name.

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::error::Result;
use crate::pg::ValueType;
use crate::pg::catalog::{self, is_built_in, names};
use crate::pg::datum::output::OutputFunction;
use crate::pg::ffi::memory::scoped;
use crate::pg::ffi::string;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{Statement, partition};
use crate::pg::tree::{Expr, FromItem, Select};
use crate::rollup::refusal;

/// The one table of a query, and whether the query says `ONLY`.
pub fn source(query: &Select<'_>) -> Result<(Oid, bool)> {
    let on_reading = "Leave it out, and use it in the query that reads the rollup.";
    match query.other_clause() {
        Some(clause @ ("WITH" | "a subquery")) => return Err(refusal(clause, "Group the rows of one table directly.")),
        Some(clause) => return Err(refusal(clause, on_reading)),
        None => {}
    }
    match query.source() {
        FromItem::Table { oid, only, sampled: false } => Ok((oid, only)),
        FromItem::Table { .. } => Err(refusal("TABLESAMPLE", "Keep a share of the rows with a WHERE on a hash.")),
        FromItem::Join => {
            Err(refusal("a join", "Group one table by the join's key, and join the rollup as you read it."))
        }
        FromItem::Subquery => Err(refusal("a subquery", "Group the rows of one table directly.")),
        FromItem::Nothing | FromItem::Other => {
            Err(refusal("a FROM that is not a table", "Group the rows of one table."))
        }
    }
}

/// Refuses a table whose rows can come and go with no trigger firing. A later command can make it one.
pub fn table(table: &Relation, only: bool) -> Result<()> {
    let refuse = |what: &str, hint: &str| Err(refusal(format!("{what} ({})", table.name()), hint));
    let by_hand = "Keep a rollup table with an upsert instead.";
    match table.relkind() {
        pg_sys::RELKIND_PARTITIONED_TABLE if only => return refuse("ONLY on a partitioned table", "Leave out ONLY."),
        pg_sys::RELKIND_PARTITIONED_TABLE => {}
        pg_sys::RELKIND_RELATION if table.is_heap() => {}
        pg_sys::RELKIND_RELATION => return refuse("a table of another access method", by_hand),
        pg_sys::RELKIND_VIEW => return refuse("a view", "Roll up the table under it."),
        pg_sys::RELKIND_MATVIEW => return refuse("a materialized view", "Roll up the table under it."),
        pg_sys::RELKIND_FOREIGN_TABLE => {
            return refuse("a foreign table", "Create the rollup on the table's own server.");
        }
        _ => return refuse("a relation that is not a table", "Group the rows of one table."),
    }
    if table.has_row_security() {
        return refuse(
            "a table under row security",
            "Its readers would see the rows that the policies hide. Group by the policy's column in a rollup table that has policies of its own.",
        );
    }
    if is_hypertable(table)? {
        return refuse("a TimescaleDB hypertable", "Use a continuous aggregate.");
    }
    if catalog::has_extension(c"citus")
        && finds(&format!("pg_dist_partition WHERE logicalrelid::oid = {}", table.oid().to_u32()))?
    {
        return refuse("a Citus table", by_hand);
    }
    if table.relkind() == pg_sys::RELKIND_RELATION && !only && table.all_inheritors(LockMode::AccessShare).len() > 1 {
        return refuse("a table that others inherit from", "Write FROM ONLY, or use a partitioned table.");
    }
    Ok(())
}

/// What is refused of a table only when the rollup is made.
pub fn new_table(table: &Relation) -> Result<()> {
    let refuse = |what: &str, hint: &str| Err(refusal(format!("{what} ({})", table.name()), hint));
    match table.relpersistence() {
        pg_sys::RELPERSISTENCE_TEMP => refuse("a temporary table", "Use an ordinary table, or CREATE TABLE AS."),
        pg_sys::RELPERSISTENCE_UNLOGGED => {
            refuse("an unlogged table", "A crash empties it. Use ALTER TABLE SET LOGGED.")
        }
        _ if is_built_in(table.oid()) => refuse("a system catalog", "Group the rows of a table of your own."),
        _ if crate::rollup::catalog::is_parts(table) => refuse("the parts of a rollup", "Roll up that rollup's table."),
        _ => Ok(()),
    }
}

/// Refuses a table whose rows a restore deals among its partitions anew. History knows what it has counted by partition.
///
/// `family` is the source and its partitions, which the caller has locked. The tables above the source count too.
pub fn for_history(source: &Relation, family: &[Oid]) -> Result<()> {
    for table in family.iter().copied().chain(source.ancestors()) {
        if let Some(key) = partition::hashed_types(table).into_iter().find(|key| key.holds_named_oids()) {
            let name = names::relation(table).unwrap_or_default();
            return Err(refusal(
                format!("history of a table that is partitioned by the hash of type {} ({name})", key.name()),
                "A restore moves its rows between partitions. Partition it by list, or leave out keep_history.",
            ));
        }
    }
    Ok(())
}

fn is_hypertable(table: &Relation) -> Result<bool> {
    let name = names::literal(&table.name());
    Ok(catalog::has_extension(c"timescaledb")
        && finds(&format!("_timescaledb_catalog.hypertable WHERE format('%I.%I', schema_name, table_name) = {name}"))?)
}

fn finds(from: &str) -> Result<bool> {
    scoped(|memory| Ok(!Statement::parse(memory, &format!("SELECT FROM {from}")).rows(|_| ())?.is_empty()))
}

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
pub fn expression(expr: Expr<'_>) -> Result<Dependence> {
    expr.nodes().into_iter().try_fold(Dependence::Nothing, |most, part| Ok(most.max(node(part)?)))
}

const STORE_IT: &str = "Store the value in a column, or use it in the query that reads the rollup.";

fn node(expr: Expr<'_>) -> Result<Dependence> {
    use NodeTag::*;
    let own = match expr.tag() {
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
    expr.functions().into_iter().try_fold(own, |most, called| Ok(most.max(function(called, expr)?)))
}

fn function(function: Oid, call: Expr<'_>) -> Result<Dependence> {
    let name = names::function(function);
    let (volatility, result, arguments) =
        catalog::read_function(function, |row| (row.provolatile as u8, row.prorettype, row.pronargs));
    let refuse = |kind: &str| Err(refusal(format!("the {kind} function {name}()"), STORE_IT));
    if volatility == pg_sys::PROVOLATILE_VOLATILE {
        return refuse("volatile");
    }
    let is_immutable = volatility == pg_sys::PROVOLATILE_IMMUTABLE;
    if let Some(symbol) = catalog::library_symbol(function) {
        let reads_settings = ["hll_empty", "hll_add", "hll_union"].iter().any(|start| symbol.starts_with(start));
        return Ok(if reads_settings { Dependence::Zone } else { Dependence::Nothing });
    }
    if !is_built_in(function) {
        return if is_immutable { Ok(Dependence::Session) } else { refuse("stable") };
    }
    if is_immutable {
        let prints = result == pg_sys::CSTRINGOID || name == "quote_ident";
        // The name of a zone may be an abbreviation, whose meaning is a setting.
        let names_a_zone = name == "timezone" || name == "date_trunc" && arguments == 3;
        return Ok(match (prints, names_a_zone) {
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

const RELATIVE_TIMES: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];

/// Whether a constant with such a word can become part of this text. One that is only compared or looked up cannot.
fn may_give_relative_time(text: Expr<'_>) -> bool {
    let mut waiting = vec![text];
    while let Some(part) = waiting.pop() {
        if part.value_type().oid == pg_sys::BOOLOID {
            continue;
        }
        // A relabelled constant has another type than its value. It is met again among the children.
        let constant = part.constant().filter(|_| part.tag() == NodeTag::T_Const);
        let print = |value| OutputFunction::of(part.value_type()).with_text(value, string::decode);
        let text = constant.map(print).unwrap_or_default().to_lowercase();
        if text.split(|letter: char| !letter.is_alphabetic()).any(|word| RELATIVE_TIMES.contains(&word)) {
            return true;
        }
        let takes_a_key =
            |name: &str| name.starts_with("json") && (name.contains("_object_field") || name.contains("_extract_path"));
        let gives_its_first =
            part.tag() == NodeTag::T_NullIfExpr || part.built_in_call().is_some_and(|(name, _)| takes_a_key(&name));
        let children = part.children();
        let is_in_order = children.iter().all(|child| child.tag() != NodeTag::T_NamedArgExpr);
        let sources = if gives_its_first && is_in_order { 1 } else { usize::MAX };
        waiting.extend(children.into_iter().take(sources));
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
