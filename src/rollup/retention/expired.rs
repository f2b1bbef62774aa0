//! Whether a refresh of a range would discard events that the table no longer has.
//!
//! An erasure takes rows from anywhere, and expiry takes the earliest. So expiry shows in a table that starts later
//! than the range does, or in a first key that has no rows left.

use pgrx::pg_sys;

use super::mend;
use crate::error::{Result, SqlError};
use crate::pg::datum::output::OutputFunction;
use crate::pg::datum::{ColumnType, Tuple};
use crate::pg::ffi::string;
use crate::pg::server::{Statement, Tuplestore};
use crate::pg::tree::Expr;
use crate::pg::{Value, ValueType};
use crate::rollup::errors::not_ready;
use crate::rollup::merge::MergePass;
use crate::rollup::source::scan::{self, Tables};

/// `contains` makes the condition that a first key is in the range. With no keys, it is not called.
pub fn check<'a>(pass: &MergePass<'_, 'a>, contains: impl Fn(Expr<'a>) -> Expr<'a>) -> Result<()> {
    mend::check_sees_each_file(pass)?;
    let (rollup, definition, rows) = (pass.rollup, pass.definition, pass.group_rows());
    let first_key = definition.query.keys.first().copied();
    let key_type = definition.shape.keys.first().copied().unwrap_or(ColumnType::plain(pg_sys::INT4OID));
    let boolean = ColumnType::plain(pg_sys::BOOLOID);
    // Each row has a first key, the earliest event of a part, whether that was imported, and the table's earliest event.
    // The third is NULL in a row that stands for rows of the table.
    let mut both = Tuplestore::spilling(&[key_type, rows.span_type(), boolean, rows.span_type()]);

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
            if first_key.is_some() || row.number(0) > 0 {
                both.push([first_key.and(row.get(0))]);
            }
            Ok(())
        })
    })?;

    let mut earliest = None;
    if let Some(span) = definition.span {
        // A key that is no column may fail for a row that the query leaves out.
        let conditions = counted().filter(|_| span.column.column_number().is_none()).map(bind);
        let least =
            scan::source_rows(rollup, definition, Tables::All).restrict(conditions).select([bind(span.ends[0])]);
        scan::run_query(rollup, || {
            least.run(|row| {
                earliest = row.get(0).map(|value| value.copy_to(definition.memory));
                Ok(())
            })
        })?;
    }
    if earliest.is_some() {
        both.push([None, None, None, earliest]);
    }

    let verdict = judge(pass, &both, ValueType { oid: key_type.oid, collation: key_type.collation });
    both.close();
    verdict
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
    let sql = "SELECT c1, bool_and(c3 IS NOT NULL) OR bool_or(c3) OR min(c2) < (SELECT min(c4) FROM input)
               FROM input WHERE c4 IS NULL GROUP BY c1 ORDER BY c1";
    let mut keys = Keys::default();
    let print = |value: Value<'_>| OutputFunction::of(key_type).with_text(value, string::decode);
    Statement::over(pass.definition.memory, both.types(), sql).run_over(both, |row: Tuple<'_>| {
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
