//! Which of a rollup's tables its parts cover, and the partial rows of one that they do not.

use pgrx::pg_sys::{self, Oid};

use super::access;
use super::covered::Covered;
use crate::error::Result;
use crate::pg::call::rows::RowSet;
use crate::pg::{Any, Call, CallSite, Value, sql_function};
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::{TableCoverage, ageing};
use crate::rollup::parts::Lacking;
use crate::rollup::query::Definition;
use crate::rollup::source::scan::{self, Tables};
use crate::rollup::{parts, retention};

/// Lends what the parts of one table would be. With no table, it is what all parts of a rollup with `history_after` would be.
pub fn for_each_partial_row(
    rollup: &Rollup,
    definition: &Definition<'_>,
    table: Oid,
    mut each: impl FnMut(&[Option<Value<'_>>], Lacking),
) -> Result<()> {
    match table {
        pg_sys::InvalidOid => ageing::for_each_partial_row(rollup, definition, &retention::leaves(rollup)?, each),
        _ => scan::for_each_partial_row(rollup, definition, Tables::One(table), None, |partial| {
            each(partial, Lacking::NOTHING)
        }),
    }
}

sql_function! {
    /// `hll_rollup_tables(parts, token)`: each table with the origin that covers it, for a view of the first format.
    fn hll_rollup_tables<'a>(call: Call<'a>, parts: Option<Oid>, token: Option<i64>) -> Result<RowSet<'a>> {
        let rollup = access::open(parts.unwrap_or_default(), token)?;
        let covered = Covered::with_all_locked(&rollup)?;
        let mut rows = RowSet::begin(call)?;
        for &TableCoverage { table, origin } in &covered.tables {
            rows.push(&[Some(i64::from(table.to_u32()).into()), origin.map(Value::from)]);
        }
        Ok(rows)
    }

    /// `hll_rollup_scan(NULL::parts, token, table)`: what the parts of one table would be.
    fn hll_rollup_scan<'a>(
        site: CallSite<'a, ()>,
        _row: Option<Any>,
        token: Option<i64>,
        table: Option<i64>,
    ) -> Result<RowSet<'a>> {
        let ((), arguments) = site.open(|_| Ok(()))?;
        let rollup = access::open_by_row_type(arguments, token)?;
        let table = access::listed_table(&rollup, table)?;
        let mut rows = RowSet::begin(arguments.call())?;
        rollup.as_owner(|memory| {
            let definition = rollup.definition(memory)?;
            for_each_partial_row(&rollup, &definition, table, |partial, lacking| {
                rows.push(&parts::as_row(&definition.shape, partial, lacking));
            })
        })?;
        Ok(rows)
    }
}
