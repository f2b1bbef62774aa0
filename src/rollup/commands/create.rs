//! `hll_create_rollup`.

use pgrx::pg_sys::{self, Oid};

use super::refresh;
use crate::error::{Result, SqlError, SqlState};
use crate::grouped::Sharing;
use crate::pg::MemoryContext;
use crate::pg::catalog::names::NewName;
use crate::pg::ffi::guard;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{self, LockMode, Relation};
use crate::pg::server::{Statement, policy, utility};
use crate::pg::tree::Expr;
use crate::rollup::catalog::triggers::{self, NewTriggers};
use crate::rollup::catalog::{Mode, Rollup, search, security, ties, view};
use crate::rollup::errors::refusal;
use crate::rollup::merge::failures;
use crate::rollup::parts::{Format, Kind, Note};
use crate::rollup::query::{Definition, HistoryAfter, admit, pinned};
use crate::rollup::retention::{self, Mending};
use crate::rollup::source::scan::{self, Tables};
use crate::rollup::upkeep::{merging, rearm};

/// The rollup that a call asks for.
pub struct Request {
    pub name: NewName,
    pub query: String,
    pub mode: Mode,
    pub history_after: Option<HistoryAfter>,
}

/// A query that a rollup can follow.
pub struct Admitted<'a> {
    pub source: Relation,
    /// Whether the query says `ONLY`.
    pub is_only: bool,
    pub definition: Definition<'a>,
    /// The name and then the value of each setting that it keeps.
    pub settings: Vec<String>,
}

/// How the rollup's view comes to be, and its `WITH` clause.
pub enum ViewCommand {
    Create { options: String },
    Replace { options: String },
}

/// Makes a rollup that is not populated yet.
pub fn create(request: &Request) -> Result<Rollup> {
    let view = &request.name;
    if view.find() != pg_sys::InvalidOid {
        return Err(SqlError::new(SqlState::ERRCODE_DUPLICATE_TABLE, format!("relation {view} already exists")));
    }
    let view_command = ViewCommand::Create { options: String::new() };
    start(scoped(|memory| create_objects(request, admit_query(memory, request)?, view_command))?)
}

/// Opens the rollup that has just been given these parts, and notes that it is not populated.
pub fn start(parts: Oid) -> Result<Rollup> {
    failures::forget(parts);
    let (rollup, _) = rearm::rearm(Rollup::expect(parts, LockMode::RowExclusive)?)?;
    if rollup.format != Format::First {
        security::check(&rollup)?;
    }
    merging::run(&rollup, |pass| {
        // This reads no row, but fails for an owner who may not read the table.
        let never = Expr::any_of(pass.definition.memory, []);
        let no_rows = scan::source_rows(&rollup, pass.definition, Tables::All).restrict([never]);
        scan::run_query(&rollup, || no_rows.run(|_| Ok(())))?;
        pass.writer.append_note(Note::new(Kind::Unpopulated, 0));
        Ok(())
    })?;
    tell_of_publication(&rollup)?;
    Ok(rollup)
}

/// No table can be left out of such a publication, and PostgreSQL refuses a subscriber that lacks one.
fn tell_of_publication(rollup: &Rollup) -> Result<()> {
    if rollup.as_owner(|memory| Statement::parse(memory, "SELECT FROM pg_publication WHERE puballtables").has_rows())? {
        let message = format!("table {} is part of each publication FOR ALL TABLES", rollup.parts.name());
        let hint = "Before you create or refresh a subscription to one, create the same rollup on the subscriber.";
        guard::notify(SqlError::notice(message).hint(hint));
    }
    Ok(())
}

pub fn populate(rollup: &Rollup) -> Result<()> {
    refresh::all(rollup, Mending::FromTable)?;
    analyze(rollup);
    Ok(())
}

pub fn analyze(rollup: &Rollup) {
    pinned::neutral().apply(|| utility::execute(&format!("ANALYZE {}", rollup.parts.name())));
}

/// After a merge that may have filled it, as the first does of one that was not populated.
pub fn analyze_if_doubled(rollup: &Rollup) {
    if rollup.parts.has_outgrown_its_statistics()
        && relation::try_lock(rollup.parts.oid(), LockMode::ShareUpdateExclusive)
    {
        analyze(rollup);
    }
}

