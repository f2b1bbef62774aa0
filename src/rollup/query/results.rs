//! The columns of a rollup, computed from the keys and merged terms of a group.
//!
//! The view has a result as SQL only if that reads back the same in any session. For any other, it calls
//! `hll_rollup_column`, which runs the parsed expression under the pinned settings.

use pgrx::pg_sys::NodeTag;

use super::definition::{Definition, columns_of, replace_columns};
use super::dependence::{self, Dependence};
use crate::error::Result;
use crate::pg::catalog::{is_built_in, names};
use crate::pg::datum::ColumnType;
use crate::pg::server::Statement;
use crate::pg::server::relation::Relation;
use crate::pg::tree::Expr;
use crate::rollup::parts::{self, Lacking, View};

/// The query's select list, written in the key and term columns of the table of parts.
fn over_parts<'a>(definition: &Definition<'a>, parts: &Relation) -> Result<Vec<Expr<'a>>> {
    let Definition { memory, query, terms, shape, .. } = definition;
    let aggregates = query.aggregates.iter().map(|aggregate| aggregate.expr);
    let originals: Vec<_> = query.keys.iter().copied().chain(aggregates).collect();
    let stored = parts::finished_columns(*memory, parts, shape, &query.keys, &terms.finishes)?;
    let as_stored = |node: Expr<'a>| Some(stored[originals.iter().position(|&original| original == node)?]);
    Ok(definition.results.iter().map(|result| result.expr.replace(*memory, as_stored)).collect())
}

/// Whether the groups of a select list have the column `lacking`.
#[derive(Clone, Copy, PartialEq)]
pub enum Groups {
    Whole,
    MayLackTerms,
}

/// The select list of the rollup's view.
pub fn select_list(definition: &Definition<'_>, parts: &Relation, groups: Groups) -> Result<Vec<String>> {
    let print = |position, stored: Expr<'_>, column_type| {
        if is_portable(stored) {
            return stored.sql(parts.oid());
        }
        let values = columns_of([stored]).into_iter().map(|column| column.sql(parts.oid())).collect();
        parts::call_for_result(&definition.shape, parts, position, column_type, values)
    };
    let named = each_result(definition, parts, groups, print)?.into_iter().zip(&definition.results);
    Ok(named.map(|(sql, result)| format!("{sql} AS {}", names::quoted(&result.name))).collect())
}

/// Each result as SQL that needs no rollup, and is to be run under the pinned settings.
pub(super) fn as_plain_sql(definition: &Definition<'_>, parts: &Relation) -> Result<Vec<String>> {
    each_result(definition, parts, Groups::MayLackTerms, |_, stored, _| stored.sql(parts.oid()))
}

/// `print` is given the position, the expression over the parts and the type of each that is no key.
fn each_result(
    definition: &Definition<'_>,
    parts: &Relation,
    groups: Groups,
    print: impl Fn(usize, Expr<'_>, ColumnType) -> String,
) -> Result<Vec<String>> {
    let mut all = Vec::new();
    let stored = over_parts(definition, parts)?.into_iter().zip(definition.aggregates_of_results());
    for (position, (stored, aggregates)) in stored.enumerate() {
        let column_type = definition.results[position].expr.column_type();
        let terms = Lacking::terms(definition.terms.finishes[aggregates].iter().flat_map(|finish| finish.terms()));
        all.push(match definition.key_of_result(position) {
            Some(key) => View::key(key, column_type),
            None if groups == Groups::Whole || terms == Lacking::NOTHING => print(position, stored, column_type),
            None => terms.hiding(&print(position, stored, column_type), &column_type.name()),
        });
    }
    Ok(all)
}

/// Whether it can be printed, and gives the same for any reader when it is parsed again.
fn is_portable(result: Expr<'_>) -> bool {
    if result.tag() == NodeTag::T_Var {
        return true;
    }
    let reads_no_setting = dependence::of_expression(result).is_ok_and(|found| found == Dependence::Nothing);
    reads_no_setting && result.nodes().into_iter().all(reads_back_the_same)
}

fn reads_back_the_same(node: Expr<'_>) -> bool {
    let has_usual_collation = is_built_in(node.value_type().collation) && node.column_type().collate().is_empty();
    // Other nodes are printed with no schema for their operator.
    let calls_only_built_in = || node.functions().into_iter().all(is_built_in);
    has_usual_collation
        && match node.tag() {
            NodeTag::T_FuncExpr | NodeTag::T_OpExpr => true,
            NodeTag::T_RowExpr => false,
            NodeTag::T_CaseTestExpr => is_built_in(node.value_type().oid),
            _ => calls_only_built_in(),
        }
}

/// How `hll_rollup_column` computes one result.
pub struct Formula<'a> {
    /// The types of the values that the view passes.
    pub input: Vec<ColumnType>,
    /// A query of `input`, which holds one row of those.
    pub query: Statement<'a>,
}

/// That of the result at this position, if there is one.
pub fn formula<'a>(definition: &Definition<'a>, parts: &Relation, position: usize) -> Result<Option<Formula<'a>>> {
    let memory = definition.memory;
    let Some(&result) = over_parts(definition, parts)?.get(position) else { return Ok(None) };
    let columns = columns_of([result]);
    let input: Vec<_> = columns.iter().map(|column| column.column_type()).collect();
    let query = Statement::over(memory, &input, "SELECT * FROM input");
    let result = replace_columns(memory, result, &columns, &query.columns());
    let as_base_type = result.coerced(memory, result.column_type().base().oid).expect("a domain is its base type");
    Ok(Some(Formula { input, query: query.select([as_base_type]) }))
}
