//! A rollup's triggers, which also describe it.
//!
//! They name its relations with `regclass` constants in their `WHEN`, which follow a rename, block a `DROP` and
//! survive a dump.

use std::ffi::CStr;

use pgrx::pg_sys::Oid;

use crate::pg::catalog;
use crate::pg::catalog::names::{self, NewName};
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::trigger::Trigger;
use crate::pg::server::{role, utility};
use crate::rollup::parts::{Format, Shape};
use crate::rollup::query::{HistoryAfter, Spanning};
use crate::rollup::sql::list;

/// The function of the trigger on the parts that keeps SQL from writing them. Its arguments describe the rollup.
pub(super) const GUARD: &str = "hll_rollup_guard";
/// The function of the trigger on the parts that writes a statement's parts.
const FLUSH: &str = "hll_rollup_flush";
/// The function of the triggers on the source.
pub(super) const ROW: &str = "hll_rollup_row";
/// The function of the trigger on the view.
const WRITE: &str = "hll_rollup_write";

/// What a rollup does when rows leave its table. The module `retention` has all that follows from it.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// It follows every change.
    Live,
    /// It keeps what was inserted.
    History,
    /// Each group follows every change until it is old enough, and keeps what was inserted from then on.
    Ageing,
}

impl Mode {
    /// The second argument of the guard.
    fn word(self) -> &'static str {
        match self {
            Self::Live => "live",
            Self::History => "history",
            Self::Ageing => "ageing",
        }
    }

    pub fn spanning(self) -> Spanning {
        if self == Self::Ageing { Spanning::Time } else { Spanning::AnyColumn }
    }

    /// Whether a rollup of this format stays when the view of its query is dropped.
    pub fn outlasts_its_query(self, format: Format) -> bool {
        self != Self::Live && format != Format::First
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

/// The trigger whose `WHEN` names the view of the query first. A guard that would go with that view leaves it to another.
pub fn link_to_query(parts: &Relation) -> Option<Trigger> {
    let guard = guard(parts)?;
    if guard.relations.len() > 1 {
        return Some(guard);
    }
    with_function(parts, GUARD).find(|trigger| trigger.arguments.is_empty() && !trigger.relations.is_empty())
}

/// Whether these are the parts of a rollup whose query has been dropped, or whose link a restore has yet to make.
///
/// Under `RowExclusive`, no trigger is made on them before the transaction ends.
pub fn is_orphan(parts: Oid, lock: LockMode) -> bool {
    let parts = Relation::open(parts, lock);
    parts.is_some_and(|parts| guard(&parts).is_some() && link_to_query(&parts).is_none())
}

pub fn on_view(view: &Relation) -> Vec<Trigger> {
    with_function(view, WRITE).collect()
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

/// The parts of each rollup that a table has a row trigger for.
pub fn fed_parts(table: &Relation) -> Vec<Oid> {
    with_function(table, ROW)
        .filter(|trigger| trigger.follows_each_row)
        .filter_map(|trigger| trigger.relations.first().copied())
        .collect()
}

/// What a guard says.
pub(super) struct Description<'t> {
    pub view: Oid,
    pub format: Format,
    pub mode: Mode,
    pub history_after: Option<HistoryAfter>,
    /// The name and then the value of each pinned setting.
    pub settings: &'t [String],
}

/// That of the rollup with these parts, unless its guard is damaged.
pub fn mode(parts: &Relation) -> Option<Mode> {
    Some(describe(&guard(parts)?)?.mode)
}

/// The same for its view.
pub fn view(parts: &Relation) -> Option<Oid> {
    Some(describe(&guard(parts)?)?.view)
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
    let (&[view] | &[_, view]) = guard.relations.as_slice() else { return None };
    let [_, word, rest @ ..] = guard.arguments.as_slice() else { return None };
    let mode = [Mode::Live, Mode::History, Mode::Ageing].into_iter().find(|mode| mode.word() == word)?;
    let (interval, settings) = rest.split_at_checked(usize::from(mode == Mode::Ageing))?;
    let history_after = interval.first().cloned().map(HistoryAfter);
    let format = [Format::First, Format::Second].into_iter().find(|&known| format(guard) == Some(known as u32))?;
    Some(Description { view, format, mode, history_after, settings })
}

/// Where the row trigger of a new rollup goes.
pub struct Target {
    /// The source's quoted name.
    table: String,
    table_owner: Oid,
    /// The trigger's name.
    row_trigger: String,
    truncate_trigger: String,
}

impl Target {
    pub fn of(source: &Relation, rollup: &NewName) -> Self {
        Self {
            table: source.name(),
            table_owner: source.owner(),
            row_trigger: free_name(source, c"hll_rollup", rollup),
            truncate_trigger: free_name(source, c"hll_truncate", rollup),
        }
    }
}

/// The triggers of a new rollup. Its relations are given by their quoted names.
pub struct NewTriggers<'t> {
    pub view: &'t str,
    pub query: &'t str,
    pub parts: &'t str,
    pub shape: &'t Shape,
    pub mode: Mode,
    pub history_after: Option<&'t HistoryAfter>,
    pub settings: &'t [String],
}

