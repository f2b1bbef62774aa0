//! The query of the view that users read.

use pgrx::pg_sys::NodeTag;

use crate::pg::catalog::{is_built_in, names};
use crate::pg::datum::ColumnType;
use crate::pg::server::Statement;
use crate::pg::server::relation::Relation;
use crate::pg::tree::Expr;
use crate::rollup::list;
use crate::rollup::parts::group_by;
use crate::rollup::query::admit::{self, Dependence};
use crate::rollup::query::definition::Definition;

const TOKEN: &str = "(SELECT number FROM token)";

/// A condition on a key passes into each branch of this, and there meets the index of the parts.
pub fn query(
    definition: &Definition<'_>,
    parts: &Relation,
    source: &Relation,
    query: &str,
    keeps_history: bool,
) -> String {
    let (shape, table) = (&definition.shape, parts.name());
    let (schema, keys, terms) = (&shape.schema, shape.key_names(), shape.term_names());
    let counts = if keeps_history { "" } else { "AND (origin IN (SELECT origin FROM tables)) IS TRUE" };
    let stored = |first: &str, kinds: &str, rest: &[String]| {
        let branch = |keys: &[String], kinds: &str| {
            let columns = list([first.to_string()].iter().chain(keys).chain(rest));
            format!("SELECT {columns} FROM {table} WHERE kind IN ({kinds}) {counts}")
        };
        let long = (!shape.long_keys().is_empty()).then(|| branch(&shape.whole_keys(), &kinds.to_uppercase()));
        [branch(&keys, kinds)].into_iter().chain(long).collect::<Vec<_>>().join(" UNION ALL ")
    };
    let (merged, by) = (list(keys.iter().cloned().chain(shape.merges())), group_by(&keys));
    let counted = stored("kind", "'f', 'p', 'm'", &terms);

    let groups = if keeps_history {
        format!("SELECT {merged} FROM ({counted}) AS parts {by}")
    } else {
        let marked = keys.iter().map(|key| format!("marked.{key}"));
        format!(
            "SELECT {merged} FROM (
                 {counted} UNION ALL
                 SELECT {scanned} FROM tables, {schema}.hll_rollup_scan(NULL::{table}, {TOKEN}, tables.relation) AS scanned
                 WHERE tables.origin IS NULL) AS parts
             {by} HAVING bool_or(kind IN ('m', 'M')) IS NOT TRUE
             UNION ALL
             SELECT {recounted}
             FROM (SELECT {first_mark} FROM ({marks}) AS marks {by} HAVING count(*) > 0 ORDER BY 1) AS marked,
                 {schema}.hll_rollup_recount(NULL::{table}, {TOKEN}, ARRAY(SELECT relation FROM tables),
                     ARRAY(SELECT origin FROM tables), marked.address) AS recounted",
            scanned = list(["scanned.kind".into()].iter().chain(&keys).chain(&terms)),
            recounted = list(marked.chain(terms.iter().map(|term| format!("recounted.{term}")))),
            first_mark = list(["min(address) AS address".into()].iter().chain(&keys)),
            marks = stored("ctid AS address", "'m'", &[]),
        )
    };
    let results = definition.results.iter().zip(definition.results_over(parts)).enumerate();
    let results = results.map(|(position, ((name, original), result))| {
        let key = definition.keys.iter().position(|key| key == original).map(|key| keys[key].clone());
        let (of, number) = (original.column_type(), position + 1);
        let sql = match key {
            Some(key) => format!("{key}::{}", of.name()),
            None if is_portable(result) => result.sql(parts.oid()),
            None => {
                let values =
                    inputs(result).into_iter().map(|column| column.sql(parts.oid())).chain(["NULL::int".into()]);
                let (base, parts) = (of.base().name(), names::literal(&table));
                format!(
                    "{schema}.hll_rollup_column(NULL::{base}, {parts}, {TOKEN}, {number}, {})::{}{}",
                    list(values),
                    of.name(),
                    of.collate()
                )
            }
        };
        format!("{sql} AS {}", names::quoted(name))
    });
    // A statement takes its snapshot once it has its locks, so this has it wait for a command that rewrites the table.
    let lock = format!("AND NOT EXISTS (SELECT FROM ONLY {} WHERE false)", source.name());
    let lock = if keeps_history { "" } else { &lock };
    // The last condition only makes the view depend on that of the query.
    format!(
        "WITH token AS MATERIALIZED (SELECT number FROM {table} WHERE kind = 'c' LIMIT 1),
             tables AS MATERIALIZED (SELECT * FROM {schema}.hll_rollup_tables({}, {TOKEN}))
         SELECT {} FROM ({groups}) AS groups
         WHERE (SELECT count(*) FROM tables) >= 0 {lock} AND {}::regclass IS NOT NULL",
        names::literal(&table),
        list(results),
        names::literal(query),
    )
}

/// Whether it can be printed, and gives the same for any reader when it is parsed again.
fn is_portable(result: Expr<'_>) -> bool {
    let is_usual = |part: Expr<'_>| {
        let collation = part.value_type().collation;
        is_built_in(collation) && part.column_type().collate().is_empty() && part.tag() != NodeTag::T_RowExpr
            // These are printed with no schema for their operator.
            && (part.functions().into_iter().all(is_built_in) || matches!(part.tag(), NodeTag::T_FuncExpr | NodeTag::T_OpExpr))
            && (part.tag() != NodeTag::T_CaseTestExpr || is_built_in(part.value_type().oid))
    };
    result.tag() == NodeTag::T_Var
        || admit::expression(result).is_ok_and(|dependence| dependence == Dependence::Nothing)
            && result.nodes().into_iter().all(is_usual)
}

/// The columns of the parts that a result is computed from.
fn inputs(result: Expr<'_>) -> Vec<Expr<'_>> {
    let mut columns = result.variables();
    columns.sort_by_key(|column| column.column_number());
    columns.dedup_by_key(|column| column.column_number());
    columns
}

/// For a result that is not portable, the types of the values that the view passes, and its query over those.
pub fn formula<'a>(definition: &Definition<'a>, result: Expr<'a>) -> (Vec<ColumnType>, Statement<'a>) {
    let (memory, columns) = (definition.memory, inputs(result));
    let types: Vec<_> = columns.iter().map(|column| column.column_type()).collect();
    let query = Statement::over(memory, &types, "SELECT * FROM input");
    let given = query.columns();
    let result = result.replace(memory, |part| {
        Some(
            given[columns
                .iter()
                .position(|column| part.tag() == NodeTag::T_Var && column.column_number() == part.column_number())?],
        )
    });
    let base = result.coerced(memory, result.column_type().base().oid).expect("a domain is its base type");
    (types, query.select([base]))
}
