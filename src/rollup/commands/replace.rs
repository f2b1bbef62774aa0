//! `hll_create_rollup` with `or_replace`.
//!
//! The old parts and the old view of the query are set aside, and a new rollup is made beside them. It keeps the view if
//! that can take its columns, and takes over the history. All that is one transaction, so a failure leaves the old one.

use pgrx::pg_sys::{self, Oid};
use sketch::hash::xxh3;

use super::create::{self, Admitted, Request, ViewCommand};
use super::members::Members;
use super::vacuum;
use crate::error::Result;
use crate::pg::catalog::{self, names};
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::succession::{self, Predecessor};
use crate::pg::server::{AdvisoryLock, dependency};
use crate::rollup::catalog::{QueryView, Remains, Rollup, search, triggers};
use crate::rollup::coverage::history;
use crate::rollup::coverage::meaning::Review;
use crate::rollup::parts::{Format, Notes};
use crate::rollup::query::outline::{Lineage, Recipe};
use crate::rollup::query::{Definition, pinned};
use crate::rollup::retention::{self, Watch, carry};
use crate::rollup::upkeep::{self, merging, rearm};

/// Gives the rollup. It is not populated if it was not, or if it is new and has no history to take over.
pub fn create_or_replace(request: &Request) -> Result<Rollup> {
    // That fails if the rollup is being replaced by another.
    if let Ok(Some(rollup)) = unchanged(request) {
        return Ok(rollup);
    }
    name_lock(request).lock();
    catalog::cache::catch_up();
    match (unchanged(request)?, request.name.find()) {
        (Some(rollup), _) => Ok(rollup),
        (None, pg_sys::InvalidOid) => create::create(request),
        (None, view) => replace(view, request),
    }
}

/// Two calls for one name take turns, so that the second finds what the first has left.
fn name_lock(request: &Request) -> AdvisoryLock {
    let hash = xxh3(request.name.to_string().as_bytes());
    AdvisoryLock { relation: Oid::from(hash as u32), purpose: 2 }
}

fn replace(view: Oid, request: &Request) -> Result<Rollup> {
    let old = Members::lock(view)?;
    let owner = old.owner();
    let (watch, query_view) = scoped(|memory| watch_of(&old, &create::admit_query(memory, request)?))?;
    let history = history_of(&old, query_view)?;

    let (parts, predecessor) = scoped(|memory| -> Result<_> {
        let admitted = create::admit_query(memory, request)?;
        let (view_command, predecessor) = pinned::neutral().apply(|| make_room(&old, &admitted.definition))?;
        Ok((create::create_objects(request, admitted, view_command)?, predecessor))
    })?;
    let mut replaced = old.storage();
    pinned::neutral().apply(|| -> Result<_> {
        let new = Members::lock(request.name.find())?;
        succession::set_owner(&[vec![new.view], new.storage()].concat(), owner)?;
        old.storage().into_iter().zip(new.storage()).try_for_each(|(old, new)| succession::copy_grants(old, new))?;
        replaced.extend(predecessor.is_some().then_some(old.view));
        predecessor.map_or(Ok(()), |predecessor| predecessor.hand_over(new.view))
    })?;

    let rollup = create::start(parts)?;
    if let Some(mut history) = history {
        if history.has_stored_outline {
            let lineage = if watch == Watch::OtherTable { Lineage::OtherTable } else { Lineage::SameTable };
            history.doubtful_columns = history.outline.follow_renames(rollup.source.oid, lineage);
        }
        let retention = retention::of(&rollup);
        merging::run(&rollup, |pass| {
            carry::history(pass, &history, &watch, retention.has_history())?;
            retention.adopt(pass)?;
            pass.see_own_writes();
            retention.follow_tables(pass)
        })?;
        create::analyze(&rollup);
    }
    dependency::drop_all(&[], &replaced);
    Ok(rollup)
}

/// The rollup of that name, if there is one and it is already what is asked for. It takes no lock that stops a writer.
fn unchanged(request: &Request) -> Result<Option<Rollup>> {
    let view = request.name.find();
    if view == pg_sys::InvalidOid {
        return Ok(None);
    }
    let parts = search::owned_parts(view)?;
    scoped(|memory| as_requested(parts, request, &create::admit_query(memory, request)?))
}

