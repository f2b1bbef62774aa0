//! A rollup's triggers, which also describe it.
//!
//! They name its relations with `regclass` constants in their `WHEN`, which follow a rename, block a `DROP` and
//! survive a dump.

use pgrx::pg_sys::Oid;

use crate::pg::catalog;
use crate::pg::catalog::names::{self, NewName};
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::trigger::Trigger;
use crate::pg::server::{role, utility};
use crate::rollup::parts::{Format, Shape};
use crate::rollup::sql::list;

/// The function of the trigger on the parts that keeps SQL from writing them. Its arguments describe the rollup.
pub(super) const GUARD: &str = "hll_rollup_guard";
/// The function of the trigger on the parts that writes a statement's parts.
const FLUSH: &str = "hll_rollup_flush";
/// The function of the trigger on the source.
pub(super) const ROW: &str = "hll_rollup_row";

/// What a rollup does when rows leave its table. The module `retention` has all that follows from it.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// It follows every change.
    Live,
    /// It keeps what was inserted.
    History,
}

impl Mode {
    /// The second argument of the guard.
    fn word(self) -> &'static str {
        match self {
            Self::Live => "live",
            Self::History => "history",
        }
    }
}

fn with_function(table: &Relation, symbol: &str) -> impl Iterator<Item = Trigger> {
    let triggers = table.triggers().into_iter();
    triggers.filter(move |trigger| catalog::library_symbol(trigger.function).as_deref() == Some(symbol))
}

/// The guard, if this is the table of a rollup's parts.
pub fn guard(table: &Relation) -> Option<Trigger> {
    with_function(table, GUARD).find(|trigger| !trigger.arguments.is_empty())
}

/// Those of ours on the table of a rollup's parts.
pub fn on_parts(parts: &Relation) -> Vec<Trigger> {
    with_function(parts, GUARD).chain(with_function(parts, FLUSH)).collect()
}

pub fn flush(parts: &Relation) -> Option<Trigger> {
    with_function(parts, FLUSH).next()
}

/// The trigger on this table that feeds the rollup with these parts.
pub fn feeding(table: &Relation, parts: Oid) -> Option<Trigger> {
    with_function(table, ROW).find(|trigger| trigger.follows_each_row && trigger.relations.first() == Some(&parts))
}

/// What a guard says.
pub(super) struct Description<'t> {
    /// The view that holds the query.
    pub query: Oid,
    pub view: Oid,
    pub format: Format,
    pub mode: Mode,
    /// The name and then the value of each pinned setting.
    pub settings: &'t [String],
}

/// It is the first argument.
fn format(guard: &Trigger) -> Option<u32> {
    guard.arguments.first()?.parse().ok()
}

/// The guard's format, if a later release wrote it.
pub(super) fn newer_format(guard: &Trigger) -> Option<u32> {
    format(guard).filter(|&format| format > Format::Second as u32)
}

/// `None` for a guard that was changed.
pub(super) fn describe(guard: &Trigger) -> Option<Description<'_>> {
    let &[query, view] = guard.relations.as_slice() else { return None };
    let [_, mode, settings @ ..] = guard.arguments.as_slice() else { return None };
    let mode = if mode == Mode::History.word() { Mode::History } else { Mode::Live };
    let format = [Format::First, Format::Second].into_iter().find(|&known| format(guard) == Some(known as u32))?;
    Some(Description { query, view, format, mode, settings })
}

/// Where the row trigger of a new rollup goes.
pub struct Target {
    /// The source's quoted name.
    table: String,
    table_owner: Oid,
    /// The trigger's name.
    row_trigger: String,
}

impl Target {
    pub fn of(source: &Relation, rollup: &NewName) -> Self {
        Self { table: source.name(), table_owner: source.owner(), row_trigger: free_name(source, rollup) }
    }
}

