//! One rollup, open.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use super::search;
use super::triggers::{self, Mode};
use crate::error::{Result, SqlError, SqlState};
use crate::pg::MemoryContext;
use crate::pg::catalog::{self, names};
use crate::pg::ffi::context::ErrorContext;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{role, transaction};
use crate::rollup::errors::not_ready;
use crate::rollup::parts::Shape;
use crate::rollup::query::Definition;
use crate::rollup::query::admit::{self, Source};
use crate::rollup::query::pinned::PinnedSettings;

pub struct Rollup {
    pub parts: Relation,
    /// The view that users read.
    pub view: Oid,
    /// The view that holds the query.
    pub query: Relation,
    pub source: Source,
    pub mode: Mode,
    pub settings: PinnedSettings,
    /// The extension's schema.
    pub schema: String,
}

impl Rollup {
    /// The rollup with these parts, which it locks. `None` if they are none, or the guard was dropped.
    pub fn open(parts: Oid, lock: LockMode) -> Result<Option<Self>> {
        let Some(parts) = Relation::open(parts, lock) else { return Ok(None) };
        let Some(guard) = triggers::guard(&parts) else { return Ok(None) };
        if let Some(format) = triggers::newer_format(&guard) {
            return Err(too_new(&parts, format));
        }
        let description = triggers::describe(&guard).ok_or_else(|| damaged(&parts))?;
        let query = Relation::open(description.query, LockMode::AccessShare).ok_or_else(|| damaged(&parts))?;
        let settings = PinnedSettings::new(description.settings).ok_or_else(|| damaged(&parts))?;
        if !parts.is_heap() || query.relkind() != pg_sys::RELKIND_VIEW {
            return Err(damaged(&parts));
        }
        // The query runs as the owner of the parts.
        if query.owner() != parts.owner() {
            let message = format!("{} and {} of a rollup have different owners", query.name(), parts.name());
            return Err(not_ready(message, "Give both to the same role, with ALTER TABLE … OWNER TO."));
        }
        let source = scoped(|memory| admit::source(&query.query(memory).expect("it is a view")))?;
        let schema = names::schema(catalog::read_function(guard.function, |row| row.pronamespace));
        Ok(Some(Self { parts, view: description.view, query, source, mode: description.mode, settings, schema }))
    }

    /// The same, where there must be one.
    pub fn expect(parts: Oid, lock: LockMode) -> Result<Self> {
        Self::open(parts, lock)?.ok_or_else(|| match Relation::open(parts, LockMode::AccessShare) {
            Some(parts) => damaged(&parts),
            None => SqlError::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, "that is not the table of a rollup's parts"),
        })
    }

    /// The rollup with this view, for a command that only its owner may run.
    pub fn to_change(view: Oid, command: &CStr) -> Result<Self> {
        transaction::check_writable(command);
        Self::expect(search::owned_parts(view)?, LockMode::RowExclusive)
    }

    /// The name of its view.
    pub fn name(&self) -> String {
        names::relation(self.view).unwrap_or_else(|| self.parts.name())
    }

    /// What an error in its query is reported with, so that a user knows where a row has failed.
    pub fn query_context(&self) -> ErrorContext {
        ErrorContext::new(&format!("query of rollup {}", self.name()))
    }

    pub fn open_source(&self) -> Relation {
        Relation::open(self.source.oid, LockMode::AccessShare).expect("the query depends on its table")
    }

    /// Runs `body` as the owner, under the settings for the extension's own SQL, with memory that ends with it.
    pub fn as_owner<T>(&self, body: impl for<'m> FnOnce(MemoryContext<'m>) -> Result<T>) -> Result<T> {
        role::act_as(self.parts.owner(), &self.settings.for_own_sql, || scoped(body))
    }

    pub fn definition<'a>(&self, memory: MemoryContext<'a>) -> Result<Definition<'a>> {
        let definition = Definition::new(memory, &self.query.query(memory).expect("it is a view"), &self.schema)?;
        self.check_shape(&definition.shape)?;
        Ok(definition)
    }

    /// Raises an error unless the parts have this shape.
    pub fn check_shape(&self, shape: &Shape) -> Result<()> {
        if shape.fits(&self.parts) { Ok(()) } else { Err(damaged(&self.parts)) }
    }
}

fn damaged(parts: &Relation) -> SqlError {
    not_ready(
        format!("the rollup that is stored in {} is damaged", parts.name()),
        "Drop that table with CASCADE, and create the rollup again.",
    )
    .detail("Its table of parts, the view of its query or the trigger that describes it was changed or dropped.")
}

fn too_new(parts: &Relation, format: u32) -> SqlError {
    let message = format!("the rollup that is stored in {} has format {format}, which is too new", parts.name());
    SqlError::unsupported(message).hint("Install the release of hll that made it, or a later one.")
}