fn as_requested(parts: Oid, request: &Request, new: &Admitted<'_>) -> Result<Option<Rollup>> {
    let Ok(Some(rollup)) = Rollup::open(parts, LockMode::RowExclusive) else { return Ok(None) };
    let Ok(definition) = rollup.definition(new.definition.memory) else { return Ok(None) };
    let names = (1..=catalog::column_count(rollup.view) as i16).map(|number| names::column(rollup.view, number));
    let is_the_same = rollup.source.oid == new.source.oid()
        && rollup.source.is_only == new.is_only
        && (rollup.mode, &rollup.history_after) == (request.mode, &request.history_after)
        && rollup.kept_settings() == new.settings
        && names.eq(new.definition.results.iter().map(|result| result.name.clone()))
        && definition.is_the_same_as(&new.definition)
        && triggers::feeding(&new.source, parts).is_some();
    Ok(is_the_same.then_some(rollup))
}

/// Has history take in what waits, and raises the error of any that has missed rows: the new rollup would hide that.
/// A rollup is replaced to get out of any other trouble.
fn watch_of(old: &Members, new: &Admitted<'_>) -> Result<(Watch, QueryView)> {
    let is_the_same_table = search::row_triggers(old.parts)?.iter().any(|trigger| trigger.table == new.source.oid());
    let mut watch = if is_the_same_table { Watch::Interrupted } else { Watch::OtherTable };
    let Ok(Some(rollup)) = Rollup::open(old.parts, LockMode::RowExclusive) else {
        return Ok((watch, QueryView::Doubtful));
    };
    let (Ok(meaning), Ok(leaves)) = (rollup.meaning(), rollup.as_owner(|_| retention::leaves(&rollup))) else {
        return Ok((watch, QueryView::Doubtful));
    };
    let notes = Notes::current(&rollup.parts, Notes::STATUS);
    if meaning.missing_setting.is_some()
        || history::unwatched(&rollup, &leaves).is_some()
        || !retention::of(&rollup).has_history()
        || !notes.is_populated()
        || Review::new(&rollup, &meaning, &notes).has_changed()
    {
        return Ok((watch, QueryView::Doubtful));
    }
    let (rollup, _) = rearm::rearm(rollup)?;
    merging::run(&rollup, |pass| {
        vacuum::take_in_changes(pass)?;
        retention::coverage(&rollup, &pass.notes, upkeep::unwritten_rows(old.parts))?.tables?;
        if is_the_same_table {
            let source = rollup.source.oid;
            let is_alike =
                Recipe::of_conditions(pass.definition, source) == Recipe::of_conditions(&new.definition, source);
            watch = if is_alike { Watch::Unbroken } else { Watch::under_other_condition(pass)? };
        }
        Ok(())
    })?;
    Ok((watch, QueryView::Intact))
}

/// `None` if it has counted nothing that its table cannot give again.
fn history_of(old: &Members, query_view: QueryView) -> Result<Option<Remains>> {
    let parts = Relation::open(old.parts, LockMode::NoLock).expect("it is locked");
    let mode = triggers::mode(&parts);
    let is_populated = snapshot::with(Snapshot::Latest, || Notes::read(&parts, Notes::STATUS).is_populated());
    let has_history = mode.is_none_or(|mode| retention::of_mode(mode, Format::Second).has_history());
    (has_history && is_populated).then(|| Remains::of(old.view, old.parts, query_view)).transpose()
}

/// Ends the old rollup's upkeep, and frees its names.
fn make_room(old: &Members, new: &Definition<'_>) -> Result<(ViewCommand, Option<Predecessor>)> {
    let open = |relation| Relation::open(relation, LockMode::NoLock).expect("it is locked");
    let own_triggers = [triggers::on_parts(&open(old.parts)), triggers::on_view(&open(old.view))];
    let all: Vec<_> =
        old.feeders.iter().copied().chain(own_triggers.iter().flatten().map(|trigger| trigger.oid)).collect();
    dependency::drop_all(&all, &[]);
    old.storage().into_iter().for_each(succession::set_aside);

    let columns = (1..).zip(open(old.view).types()).map(|(number, of_type)| (names::column(old.view, number), of_type));
    let wanted: Vec<_> = new.results.iter().map(|result| (result.name.clone(), result.expr.column_type())).collect();
    let options = succession::options_of(old.view)?;
    if wanted.starts_with(&Vec::from_iter(columns)) {
        return Ok((ViewCommand::Replace { options }, None));
    }
    Ok((ViewCommand::Create { options }, Some(Predecessor::set_aside(old.view)?)))
}
