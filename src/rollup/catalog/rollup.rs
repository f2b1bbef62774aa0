//! One rollup, open.

use std::ffi::CStr;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use super::search;
use super::triggers::{self, Description, Mode};
use crate::error::{Result, SqlError, SqlState};
use crate::grouped::Sharing;
use crate::pg::MemoryContext;
use crate::pg::catalog::cache::{self, Cache};
use crate::pg::catalog::{self, names};
use crate::pg::ffi::context::ErrorContext;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{self, LockMode, Relation};
use crate::pg::server::trigger::Trigger;
use crate::pg::server::{role, transaction};
use crate::rollup::errors::not_ready;
use crate::rollup::parts::{self, Cutoff, Format, Shape};
use crate::rollup::query::admit::{self, Source};
use crate::rollup::query::meaning::Meaning;
use crate::rollup::query::pinned::PinnedSettings;
use crate::rollup::query::{Definition, HistoryAfter};

thread_local! {
    /// By the OID of the parts.
    static MEANINGS: Cache<Meaning> = const { Cache::new() };
}

pub struct Rollup {
    pub parts: Relation,
    /// The view that users read.
    pub view: Oid,
    /// The view that holds the query.
    pub query: Relation,
    pub source: Source,
    pub guard: Trigger,
    /// The trigger that names the view of the query, which may be the guard. Nothing is counted while there is none.
    pub link: Oid,
    pub format: Format,
    pub mode: Mode,
    pub history_after: Option<HistoryAfter>,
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
        let link = triggers::link_to_query(&parts).ok_or_else(|| orphaned(description.view))?;
        let query = Relation::open(link.relations[0], LockMode::AccessShare).ok_or_else(|| damaged(&parts))?;
        let settings = PinnedSettings::new(description.settings).ok_or_else(|| damaged(&parts))?;
        if !parts.is_heap() || !parts::has_columns_of_notes(&parts) || query.relkind() != pg_sys::RELKIND_VIEW {
            return Err(damaged(&parts));
        }
        // The query runs as the owner of the parts.
        if query.owner() != parts.owner() {
            let message = format!("{} and {} of a rollup have different owners", query.name(), parts.name());
            return Err(not_ready(
                message,
                "Give both, and the rollup's view, to one role that may read its table, with ALTER TABLE … OWNER TO.",
            ));
        }
        let source = scoped(|memory| admit::source(&query.query(memory).expect("it is a view")))?;
        let schema = names::schema(catalog::read_function(guard.function, |row| row.pronamespace));
        let Description { view, format, mode, history_after, .. } = description;
        Ok(Some(Self {
            parts,
            view,
            query,
            source,
            guard,
            link: link.oid,
            format,
            mode,
            history_after,
            settings,
            schema,
        }))
    }

    /// Takes a reader's locks on a rollup's own relations, if that needs no waiting.
    pub fn try_lock(parts: Oid) -> bool {
        let try_lock = |relation| relation::try_lock(relation, LockMode::AccessShare);
        let others = |parts: Relation| {
            parts.indexes().into_iter().chain(triggers::link_to_query(&parts).map(|link| link.relations[0]))
        };
        try_lock(parts) && Relation::open(parts, LockMode::NoLock).into_iter().flat_map(others).all(try_lock)
    }

    /// The same as [`Self::open`], where there must be one.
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

    pub fn can_be_upgraded(&self) -> bool {
        self.format == Format::First && search::newest_format() != Format::First
    }

    /// That of this moment, if its groups age.
    pub fn cutoff(&self) -> Option<Cutoff> {
        Some(self.history_after.as_ref()?.cutoff(&self.settings.for_own_sql))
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
        self.definition_in(memory, self.format)
    }

    /// Its definition as it is, or as it would be in a later format.
    pub fn definition_in<'a>(&self, memory: MemoryContext<'a>, format: Format) -> Result<Definition<'a>> {
        let select = self.query.query(memory).expect("it is a view");
        let width = catalog::column_count(self.view);
        let define = |format, sharing| {
            Definition::new(memory, &select, width, &self.schema, format, sharing, self.mode.spanning())
        };
        // The one with more columns comes first.
        for sharing in [Sharing::Apart, Sharing::Shared] {
            let definition = define(self.format, sharing)?;
            if definition.shape.fits(&self.parts) {
                return if format == self.format { Ok(definition) } else { define(format, sharing) };
            }
        }
        Err(damaged(&self.parts))
    }

    /// What its query means now. Whatever the active snapshot sees was written under this or an earlier meaning.
    pub fn meaning(&self) -> Result<Rc<Meaning>> {
        cache::catch_up();
        let find = || {
            let meaning = self.as_owner(|memory| Ok(Meaning::of(&self.definition(memory)?, &self.settings)))?;
            let depends_on = [[self.parts.oid(), self.query.oid()].as_slice(), &meaning.row_types].concat();
            Ok((meaning, depends_on))
        };
        MEANINGS.with(|meanings| meanings.get(self.parts.oid(), find))
    }

    /// The name and then the value of each pinned setting.
    pub fn kept_settings(&self) -> &[String] {
        triggers::describe(&self.guard).expect("it was opened").settings
    }

    /// Raises an error unless the parts have this shape.
    pub fn check_shape(&self, shape: &Shape) -> Result<()> {
        if shape.fits(&self.parts) { Ok(()) } else { Err(damaged(&self.parts)) }
    }
}

fn orphaned(view: Oid) -> SqlError {
    let name = names::relation(view).unwrap_or_default();
    let hint = format!(
        "Call hll_create_rollup() with its name, a query and or_replace => true to take it up again, \
         or hll_drop_rollup({}, keep_table => true) to keep its rows in an ordinary table.",
        names::literal(&name),
    );
    not_ready(format!("rollup {name} no longer follows a table"), hint)
        .detail("Its table, or a column or a function of its query, was dropped. Its history is kept.")
}

pub(super) fn damaged(parts: &Relation) -> SqlError {
    not_ready(
        format!("the rollup that is stored in {} is damaged", parts.name()),
        "Undo that change. The rollup's counts are still in that table, and a dump of the schema has the rest.",
    )
    .detail("Its table of parts, the view of its query or the trigger that describes it was changed or dropped.")
}

fn too_new(parts: &Relation, format: u32) -> SqlError {
    let message = format!("the rollup that is stored in {} has format {format}, which is too new", parts.name());
    SqlError::unsupported(message).hint("Install the release of hll that made it, or a later one.")
}
