//! The SQL functions that create, refresh, vacuum and drop a rollup.

mod create;
mod drop;
mod refresh;
mod vacuum;

use std::ffi::CStr;

use pgrx::pg_sys::Oid;

use crate::error::{Result, SqlError, SqlState};
use crate::pg::ffi::string;
use crate::pg::server::utility;
use crate::pg::{Any, CallSite, sql_function};
use crate::rollup::catalog::{Mode, Rollup};
use crate::rollup::retention::Mending;
use crate::rollup::upkeep::rearm;

fn required<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| SqlError::new(SqlState::ERRCODE_NULL_VALUE_NOT_ALLOWED, format!("{name} must not be null")))
}

fn open_to_merge(view: Oid, command: &CStr) -> Result<Rollup> {
    let (rollup, _) = rearm::rearm(Rollup::to_change(view, command)?)?;
    Ok(rollup)
}

// None is strict: to do nothing for a NULL would pass for an erasure that was made.
sql_function! {
    /// `hll_create_rollup(name, query, keep_history, populate)`.
    fn hll_create_rollup(
        name: Option<&[u8]>,
        query: Option<&[u8]>,
        keep_history: Option<bool>,
        populate: Option<bool>,
    ) -> Result<Oid> {
        let name = string::decode(required(name, "name")?);
        let query = string::decode(required(query, "query")?);
        let mode = if required(keep_history, "keep_history")? { Mode::History } else { Mode::Live };
        let populate = required(populate, "populate")?;
        let rollup = create::create(&name, &query, mode)?;
        if populate {
            create::populate(&rollup)?;
        }
        Ok(rollup.view)
    }

    /// `hll_refresh_rollup(rollup [, lowest, highest])`.
    fn hll_refresh_rollup(
        site: CallSite<'_, ()>,
        rollup: Option<Oid>,
        lowest: Option<Any>,
        highest: Option<Any>,
    ) -> Result<()> {
        let ((), arguments) = site.open(|_| Ok(()))?;
        let open = || open_to_merge(required(rollup, "rollup")?, c"hll_refresh_rollup()");
        if arguments.arity() == 1 {
            return refresh::all(&open()?, Mending::FromTable);
        }
        let bounds = [required(lowest, "lowest")?, required(highest, "highest")?].map(|bound| arguments.read(bound));
        refresh::range(&open()?, bounds)
    }

    /// `hll_refresh_rollup(rollup, keep_counts)`.
    fn hll_refresh_rollup_keeping(rollup: Option<Oid>, keep_counts: Option<bool>) -> Result<()> {
        let mending = if required(keep_counts, "keep_counts")? { Mending::KeepCounts } else { Mending::FromTable };
        refresh::all(&open_to_merge(required(rollup, "rollup")?, c"hll_refresh_rollup()")?, mending)
    }

    /// `hll_vacuum_rollup(rollup)`.
    fn hll_vacuum_rollup(rollup: Option<Oid>) -> Result<()> {
        // The script that updates the extension calls it.
        utility::outside_script(|| vacuum::vacuum(&open_to_merge(required(rollup, "rollup")?, c"hll_vacuum_rollup()")?))
    }

    /// `hll_drop_rollup(rollup)`.
    fn hll_drop_rollup(rollup: Option<Oid>) -> Result<()> {
        drop::drop(required(rollup, "rollup")?)
    }
}