pub fn admit_query<'a>(memory: MemoryContext<'a>, request: &Request) -> Result<Admitted<'a>> {
    let mode = request.mode;
    if request.name.is_temporary() {
        return Err(refusal("a temporary schema", "Give the rollup an ordinary schema."));
    }
    let Some(select) = Statement::of_user(memory, &request.query) else {
        return Err(refusal("anything but one SELECT", "Give one SELECT with a GROUP BY."));
    };
    let admit::Source { oid, is_only } = admit::source(&select)?;
    let source = Relation::open(oid, LockMode::AccessShare).expect("the parser locked it");
    pinned::neutral().apply(|| admit::table(&source, is_only))?;
    admit::new_table(&source)?;
    if triggers::guard(&source).is_some() {
        return Err(admit::refusal_of(&source, "the parts of a rollup", "Roll up that rollup's table."));
    }

    let schema = pinned::neutral().apply(search::extension_schema)?;
    let format = search::newest_format();
    let sharing = if format == Format::First && !cfg!(feature = "pg13") { Sharing::Apart } else { Sharing::Shared };
    let definition = Definition::new(memory, &select, usize::MAX, &schema, format, sharing, mode.spanning())?;
    if definition.column_numbers().any(|number| source.is_virtual(number)) {
        return Err(refusal("a virtual generated column", "Write its expression, or make the column STORED."));
    }
    let settings = pinned::current(definition.dependence()?);
    // This comes last, since it may have to wait for a partition.
    retention::of_mode(mode, format).admit(&source, &source.all_inheritors(LockMode::AccessShare))?;
    Ok(Admitted { source, is_only, definition, settings })
}

/// Makes the view of the query, the table of parts, the rollup's view and the triggers. Gives the parts.
pub fn create_objects(request: &Request, admitted: Admitted<'_>, view_command: ViewCommand) -> Result<Oid> {
    let &Request { ref name, ref query, mode, ref history_after } = request;
    let Admitted { source, definition, settings, .. } = admitted;
    let (query_view, parts_table) = (name.beside(c"hll_query"), name.beside(c"hll_parts"));
    let (view_name, query_name, parts_name) = (name.to_string(), query_view.to_string(), parts_table.to_string());
    let shape = &definition.shape;
    check_sees_all_rows(&source, shape.format)?;

    // This alone is the user's text, and is read under the user's settings.
    utility::execute(&format!("CREATE VIEW {query_name} AS {query}"));
    pinned::neutral().apply(|| {
        utility::execute(&shape.create_table(&parts_name));
        let parts = Relation::open(parts_table.find(), LockMode::RowExclusive).expect("it was just made");
        let view = view::of(&definition, mode, &parts, &source, &query_name)?;
        let view_query = retention::of_mode(mode, shape.format).view_query(&view);
        let triggers = NewTriggers {
            view: &view_name,
            query: &query_name,
            parts: &parts_name,
            shape,
            mode,
            history_after: history_after.as_ref(),
            settings: &settings,
        };
        let (parts_oid, target) = (parts.oid(), triggers::Target::of(&source, name));

        // A table cannot be altered while it is open, by us or by an event trigger.
        drop((parts, source));
        utility::execute(&match view_command {
            ViewCommand::Create { options } => format!("CREATE VIEW {view_name} {options} AS {view_query}"),
            ViewCommand::Replace { options } => format!("CREATE OR REPLACE VIEW {view_name} {options} AS {view_query}"),
        });
        triggers.create(&target);
        // History outlives its table.
        if !retention::of_mode(mode, shape.format).has_history() {
            ties::tie_parts_to_query(parts_oid, query_view.find());
        }
        Ok(parts_oid)
    })
}

fn check_sees_all_rows(source: &Relation, format: Format) -> Result<()> {
    if source.has_row_security() && format == Format::First {
        return Err(admit::refusal_of(source, "a table under row security", "Run ALTER EXTENSION hll UPDATE."));
    }
    if policy::restricts(source.oid()) {
        let message = format!("row security hides rows of {} from the role that would own its rollup", source.name());
        return Err(SqlError::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
            .hint("Create the rollup as a role that the policies do not bind. Under FORCE, that takes BYPASSRLS."));
    }
    Ok(())
}
