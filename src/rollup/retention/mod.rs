//! All in which live groups and history differ, behind one interface.

mod history;
mod interface;
mod live;

use pgrx::pg_sys;

pub use self::interface::{Effect, Retention, RowChange};
use crate::error::{Result, SqlError};
use crate::pg::catalog::names;
use crate::pg::server::relation::{LockMode, Relation};
use crate::rollup::catalog::{Mode, Rollup, triggers};
use crate::rollup::coverage::{self, Coverage, Question, UnwrittenRows, outdated};
use crate::rollup::errors::not_ready;
use crate::rollup::parts::Notes;
use crate::rollup::query::admit;
use crate::rollup::source::Leaf;

pub fn of(mode: Mode) -> &'static dyn Retention {
    match mode {
        Mode::Live => &live::Live,
        Mode::History => &history::History,
    }
}

/// A rollup's tables as they are now, each locked for reading. It fails if the source has become one that is refused.
pub fn leaves(rollup: &Rollup) -> Result<Vec<Leaf>> {
    let (retention, source) = (of(rollup.mode), rollup.open_source());
    let has_changed = |refusal: SqlError| {
        let message = format!("rollup {} can no longer follow its table", rollup.name());
        not_ready(message, "Undo that change to the table, or drop the rollup with hll_drop_rollup().")
            .detail(refusal.0.message)
    };
    admit::table(&source, rollup.source.is_only).map_err(has_changed)?;
    let family = if source.is_heap() { vec![source.oid()] } else { source.all_inheritors(LockMode::AccessShare) };
    retention.admit(&source, &family).map_err(has_changed)?;

    let mut leaves = Vec::new();
    for table in family.into_iter().filter_map(|oid| Relation::open(oid, LockMode::AccessShare)) {
        if table.relkind() == pg_sys::RELKIND_PARTITIONED_TABLE {
            continue;
        }
        let trigger = triggers::feeding(&table, rollup.parts.oid());
        let watching = trigger.filter(|trigger| trigger.is_enabled && retention.can_watch(&table));
        let origin = watching.map(|trigger| retention.origin(rollup, &table, &trigger));
        leaves.push(Leaf { oid: table.oid(), origin, is_new: table.has_new_relfilenode() });
    }
    Ok(leaves)
}

/// Whether a rollup's parts cover its table under the active snapshot, which saw these notes. It changes nothing.
pub fn coverage(rollup: &Rollup, notes: &Notes, unwritten: UnwrittenRows) -> Result<Coverage> {
    if !notes.is_populated() {
        let hint = format!("Call hll_refresh_rollup({}).", names::literal(&rollup.name()));
        return Ok(Coverage::Unreadable(coverage::unpopulated(rollup, hint)));
    }
    if outdated::is_outdated(rollup)? {
        return Ok(Coverage::Unreadable(outdated::error(rollup)));
    }
    let leaves = match leaves(rollup) {
        Ok(leaves) => leaves,
        Err(problem) => return Ok(Coverage::Unreadable(problem)),
    };
    let is_behind = unwritten.are_in(&leaves);
    of(rollup.mode).coverage(&Question { rollup, leaves: &leaves, notes, is_behind })
}