impl NewTriggers<'_> {
    /// Makes those on the parts and on the view, but for the flush trigger. Neither may be open.
    pub fn create_guards(&self) {
        let Self { view, parts, shape, .. } = *self;
        let (schema, columns) = (&shape.schema, shape.column_list());
        let format = (shape.format as u32).to_string();
        let arguments = [&format, self.mode.word()]
            .into_iter()
            .chain(self.history_after.map(|interval| interval.0.as_str()))
            .chain(self.settings.iter().map(String::as_str));
        let arguments = list(arguments.map(names::literal));
        let (of_query, of_view) = (names::regclass(self.query), names::regclass(self.view));
        let outlasts_its_query = self.mode.outlasts_its_query(shape.format);
        let names_views =
            if outlasts_its_query { format!("{of_view} IS NOT NULL") } else { format!("{of_query} <> {of_view}") };
        // The guard's `WHEN` is always true. By naming each column, it keeps any from being dropped.
        // With `ALWAYS`, a trigger fires on a subscriber too.
        utility::execute(&format!(
            "CREATE TRIGGER {GUARD} BEFORE INSERT OR UPDATE OF {columns} OR DELETE ON {parts} FOR EACH ROW
                 WHEN ({names_views}) EXECUTE FUNCTION {schema}.{GUARD}({arguments});
             ALTER TABLE {parts} ENABLE ALWAYS TRIGGER {GUARD}"
        ));
        if shape.format != Format::First {
            utility::execute(&format!(
                "CREATE TRIGGER {GUARD}_truncate AFTER TRUNCATE ON {parts} EXECUTE FUNCTION {schema}.{GUARD}();
                 ALTER TABLE {parts} ENABLE ALWAYS TRIGGER {GUARD}_truncate;
                 CREATE TRIGGER {WRITE} INSTEAD OF INSERT OR UPDATE OR DELETE ON {view} FOR EACH ROW
                     EXECUTE FUNCTION {schema}.{WRITE}()"
            ));
            // Row security comes to the parts when it comes to the source. The view must still find its token then.
            utility::execute(&format!(
                "CREATE POLICY hll_rollup_token ON {parts} FOR SELECT USING ({})",
                shape.is_control_row()
            ));
        }
        // This one never fires. A `DROP … CASCADE` of the query's table takes it along, and nothing else of the rollup.
        if outlasts_its_query {
            utility::execute(&format!(
                "CREATE TRIGGER hll_rollup_query AFTER TRUNCATE ON {parts}
                     WHEN ({of_query} IS NULL) EXECUTE FUNCTION {schema}.{GUARD}();
                 ALTER TABLE {parts} ENABLE ALWAYS TRIGGER hll_rollup_query"
            ));
        }
    }

    /// Makes them all. Neither table may be open.
    pub fn create(&self, Target { table, table_owner, row_trigger, truncate_trigger }: &Target) {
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
        let mut on_source = vec![row_trigger];
        if self.mode == Mode::Ageing {
            // Its `WHEN` is always true, and names the parts.
            utility::execute(&format!(
                "CREATE TRIGGER {truncate_trigger} BEFORE TRUNCATE ON {table}
                     WHEN ({of_parts} <> {of_view}) EXECUTE FUNCTION {schema}.{ROW}()"
            ));
            on_source.push(truncate_trigger);
        }
        // Whoever may put a trigger on a table may have a rollup of it, but only the owner may say when it fires.
        role::act_as(*table_owner, &role::Settings::default(), || {
            for trigger in on_source {
                utility::execute(&format!("ALTER TABLE {table} ENABLE ALWAYS TRIGGER {trigger}"));
            }
        });
    }
}

/// A name that no trigger of the source or its partitions has, quoted.
///
/// It follows from the rollup's, so that `pg_restore --clean` finds the trigger in any database that has the rollup.
fn free_name(source: &Relation, prefix: &CStr, rollup: &NewName) -> String {
    let tables = source.all_inheritors(LockMode::AccessShare).into_iter();
    let tables = tables.filter_map(|table| Relation::open(table, LockMode::AccessShare));
    let taken: Vec<_> = tables.flat_map(|table| table.triggers()).map(|trigger| trigger.name).collect();
    let suffixes = std::iter::once(String::new()).chain((1..).map(|number: u32| number.to_string()));
    let mut names = suffixes.map(|suffix| rollup.between(prefix, &suffix));
    names::quoted(&names.find(|name| !taken.contains(name)).expect("one is free"))
}
