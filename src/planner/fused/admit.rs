//! All that the node is known to do as the ordinary plan would. Whatever is not listed here keeps that plan.

use std::cell::LazyCell;

use pgrx::pg_sys::{self, NodeTag};

use crate::grouped::{Aggregate, AggregateKind, GroupedQuery};
use crate::pg::catalog::{self, Support};
use crate::pg::ffi::guard::check_stack_depth;
use crate::pg::plan::grouping::{Grouping, Input};
use crate::pg::plan::hook;
use crate::pg::plan::path::Path;
use crate::pg::plan::table::Table;
use crate::pg::tree::{AggregateCall, Expr, Syntax};
use crate::scan::aggregate::{self, Aggregator};

/// The most columns that a row can have. A query may have more aggregates than that, as in one `ARRAY[]`.
const MOST_COLUMNS: usize = pg_sys::MaxTupleAttributeNumber as usize;

/// An aggregate's filter, and what computes it.
pub struct Admitted<'a> {
    pub filter: Option<Expr<'a>>,
    pub aggregator: Box<dyn Aggregator<'a> + 'a>,
}

/// The query's aggregates, if there is a sketch among them and the node can give all that the query needs.
pub fn aggregates<'a>(grouping: &Grouping<'a>, table: Table<'a>) -> Option<Vec<Admitted<'a>>> {
    let query = GroupedQuery::new(table.keys(), table.conditions(), &table.others());
    // Uniting stored sketches is not the executor's work, and gains nothing.
    if !query.aggregates.iter().any(|aggregate| aggregate.kind.is_some_and(AggregateKind::builds_a_sketch)) {
        return None;
    }
    let is_user_column = |column: &Expr<'_>| matches!(column.syntax(), Syntax::Column(_));
    if !query.dependent_columns.iter().all(is_user_column) || table.outputs().len() > MOST_COLUMNS {
        return None;
    }
    // Each of these must give one value for a row, however the rows are ordered.
    let is_repeatable = |expr| is_known(expr) && !grouping.is_volatile(expr);
    if !query.keys.iter().all(|&key| is_repeatable(key) && is_comparable(key)) {
        return None;
    }
    if grouping.has_sets() && !can_pass_on(grouping, &query.keys) {
        return None;
    }
    let settings_may_change = LazyCell::new(|| query.conditions.iter().any(|&each| grouping.is_volatile(each)));
    let admit = |aggregate: &Aggregate<'a>| {
        let call = &aggregate.call;
        let aggregator = aggregate::recognize(aggregate)?;
        if !call.arguments.iter().chain(&call.filter).all(|&expr| is_repeatable(expr)) {
            return None;
        }
        if aggregator.reads_settings() && *settings_may_change {
            return None;
        }
        let is_combined_often = grouping.has_sets() || grouping.splits_over() == Some(Input::Join);
        if is_combined_often && !shares_its_state(call) {
            return None;
        }
        Some(Admitted { filter: call.filter, aggregator })
    };
    query.aggregates.iter().map(admit).collect()
}

/// Whether the rows of grouping sets can be passed on by one more node. The planner finds a column there by its
/// expression, so equal ones must have equal values, and it takes a constant for itself where a set made it NULL.
pub fn can_pass_on(grouping: &Grouping<'_>, keys: &[Expr<'_>]) -> bool {
    let is_distinct =
        |(position, key): (usize, &Expr<'_>)| !key.variables().is_empty() && !keys[..position].contains(key);
    keys.iter().enumerate().all(is_distinct)
        && !grouping.results().into_iter().any(|result| grouping.is_volatile(result))
}

/// Whether one partial state can be combined into several groups. Another extension's may be taken over by the first.
fn shares_its_state(call: &AggregateCall<'_>) -> bool {
    let Support { combine, serialize, .. } = Support::of(call.function);
    serialize == pg_sys::InvalidOid || catalog::is_built_in(combine) || catalog::library_symbol(combine).is_some()
}

/// The heaps that hold the table's rows, if PostgreSQL itself would read just those.
pub fn heaps<'a>(grouping: &Grouping<'a>, whole: Table<'a>) -> Option<Vec<Table<'a>>> {
    let (mut heaps, mut tables) = (Vec::new(), vec![whole]);
    while let Some(table) = tables.pop() {
        // An extension that has marked a table may take our paths apart if its hook runs after ours.
        if table.has_fdw_private() && !hook::runs_last() {
            return None;
        }
        match grouping.children(table) {
            Some(children) => tables.extend(children.into_iter().rev()),
            None if grouping.is_heap(table) && table.conditions().into_iter().all(is_known) => heaps.push(table),
            None => return None,
        }
    }
    // Another extension's scan may find rows that are not in the heap, as TimescaleDB's does in a compressed chunk.
    // And its grouping may add rows, as TimescaleDB's does to fill gaps.
    let reads = |path: Path<'_>, heaps: &[Table<'_>]| {
        let mut expected: Vec<_> = heaps.iter().map(|heap| heap.relid()).collect();
        expected.sort_unstable();
        tables_read(path) == Some(expected)
    };
    let is_own_grouping = |path| match grouping.splits_over() {
        Some(Input::Join) => groups_a_join(path),
        _ => reads(path, &heaps),
    };
    let is_own = grouping.paths().into_iter().all(is_own_grouping)
        && whole.paths().into_iter().all(|path| reads(path, &heaps))
        && heaps.iter().all(|&heap| heap.paths().into_iter().all(|path| reads(path, &[heap])));
    (is_own && !heaps.is_empty()).then_some(heaps)
}

