//! All in which live groups and history differ, behind one interface.

mod ageing;
pub mod carry;
mod conversion;
pub mod expired;
mod first_history;
mod groups;
mod history;
mod interface;
mod ledger;
mod live;
mod mend;
mod missed;
mod obstacles;
mod pairing;
mod watch;

use pgrx::pg_sys;

pub use self::ageing::empty_live_groups;
pub use self::interface::{Mending, Retention, RowChange, Writers};
pub use self::ledger::{declare_counted, lost_files};
pub use self::watch::Watch;
use crate::error::{Result, SqlError};
use crate::pg::catalog::names;
use crate::pg::server::policy;
use crate::pg::server::relation::{LockMode, Relation};
use crate::rollup::catalog::{Mode, Rollup, triggers};
use crate::rollup::coverage::{self, Coverage, Question, UnwrittenRows, first_format, meaning};
use crate::rollup::errors::not_ready;
use crate::rollup::parts::{Format, Notes};
use crate::rollup::query::admit;
use crate::rollup::source::Leaf;

pub fn of(rollup: &Rollup) -> &'static dyn Retention {
    of_mode(rollup.mode, rollup.format)
}

pub fn of_mode(mode: Mode, format: Format) -> &'static dyn Retention {
    match (mode, format) {
        (Mode::Live, _) => &live::Live,
        (Mode::History, Format::First) => &first_history::FirstHistory,
        (Mode::History, Format::Second) => &history::History,
        (Mode::Ageing, _) => &ageing::Ageing,
    }
}

/// A rollup's tables as they are now, each locked for reading. It fails if the source has become one that is refused.
pub fn leaves(rollup: &Rollup) -> Result<Vec<Leaf>> {
    let source = admitted_source(rollup)?;
    let family = source.with_partitions(LockMode::AccessShare);
    of(rollup).admit(&source, &family).map_err(|refusal| has_changed(rollup, refusal))?;
    let is_chunk = admit::is_chunk(&source);
    let tables = family.into_iter().filter_map(|oid| Relation::open(oid, LockMode::AccessShare));
    let leaves = tables.filter_map(|table| leaf(rollup, &table));
    Ok(leaves.map(|leaf| if is_chunk { Leaf { origin: None, fires_always: false, ..leaf } } else { leaf }).collect())
}

pub fn admitted_source(rollup: &Rollup) -> Result<Relation> {
    let source = rollup.open_source();
    admit::table(&source, rollup.source.is_only).map_err(|refusal| has_changed(rollup, refusal))?;
    if policy::restricts_unless_forced(&source, rollup.parts.owner()) {
        let message =
            format!("row security hides rows of {} from the owner of rollup {}", source.name(), rollup.name());
        let (view, parts, query) = (rollup.name(), rollup.parts.name(), rollup.query.name());
        return Err(not_ready(
            message,
            format!("Give {view}, {parts} and {query} to the table's owner, with ALTER TABLE … OWNER TO."),
        ));
    }
    Ok(source)
}

fn has_changed(rollup: &Rollup, refusal: SqlError) -> SqlError {
    let message = format!("rollup {} can no longer follow its table", rollup.name());
    not_ready(message, "Undo that change to the table. The rollup keeps its counts meanwhile.")
        .detail(refusal.0.message)
}

/// `None` for a table that only has partitions.
pub fn leaf(rollup: &Rollup, table: &Relation) -> Option<Leaf> {
    if table.relkind() == pg_sys::RELKIND_PARTITIONED_TABLE {
        return None;
    }
    let retention = of(rollup);
    let trigger =
        triggers::feeding(table, rollup.parts.oid()).filter(|trigger| trigger.is_enabled && retention.can_watch(table));
    Some(Leaf {
        oid: table.oid(),
        origin: trigger.as_ref().map(|trigger| retention.origin(rollup, table, trigger)),
        fires_always: trigger.is_some_and(|trigger| trigger.fires_always),
        relfilenode: table.relfilenode(),
        is_new: table.has_new_relfilenode(),
    })
}

/// Whether a rollup's parts cover its table under the active snapshot, which saw these notes. It changes nothing.
pub fn coverage(rollup: &Rollup, notes: &Notes, unwritten: UnwrittenRows) -> Result<Coverage> {
    coverage_of(rollup, notes, unwritten, || leaves(rollup))
}

/// The same, for one who has another way to the leaves.
pub fn coverage_of(
    rollup: &Rollup,
    notes: &Notes,
    unwritten: UnwrittenRows,
    leaves: impl FnOnce() -> Result<Vec<Leaf>>,
) -> Result<Coverage> {
    if !notes.is_populated() {
        let hint = format!("Call hll_refresh_rollup({}).", names::literal(&rollup.name()));
        return Ok(Coverage::unreadable(coverage::unpopulated(rollup, hint)));
    }
    if let Some(problem) = first_format::outdated_view(rollup)? {
        return Ok(Coverage::unreadable(problem));
    }
    let (meaning, leaves) = match (rollup.meaning(), leaves()) {
        (Ok(meaning), Ok(leaves)) => (meaning, leaves),
        (Err(problem), _) | (_, Err(problem)) => return Ok(Coverage::unreadable(problem)),
    };
    if let Some(missing) = &meaning.missing_setting {
        return Ok(Coverage::unreadable(meaning::missing_setting(rollup, missing)));
    }
    let is_behind = unwritten.are_in(&leaves);
    of(rollup).coverage(&Question { rollup, leaves: &leaves, notes, meaning: &meaning, is_behind })
}
