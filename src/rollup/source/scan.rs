//! A rollup's partial rows, computed from the rows of its tables.
//!
//! Each query here is parsed from text that names only tables and columns. The user's expressions are then bound to
//! its columns as trees.

use pgrx::pg_sys::Oid;

use crate::error::Result;
use crate::pg::Value;
use crate::pg::catalog::names;
use crate::pg::server::relation::{self, LockMode, Relation};
use crate::pg::server::{Estimate, Statement, Tuplestore, progress, role};
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::query::{Definition, admit};
use crate::rollup::sql::list;

/// Which of a rollup's tables are read.
#[derive(Clone, Copy)]
pub enum Tables<'t> {
    All,
    One(Oid),
    Several(&'t [Oid]),
}

impl<'t> Tables<'t> {
    /// Those in a list, or all if it is empty.
    pub fn listed(leaves: &'t [Oid]) -> Self {
        match *leaves {
            [] => Self::All,
            [leaf] => Self::One(leaf),
            _ => Self::Several(leaves),
        }
    }
}

/// The `FROM` for some tables of a rollup, with any `WHERE` that it takes.
pub fn from_clause(rollup: &Rollup, tables: Tables<'_>) -> String {
    let source = &rollup.open_source();
    if source.is_heap() {
        // Under `ONLY`, TimescaleDB leaves out a chunk's compressed rows.
        let is_only = rollup.source.is_only || !admit::is_chunk(source);
        return if is_only { format!("ONLY {}", source.name()) } else { source.name() };
    }
    match tables {
        Tables::All => source.name(),
        Tables::One(leaf) => from_partition(source, leaf),
        Tables::Several(leaves) => {
            let oids = list(leaves.iter().map(|leaf| leaf.to_u32()));
            format!("{} WHERE tableoid = ANY ('{{{oids}}}'::oid[])", source.name())
        }
    }
}

fn from_partition(source: &Relation, leaf: Oid) -> String {
    let partition = Relation::open(leaf, LockMode::AccessShare).expect("the partition is locked");
    if relation::may_select(role::current(), leaf) && !partition.has_row_security() {
        return format!("ONLY {}", partition.name());
    }
    // Rights on a partitioned table do not extend to its partitions, so this goes through the source. The bounds let
    // the planner prune the others. Bounds by hash name the table that has them, and cannot be used.
    let is_usable = |bounds: &String| source.ancestors().is_empty() && !bounds.contains("satisfies_hash_partition");
    let bounds = partition.bounds().filter(is_usable).unwrap_or("true".into());
    format!("{} WHERE tableoid = {}::oid AND {bounds}", source.name(), leaf.to_u32())
}

/// The names of the columns that the rollup reads, as SQL writes them.
pub fn column_names(rollup: &Rollup, definition: &Definition<'_>) -> Vec<String> {
    definition.column_names(rollup.source.oid).iter().map(|name| names::quoted(name)).collect()
}

/// A query of the columns that the rollup reads.
pub fn source_rows<'a>(rollup: &Rollup, definition: &Definition<'a>, tables: Tables<'_>) -> Statement<'a> {
    let from = from_clause(rollup, tables);
    Statement::parse(definition.memory, &format!("SELECT {} FROM {from}", list(column_names(rollup, definition))))
}

/// What the planner expects of reading the rows that meet a condition in the definition's own columns.
pub(super) fn estimate<'a>(
    rollup: &Rollup,
    definition: &Definition<'a>,
    tables: Tables<'_>,
    condition: Expr<'a>,
) -> Estimate {
    let rows = source_rows(rollup, definition, tables);
    let condition = definition.bind(condition, &rows.columns());
    rollup.settings.for_query.apply(|| rows.restrict([condition]).prepare().estimate())
}

/// Turns a query of the rollup's columns into one of its partial rows.
///
/// With `is_old`, each has that as a first column, and old rows make groups of their own whose terms take no row.
pub fn grouped<'a>(definition: &Definition<'a>, rows: Statement<'a>, is_old: Option<Expr<'a>>) -> Statement<'a> {
    grouped_with(definition, rows, is_old, is_old)
}

