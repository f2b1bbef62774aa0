//! Whether a refresh of a range would discard events that the table no longer has.
//!
//! An erasure takes rows from anywhere, and expiry takes the earliest. So expiry shows in a table that starts later
//! than the range does, or in a first key that has no rows left. With no time in the keys, it shows only in
//! how many rows are gone.

use pgrx::pg_sys;

use super::mend;
use crate::error::{Result, SqlError};
use crate::pg::datum::output::OutputFunction;
use crate::pg::datum::{ColumnType, Tuple};
use crate::pg::ffi::string;
use crate::pg::server::{Statement, Tuplestore};
use crate::pg::tree::{Expr, Inequality};
use crate::pg::{Value, ValueType};
use crate::rollup::errors::not_ready;
use crate::rollup::merge::MergePass;
use crate::rollup::source::scan::{self, Tables};

/// `contains` makes the condition that a first key is in the range. With no keys, it is not called.
pub fn check<'a>(pass: &MergePass<'_, 'a>, contains: impl Fn(Expr<'a>) -> Expr<'a>) -> Result<()> {
    mend::check_sees_each_file(pass)?;
    let (rollup, definition, rows) = (pass.rollup, pass.definition, pass.group_rows());
    let (memory, first_key) = (definition.memory, definition.query.keys.first().copied());
    let key_type = definition.shape.keys.first().copied().unwrap_or(ColumnType::plain(pg_sys::INT4OID));
    let boolean = ColumnType::plain(pg_sys::BOOLOID);
    // Each row has a first key, the earliest event of a part, whether that was imported, its number of rows, and the
    // table's earliest event. In a row that stands for rows of the table, the third is NULL and the number is negative.
    let number = ColumnType::plain(pg_sys::INT8OID);
    let mut both = Tuplestore::spilling(&[key_type, rows.span_type(), boolean, number, rows.span_type()]);

    let stored = rows.beginnings();
    let is_in_range = first_key.map(|_| contains(stored.columns()[0]));
    stored.restrict(is_in_range).run(|row| {
        both.push(row.values());
        Ok(())
    })?;

    let table_rows = scan::source_rows(rollup, definition, Tables::All);
    let columns = table_rows.columns();
    let bind = |expr: Expr<'a>| definition.bind(expr, &columns);
    let counted = || definition.query.conditions.iter().copied();
    let in_range = first_key.map(|key| definition.where_counted(contains(key)));
    let keys = table_rows.restrict(counted().chain(in_range).map(bind));
    let keys =
        keys.select(first_key.map(bind).into_iter().chain([definition.counts[0]])).group_by(first_key.iter().count());
    scan::run_query(rollup, || {
        keys.run_in_parallel(|row| {
            let in_table = row.number(first_key.iter().len());
            if in_table > 0 {
                both.push([first_key.and(row.get(0)), None, None, Some((-in_table).into())]);
            }
            Ok(())
        })
    })?;

    let mut earliest = None;
    if let Some(span) = definition.span {
        // A key that is no column may fail for a row that the query leaves out.
        let guard = Expr::all_of(memory, counted().filter(|_| span.column.column_number().is_none()));
        let since = start_of_key_before(pass, &both)?.map(|start| Expr::literal(memory, start));
        let is_near = since.map(|since| since.compared(memory, Inequality::AtMost, span.column));
        let condition = match is_near {
            Some(is_near) if span.column.column_number().is_some() => is_near,
            Some(is_near) => is_near.guarded(memory, guard),
            None => guard,
        };
        let near = scan::source_rows(rollup, definition, Tables::All).restrict([bind(condition)]);
        let least = near.select([bind(span.ends[0])]);
        scan::run_query(rollup, || {
            least.run(|row| {
                earliest = row.get(0).map(|value| value.copy_to(memory));
                Ok(())
            })
        })?;
    }
    if earliest.is_some() {
        both.push([None, None, None, None, earliest]);
    }

    let verdict = judge(pass, &both, ValueType { oid: key_type.oid, collation: key_type.collation });
    both.close();
    verdict
}

/// The earliest event of the last first key that begins before the range. A stray row from before that does not show
/// that the table reaches back.
fn start_of_key_before<'a>(pass: &MergePass<'_, 'a>, both: &Tuplestore) -> Result<Option<Value<'a>>> {
    let (memory, rows) = (pass.definition.memory, pass.group_rows());
    let mut times = Tuplestore::spilling(&[rows.span_type(); 2]);
    Statement::over(memory, both.types(), "SELECT min(c2) FROM input").run_over(both, |row| {
        times.push([None, row.get(0)]);
        Ok(())
    })?;
    rows.beginnings_of_first_keys().run(|row| {
        times.push([row.get(0), None]);
        Ok(())
    })?;
    let mut start = None;
    let sql = "SELECT max(c1) FROM input WHERE c1 < (SELECT min(c2) FROM input)";
    Statement::over(memory, times.types(), sql).run_over(&times, |row| {
        start = row.get(0).map(|value| value.copy_to(memory));
        Ok(())
    })?;
    times.close();
    Ok(start)
}

/// What the keys show, in their order.
#[derive(Default)]
struct Keys {
    /// The last that would lose events. The inner one is `None` for a NULL.
    last_expired: Option<Option<String>>,
    /// The first and the last after that.
    refreshable: Option<(String, String)>,
}

fn judge(pass: &MergePass<'_, '_>, both: &Tuplestore, key_type: ValueType) -> Result<()> {
    let has_a_time = (0..pass.definition.query.keys.len()).any(|key| pass.definition.is_of_a_time(key));
    let loses_many = "(SELECT sum(c4) > greatest(100, sum(c4) FILTER (WHERE c4 > 0) / 10) FROM input)";
    let sql = format!(
        "SELECT c1, bool_and(c3 IS NOT NULL) OR bool_or(c3) OR min(c2) < (SELECT min(c5) FROM input)
             OR NOT {has_a_time} AND sum(c4) > 0 AND {loses_many}
         FROM input WHERE c5 IS NULL GROUP BY c1 ORDER BY c1"
    );
    let mut keys = Keys::default();
    let print = |value: Value<'_>| OutputFunction::of(key_type).with_text(value, string::decode);
    Statement::over(pass.definition.memory, both.types(), &sql).run_over(both, |row: Tuple<'_>| {
        let key = row.get(0).map(print);
        if row.is_true(1) {
            keys = Keys { last_expired: Some(key), refreshable: None };
        } else if let Some(key) = key {
            let first = keys.refreshable.take().map_or(key.clone(), |(first, _)| first);
            keys.refreshable = Some((first, key));
        }
        Ok(())
    })?;
    match keys.last_expired {
        Some(key) => Err(refusal(pass, key, keys.refreshable)),
        None => Ok(()),
    }
}

fn refusal(pass: &MergePass<'_, '_>, expired: Option<String>, refreshable: Option<(String, String)>) -> SqlError {
    let message = format!("that refresh would discard events of rollup {} that have expired", pass.rollup.name());
    let discard = "To compute the whole range from the rows that are left, pass discard_expired => true.";
    let hint = match refreshable {
        Some((first, last)) => format!("Refresh only the range from {first} to {last}. {discard}"),
        None => format!("No part of that range can be refreshed without a loss. {discard}"),
    };
    let key = expired.map_or("that group".into(), |key| format!("the first key {key}"));
    not_ready(message, hint).detail(format!("The table no longer has all that was counted for {key}."))
}
