//! Sketches as a rollup's query makes them, to try others against.

use super::scan::{self, Tables};
use crate::error::Result;
use crate::pg::datum::{ColumnType, Tuple};
use crate::pg::ffi::string;
use crate::pg::server::{Statement, Tuplestore, transaction};
use crate::pg::{MemoryContext, Value, ValueType, catalog};
use crate::rollup::catalog::Rollup;
use crate::rollup::query::Definition;
use crate::rollup::sql::list;

const SAMPLED_ROWS: usize = 100;

/// Nearly every type takes one of these.
const TEXTS: [&str; 5] = ["1", "2000-01-01 00:00", "00000000-0000-0000-0000-000000000000", "{1}", "10.0.0.1"];

/// Rows of the terms, with no `FILTER`: over some rows of the table, and over one that is made up in case it has none.
pub fn of_terms<'a>(rollup: &Rollup, definition: &Definition<'a>) -> Tuplestore {
    let memory = definition.memory;
    let mut samples = Tuplestore::in_memory(&definition.group_rows(&rollup.parts).term_types());
    let mut keep = |row: Tuple<'_>| {
        samples.push(row.values());
        Ok(())
    };
    let terms_over = |rows: Statement<'a>| {
        let columns = rows.columns();
        rows.select(definition.terms.all.iter().map(|term| definition.bind(term.expr.unfiltered(memory), &columns)))
    };
    // The query need not work for such rows, and then there is no sample.
    let attempt =
        |run: &mut dyn FnMut() -> Result<()>| transaction::in_subtransaction(|| scan::run_query(rollup, run)).ok();

    let mut made_up = Tuplestore::in_memory(&definition.column_types());
    made_up.push(definition.column_types().into_iter().map(|column| any_value(memory, column)));
    attempt(&mut || {
        terms_over(Statement::over(memory, made_up.types(), "SELECT * FROM input")).run_over(&made_up, &mut keep)
    });

    let (names, from) = (list(scan::column_names(rollup, definition)), scan::from_clause(rollup, Tables::All));
    let sql = format!("SELECT * FROM (SELECT {names} FROM {from} LIMIT {SAMPLED_ROWS}) AS sample");
    attempt(&mut || {
        let rows = Statement::parse(memory, &sql);
        let columns = rows.columns();
        let counted =
            rows.restrict(definition.query.conditions.iter().map(|&condition| definition.bind(condition, &columns)));
        terms_over(counted).run(&mut keep)
    });
    samples
}

fn any_value(memory: MemoryContext<'_>, column: ColumnType) -> Option<Value<'_>> {
    let of_type = ValueType { oid: column.oid, collation: column.collation }.base();
    let label = of_type.enum_values().first().map(|&value| catalog::enum_label(value, string::decode));
    let parse = |text: &str| transaction::in_subtransaction(|| Ok(Value::parse(memory, column.oid, text))).ok();
    label.as_deref().into_iter().chain(TEXTS).find_map(parse)
}