/// Whether each step down to a join is one of PostgreSQL's own.
fn groups_a_join(path: Path<'_>) -> bool {
    check_stack_depth();
    path.is_join() || path.inputs().is_some_and(|inputs| inputs.into_iter().all(groups_a_join))
}

/// The numbers of the tables that a path scans, in order, if each of its steps is one of PostgreSQL's own.
fn tables_read(path: Path<'_>) -> Option<Vec<u32>> {
    let (mut tables, mut paths) = (Vec::new(), vec![path]);
    while let Some(path) = paths.pop() {
        match path.pathtype() {
            NodeTag::T_SeqScan
            | NodeTag::T_IndexScan
            | NodeTag::T_IndexOnlyScan
            | NodeTag::T_BitmapHeapScan
            | NodeTag::T_TidScan => tables.push(path.relid()),
            #[cfg(not(feature = "pg13"))]
            NodeTag::T_TidRangeScan => tables.push(path.relid()),
            _ => paths.extend(path.inputs()?),
        }
    }
    tables.sort_unstable();
    Some(tables)
}

/// Whether any two keys compare without an error. The node compares none, so it would not raise that error.
fn is_comparable(key: Expr<'_>) -> bool {
    check_stack_depth();
    let value_type = key.value_type();
    match (value_type.oid, key.syntax()) {
        (pg_sys::RECORDOID, Syntax::Row(fields)) => {
            fields.into_iter().all(|field| is_comparable(field) && field.value_type().is_ordered())
        }
        (pg_sys::RECORDOID | pg_sys::RECORDARRAYOID | pg_sys::ANYARRAYOID | pg_sys::UNKNOWNOID, _) => false,
        _ => true,
    }
}

/// Whether it is made only of nodes that depend on nothing but the row and the query's parameters.
fn is_known(expr: Expr<'_>) -> bool {
    expr.nodes().into_iter().all(|node| match node.tag() {
        NodeTag::T_Var
        | NodeTag::T_Const
        | NodeTag::T_Param
        | NodeTag::T_SubscriptingRef
        | NodeTag::T_FuncExpr
        | NodeTag::T_OpExpr
        | NodeTag::T_DistinctExpr
        | NodeTag::T_NullIfExpr
        | NodeTag::T_ScalarArrayOpExpr
        | NodeTag::T_BoolExpr
        | NodeTag::T_SubPlan
        | NodeTag::T_AlternativeSubPlan
        | NodeTag::T_FieldSelect
        | NodeTag::T_RelabelType
        | NodeTag::T_CoerceViaIO
        | NodeTag::T_ArrayCoerceExpr
        | NodeTag::T_ConvertRowtypeExpr
        | NodeTag::T_CaseExpr
        | NodeTag::T_CaseTestExpr
        | NodeTag::T_ArrayExpr
        | NodeTag::T_RowExpr
        | NodeTag::T_RowCompareExpr
        | NodeTag::T_CoalesceExpr
        | NodeTag::T_MinMaxExpr
        | NodeTag::T_SQLValueFunction
        | NodeTag::T_XmlExpr
        | NodeTag::T_NullTest
        | NodeTag::T_BooleanTest
        | NodeTag::T_CoerceToDomain => true,
        #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
        NodeTag::T_JsonValueExpr | NodeTag::T_JsonConstructorExpr | NodeTag::T_JsonIsPredicate => true,
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        NodeTag::T_JsonExpr | NodeTag::T_JsonBehavior => true,
        _ => false,
    })
}
