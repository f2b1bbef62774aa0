//! The SQL functions that create, replace, refresh, vacuum, write and drop a rollup.

mod create;
mod drop;
mod members;
mod refresh;
mod replace;
mod vacuum;
mod write;

use std::ffi::CStr;

use pgrx::pg_sys::Oid;

use self::create::Request;
use self::refresh::Expired;
use crate::error::{Result, SqlError, SqlState};
use crate::pg::catalog::names::NewName;
use crate::pg::ffi::string;
use crate::pg::server::{progress, transaction, utility};
use crate::pg::{Any, CallSite, sql_function};
use crate::rollup::catalog::{Mode, Rollup, search};
use crate::rollup::parts::{Format, Notes};
use crate::rollup::query::HistoryAfter;
use crate::rollup::retention::Mending;
use crate::rollup::upkeep::rearm;

fn required<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| SqlError::new(SqlState::ERRCODE_NULL_VALUE_NOT_ALLOWED, format!("{name} must not be null")))
}

fn open_to_merge(view: Oid, command: &CStr) -> Result<Rollup> {
    let (rollup, _) = rearm::rearm(Rollup::to_change(view, command)?)?;
    Ok(rollup)
}

fn refreshing(rollup: Option<Oid>, refresh: impl FnOnce(&Rollup) -> Result<()>) -> Result<()> {
    let rollup = open_to_merge(required(rollup, "rollup")?, c"hll_refresh_rollup()")?;
    progress::reporting(format!("refreshing rollup {}", rollup.name()), || refresh(&rollup))?;
    create::analyze_if_doubled(&rollup);
    Ok(())
}

// None is strict: to do nothing for a NULL would pass for an erasure that was made.
sql_function! {
    /// `hll_create_rollup(name, query, keep_history, populate [, history_after, or_replace])`.
    fn hll_create_rollup(
        site: CallSite<'_, ()>,
        name: Option<&[u8]>,
        query: Option<&[u8]>,
        keep_history: Option<bool>,
        populate: Option<bool>,
        history_after: Option<Any>,
        or_replace: Option<bool>,
    ) -> Result<Oid> {
        let ((), arguments) = site.open(|_| Ok(()))?;
        let name = string::decode(required(name, "name")?);
        let query = string::decode(required(query, "query")?);
        let history_after = history_after.map(|interval| HistoryAfter::new(arguments.read(interval))).transpose()?;
        let mode = match (required(keep_history, "keep_history")?, &history_after) {
            (_, Some(_)) => Mode::Ageing,
            (true, None) => Mode::History,
            (false, None) => Mode::Live,
        };
        let populate = required(populate, "populate")?;
        let or_replace = arguments.arity() > 4 && required(or_replace, "or_replace")?;
        transaction::check_writable(c"hll_create_rollup()");

        let request = Request { name: NewName::parse(&name), query, mode, history_after };
        progress::reporting(format!("creating rollup {}", request.name), || {
            let rollup = if or_replace { replace::create_or_replace(&request)? } else { create::create(&request)? };
            if populate && !Notes::current(&rollup.parts, Notes::STATUS).is_populated() {
                create::populate(&rollup)?;
            }
            Ok(rollup.view)
        })
    }

    /// `hll_refresh_rollup(rollup [, lowest, highest [, discard_expired]])`.
    fn hll_refresh_rollup(
        site: CallSite<'_, ()>,
        rollup: Option<Oid>,
        lowest: Option<Any>,
        highest: Option<Any>,
        discard_expired: Option<bool>,
    ) -> Result<()> {
        let ((), arguments) = site.open(|_| Ok(()))?;
        if arguments.arity() == 1 {
            return refreshing(rollup, |rollup| refresh::all(rollup, Mending::FromTable));
        }
        let bounds = match (lowest, highest) {
            (None, None) => None,
            _ => Some([required(lowest, "lowest")?, required(highest, "highest")?].map(|bound| arguments.read(bound))),
        };
        // The catalog of 3.1.0 has no way to insist.
        let discards = match arguments.arity() {
            3 => search::newest_format() == Format::First,
            _ => required(discard_expired, "discard_expired")?,
        };
        refreshing(rollup, |rollup| refresh::range(rollup, bounds, if discards { Expired::Discard } else { Expired::Refuse }))
    }

    /// `hll_refresh_rollup(rollup, keep_counts)`.
    fn hll_refresh_rollup_keeping(rollup: Option<Oid>, keep_counts: Option<bool>) -> Result<()> {
        let mending = if required(keep_counts, "keep_counts")? { Mending::KeepCounts } else { Mending::FromTable };
        refreshing(rollup, |rollup| refresh::all(rollup, mending))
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

    /// `hll_drop_rollup(rollup, keep_table)`.
    fn hll_drop_rollup_keeping(rollup: Option<Oid>, keep_table: Option<bool>) -> Result<()> {
        let view = required(rollup, "rollup")?;
        if required(keep_table, "keep_table")? { drop::leave_table(view) } else { drop::drop(view) }
    }
}
