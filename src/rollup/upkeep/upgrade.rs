//! Bringing a rollup of the first format to the second, in place. Its relations stay, with their grants and dependents.

use super::merging;
use crate::error::Result;
use crate::pg::MemoryContext;
use crate::pg::catalog::names;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::{dependency, role, utility};
use crate::rollup::catalog::triggers::NewTriggers;
use crate::rollup::catalog::{Rollup, ties, view};
use crate::rollup::coverage::first_format;
use crate::rollup::parts::{Format, Notes};
use crate::rollup::query::pinned;
use crate::rollup::retention;

/// The caller has locked the view, and keeps writers out. `renew_triggers` gives each table a new origin.
///
/// It reads no table, unless a partition has come since the last merge. The next merge does.
pub fn upgrade(rollup: Rollup, renew_triggers: impl FnOnce(&Rollup) -> Result<()>) -> Result<Rollup> {
    let parts = rollup.parts.oid();
    drop(rollup);
    let rollup = Rollup::expect(parts, LockMode::AccessExclusive)?;
    if rollup.format != Format::First {
        return Ok(rollup);
    }
    let has_history = retention::of(&rollup).has_history();
    let find_uncounted = |_: MemoryContext<'_>| {
        first_format::uncounted(&rollup, &retention::leaves(&rollup)?, &Notes::read(&rollup.parts, Notes::STATUS))
    };
    let uncounted =
        if has_history { snapshot::with(Snapshot::Latest, || rollup.as_owner(find_uncounted))? } else { Vec::new() };

    let rollup = alter_parts(rollup)?;
    replace_view(&rollup)?;
    renew_triggers(&rollup)?;
    // A live rollup's parts have no counts of rows, so it is filled again. History that was loaded twice must be mended.
    if has_history && retention::of(&rollup).obstacle_to_merge(&rollup)?.is_none() {
        merging::run(&rollup, |pass| {
            for leaf in pass.leaves.iter().filter(|leaf| !uncounted.contains(&leaf.oid)) {
                retention::declare_counted(pass, leaf);
            }
            Ok(())
        })?;
    }
    Ok(rollup)
}

/// Adds the new columns, and a guard that names them.
fn alter_parts(rollup: Rollup) -> Result<Rollup> {
    let shape = rollup.as_owner(|memory| Ok(rollup.definition_in(memory, Format::Second)?.shape))?;
    let (has_history, query_oid) = (retention::of(&rollup).has_history(), rollup.query.oid());
    let (oid, owner, mode) = (rollup.parts.oid(), rollup.parts.owner(), rollup.mode);
    let (view, query, parts) = (rollup.name(), rollup.query.name(), rollup.parts.name());
    let (guard, settings) = (names::quoted(&rollup.guard.name), rollup.kept_settings().to_vec());
    drop(rollup);
    role::act_as(owner, &pinned::neutral(), || {
        utility::execute(&format!("DROP TRIGGER {guard} ON {parts}; {}", shape.add_columns(&parts)));
        NewTriggers {
            view: &view,
            query: &query,
            parts: &parts,
            shape: &shape,
            mode,
            history_after: None,
            settings: &settings,
        }
        .create_guards();
        dependency::forget(oid);
        if !has_history {
            ties::tie_parts_to_query(oid, query_oid);
        }
    });
    Rollup::expect(oid, LockMode::NoLock)
}

/// Writes the rollup's view anew, with the options and names of columns that it has.
pub fn replace_view(rollup: &Rollup) -> Result<()> {
    Relation::open(rollup.view, LockMode::AccessExclusive).expect("its parts depend on it");
    let query = rollup.as_owner(|memory| {
        let mut definition = rollup.definition(memory)?;
        for (number, result) in (1..).zip(&mut definition.results) {
            result.name = names::column(rollup.view, number);
        }
        pinned::neutral().apply(|| {
            let source = rollup.open_source();
            let view = view::of(&definition, rollup.mode, &rollup.parts, &source, &rollup.query.name())?;
            Ok(retention::of(rollup).view_query(&view))
        })
    })?;
    // Unlike `CREATE OR REPLACE VIEW`, this needs no right to create in the schema.
    let command = format!("CREATE OR REPLACE RULE \"_RETURN\" AS ON SELECT TO {} DO INSTEAD {query}", rollup.name());
    role::act_as(rollup.parts.owner(), &pinned::neutral(), || utility::execute(&command));
    Ok(())
}