fn grouped_with<'a>(
    definition: &Definition<'a>,
    rows: Statement<'a>,
    first_key: Option<Expr<'a>>,
    is_old: Option<Expr<'a>>,
) -> Statement<'a> {
    let (memory, columns) = (definition.memory, rows.columns());
    let bind = |&expr: &Expr<'a>| definition.bind(expr, &columns);

    let mut select_list: Vec<_> = first_key.into_iter().chain(definition.query.keys.iter().map(bind)).collect();
    let keys = select_list.len();
    let of_new_rows = |aggregate| {
        let aggregate = bind(aggregate);
        is_old.map_or(aggregate, |is_old| aggregate.filtered(memory, is_old.negated(memory)))
    };
    select_list.extend(definition.terms.all.iter().map(|term| of_new_rows(&term.expr)));
    if let Some(span) = &definition.span {
        select_list.extend(span.ends.iter().map(bind));
    }
    select_list.extend(definition.counts.iter().map(of_new_rows));
    rows.restrict(definition.query.conditions.iter().map(bind)).select(select_list).group_by(keys)
}

/// Turns it into one of each counted row's keys and its value of the span, which is all that a mark has.
pub fn ungrouped<'a>(definition: &Definition<'a>, rows: Statement<'a>) -> Statement<'a> {
    let columns = rows.columns();
    let bind = |&expr: &Expr<'a>| definition.bind(expr, &columns);
    let span = definition.span.as_ref().map(|span| &span.column);
    rows.restrict(definition.query.conditions.iter().map(bind))
        .select(definition.query.keys.iter().chain(span).map(bind))
}

/// Lends each partial row of some tables, over the rows that meet a condition in the definition's own columns.
/// Until it returns, `each` may insert rows but not delete any.
pub fn for_each_partial_row<'a>(
    rollup: &Rollup,
    definition: &Definition<'a>,
    tables: Tables<'_>,
    condition: Option<Expr<'a>>,
    mut each: impl FnMut(&[Option<Value<'_>>]),
) -> Result<()> {
    let partial_rows = grouped_where(definition, source_rows(rollup, definition, tables), condition);
    run_query(rollup, || {
        partial_rows.run_in_parallel(|row| {
            each(&row.values());
            Ok(())
        })
    })
}

/// The partial rows of all tables, with a group's rows kept apart where they differ in an expression. They must be closed.
pub fn partial_rows<'a>(rollup: &Rollup, definition: &Definition<'a>, apart: Option<Expr<'a>>) -> Result<Tuplestore> {
    let rows = source_rows(rollup, definition, Tables::All);
    let apart = apart.map(|expr| definition.bind(expr, &rows.columns()));
    let mut computed = Tuplestore::spilling(&definition.shape.partial_types());
    run_query(rollup, || {
        grouped_with(definition, rows, apart, None).run_in_parallel(|row| {
            computed.push(row.values().into_iter().skip(apart.iter().len()));
            Ok(())
        })
    })?;
    Ok(computed)
}

/// Whether the query counts any of those rows.
pub fn has_partial_row<'a>(
    rollup: &Rollup,
    definition: &Definition<'a>,
    tables: Tables<'_>,
    condition: Option<Expr<'a>>,
) -> Result<bool> {
    let mut has_row = false;
    for_each_partial_row(rollup, definition, tables, condition, |partial| {
        has_row |= definition.shape.row_count(partial) > 0;
    })?;
    Ok(has_row)
}

/// Like `for_each_partial_row`, for rows that have the columns which the rollup reads.
pub fn for_each_partial_row_of<'a>(
    rollup: &Rollup,
    definition: &Definition<'a>,
    rows: &Tuplestore,
    condition: Option<Expr<'a>>,
    each: impl FnMut(&[Option<Value<'_>>]),
) -> Result<()> {
    let input = Statement::over(definition.memory, rows.types(), "SELECT * FROM input");
    run_over(rollup, grouped_where(definition, input, condition), rows, each)
}

/// Lends each row of a query of `input` that [`grouped`] has made.
pub(super) fn run_over(
    rollup: &Rollup,
    partial_rows: Statement<'_>,
    input: &Tuplestore,
    mut each: impl FnMut(&[Option<Value<'_>>]),
) -> Result<()> {
    run_query(rollup, || {
        partial_rows.run_over(input, |row| {
            each(&row.values());
            Ok(())
        })
    })
}

fn grouped_where<'a>(definition: &Definition<'a>, rows: Statement<'a>, condition: Option<Expr<'a>>) -> Statement<'a> {
    let condition = condition.map(|condition| definition.bind(condition, &rows.columns()));
    grouped(definition, rows, None).restrict(condition)
}

/// Any query of the table is planned under these settings, since an index on it may call a function of the rollup's.
pub fn run_query(rollup: &Rollup, run: impl FnOnce() -> Result<()>) -> Result<()> {
    progress::begin_pass();
    rollup.query_context().around(|| rollup.settings.for_query.apply(run))
}
