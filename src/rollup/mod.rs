//! Rollups that maintain themselves. docs/architecture.md tells how the pieces keep their promise.
//!
//! A rollup is a view over a table of *parts*. Writers only append to that table, and a merge folds what they wrote.

mod catalog;
mod commands;
mod coverage;
mod merge;
mod parts;
mod query;
mod read;
mod source;
mod upkeep;

use std::ops::Deref;

use pgrx::pg_sys::Oid;

use self::commands::{create, refresh};
use self::coverage::outdated;
use crate::error::{Result, SqlError, SqlState};
use crate::pg::ffi::string;
use crate::pg::{Any, CallSite, sql_function};

/// SQLSTATE 0A000, for a construct that the query or its table must not have.
fn refusal(construct: impl Deref<Target = str>, hint: &str) -> SqlError {
    SqlError::unsupported(format!("a rollup cannot be maintained with {}", &*construct)).hint(hint)
}

/// SQLSTATE 55000, for a rollup that needs something done first.
fn not_ready(message: String, hint: impl ToString) -> SqlError {
    SqlError::new(SqlState::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message).hint(hint)
}

fn required<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| SqlError::new(SqlState::ERRCODE_NULL_VALUE_NOT_ALLOWED, format!("{name} must not be null")))
}

fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

// None is strict: to do nothing for a NULL would pass for an erasure that was made.
sql_function! {
    /// `hll_create_rollup(name, query, keep_history, populate)`.
    fn hll_create_rollup(name: Option<&[u8]>, query: Option<&[u8]>, keep_history: Option<bool>, populate: Option<bool>) -> Result<Oid> {
        let (name, query) = (string::decode(required(name, "name")?), string::decode(required(query, "query")?));
        create::create(&name, &query, required(keep_history, "keep_history")?, required(populate, "populate")?)
    }

    /// `hll_refresh_rollup(rollup [, lowest, highest])`.
    fn hll_refresh_rollup(site: CallSite<'_, ()>, rollup: Option<Oid>, lowest: Option<Any>, highest: Option<Any>) -> Result<()> {
        let ((), arguments) = site.open(|_| Ok(()))?;
        let range = match arguments.arity() {
            1 => None,
            _ => Some([required(lowest, "lowest")?, required(highest, "highest")?].map(|bound| arguments.read(bound))),
        };
        refresh::refresh(&catalog::Rollup::to_change(required(rollup, "rollup")?, c"hll_refresh_rollup()")?, range)
    }

    /// `hll_vacuum_rollup(rollup)`.
    fn hll_vacuum_rollup(rollup: Option<Oid>) -> Result<()> {
        let rollup = catalog::Rollup::to_change(required(rollup, "rollup")?, c"hll_vacuum_rollup()")?;
        outdated::replace_view(&rollup)?;
        merge::thoroughly(&rollup)
    }

    /// `hll_drop_rollup(rollup)`.
    fn hll_drop_rollup(rollup: Option<Oid>) -> Result<()> {
        create::drop(required(rollup, "rollup")?)
    }
}
