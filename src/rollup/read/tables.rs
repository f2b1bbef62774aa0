//! Which of a rollup's tables its parts cover, and the partial rows of one that they do not.

use pgrx::pg_sys::Oid;

use super::access;
use crate::error::Result;
use crate::pg::call::rows::RowSet;
use crate::pg::{Any, Call, CallSite, Value, sql_function};
use crate::rollup::coverage::{TableCoverage, ageing};
use crate::rollup::merge::schedule;
use crate::rollup::parts::Lacking;
use crate::rollup::source::scan::{self, Tables};
use crate::rollup::{parts, retention, upkeep};

sql_function! {
    /// `hll_rollup_tables(parts, token)`: each table with the origin that covers it, or the error that stops the read.
    fn hll_rollup_tables<'a>(call: Call<'a>, parts: Option<Oid>, token: Option<i64>) -> Result<RowSet<'a>> {
        let (rollup, notes) = access::open(parts.unwrap_or_default(), token)?;
        let coverage = rollup.as_owner(|_| {
            upkeep::flush_before_use(rollup.parts.oid())?;
            let unwritten = upkeep::unwritten_rows(rollup.parts.oid());
            retention::coverage(&rollup, &notes, unwritten)
        })?;
        if coverage.wants_merge {
            schedule::ensure_worker(rollup.parts.oid());
        }
        let tables = coverage.tables?;
        let mut rows = RowSet::begin(call)?;
        for TableCoverage { table, origin } in tables {
            rows.push(&[Some(i64::from(table.to_u32()).into()), origin.map(Value::from)]);
        }
        Ok(rows)
    }

    /// `hll_rollup_scan(NULL::parts, token, table)`: what the parts of one table would be. With the table 0, it is
    /// what all parts of a rollup with `history_after` would be.
    fn hll_rollup_scan<'a>(
        site: CallSite<'a, ()>,
        _row: Option<Any>,
        token: Option<i64>,
        table: Option<i64>,
    ) -> Result<RowSet<'a>> {
        let ((), arguments) = site.open(|_| Ok(()))?;
        let rollup = access::open_by_row_type(arguments, token)?;
        let table = table.filter(|&table| table != 0).map(|table| access::listed_table(&rollup, Some(table))).transpose()?;
        let mut rows = RowSet::begin(arguments.call())?;
        rollup.as_owner(|memory| {
            let definition = rollup.definition(memory)?;
            let mut push = |partial: &[Option<Value<'_>>], lacking| rows.push(&parts::as_row(&definition.shape, partial, lacking));
            match table {
                Some(table) => scan::for_each_partial_row(&rollup, &definition, Tables::One(table), None, |partial| {
                    push(partial, Lacking::NOTHING);
                }),
                None => ageing::for_each_partial_row(&rollup, &definition, &retention::leaves(&rollup)?, push),
            }
        })?;
        Ok(rows)
    }
}