/// The triggers of a new rollup. Its relations are given by their quoted names.
pub struct NewTriggers<'t> {
    pub view: &'t str,
    pub query: &'t str,
    pub parts: &'t str,
    pub shape: &'t Shape,
    pub mode: Mode,
    pub settings: &'t [String],
}

impl NewTriggers<'_> {
    /// Makes the guard, and the trigger that refuses a `TRUNCATE` which would lose history. The parts must not be open.
    pub fn create_guards(&self) {
        let Self { parts, shape, .. } = *self;
        let (schema, columns) = (&shape.schema, shape.column_list());
        let format = (shape.format as u32).to_string();
        let arguments = [&format, self.mode.word()].into_iter().chain(self.settings.iter().map(String::as_str));
        let arguments = list(arguments.map(names::literal));
        let (of_query, of_view) = (names::regclass(self.query), names::regclass(self.view));
        // The guard's `WHEN` is always true. By naming each column, it keeps any from being dropped.
        // With `ALWAYS`, a trigger fires on a subscriber too.
        utility::execute(&format!(
            "CREATE TRIGGER {GUARD} BEFORE INSERT OR UPDATE OF {columns} OR DELETE ON {parts} FOR EACH ROW
                 WHEN ({of_query} <> {of_view}) EXECUTE FUNCTION {schema}.{GUARD}({arguments});
             ALTER TABLE {parts} ENABLE ALWAYS TRIGGER {GUARD}"
        ));
        if shape.format != Format::First {
            utility::execute(&format!(
                "CREATE TRIGGER {GUARD}_truncate AFTER TRUNCATE ON {parts} EXECUTE FUNCTION {schema}.{GUARD}();
                 ALTER TABLE {parts} ENABLE ALWAYS TRIGGER {GUARD}_truncate"
            ));
        }
    }

    /// Makes them all. Neither table may be open.
    pub fn create(&self, Target { table, table_owner, row_trigger }: &Target) {
        let (parts, schema) = (self.parts, &self.shape.schema);
        let (of_view, of_parts) = (names::regclass(self.view), names::regclass(parts));
        self.create_guards();
        // No SQL inserts parts. The row trigger queues this one, to have it fire at the end of the statement.
        utility::execute(&format!(
            "CREATE TRIGGER {FLUSH} AFTER INSERT ON {parts} EXECUTE FUNCTION {schema}.{FLUSH}();
             ALTER TABLE {parts} ENABLE ALWAYS TRIGGER {FLUSH}"
        ));
        // Its `WHEN` is always true too, and counts the rows whose trigger is still to fire.
        utility::execute(&format!(
            "CREATE TRIGGER {row_trigger} AFTER INSERT OR UPDATE OR DELETE ON {table} FOR EACH ROW
                 WHEN ({schema}.hll_rollup_expects({of_parts}, {of_view})) EXECUTE FUNCTION {schema}.{ROW}()"
        ));
        // Whoever may put a trigger on a table may have a rollup of it, but only the owner may say when it fires.
        role::act_as(*table_owner, &role::Settings::default(), || {
            utility::execute(&format!("ALTER TABLE {table} ENABLE ALWAYS TRIGGER {row_trigger}"));
        });
    }
}

/// A name that no trigger of the source or its partitions has, quoted.
///
/// It follows from the rollup's, so that `pg_restore --clean` finds the trigger in any database that has the rollup.
fn free_name(source: &Relation, rollup: &NewName) -> String {
    let tables = source.all_inheritors(LockMode::AccessShare).into_iter();
    let tables = tables.filter_map(|table| Relation::open(table, LockMode::AccessShare));
    let taken: Vec<_> = tables.flat_map(|table| table.triggers()).map(|trigger| trigger.name).collect();
    let suffixes = std::iter::once(String::new()).chain((1..).map(|number: u32| number.to_string()));
    let mut names = suffixes.map(|suffix| rollup.between(c"hll_rollup", &suffix));
    names::quoted(&names.find(|name| !taken.contains(name)).expect("one is free"))
}
