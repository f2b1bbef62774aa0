//! The upkeep that has to keep writers out for a moment. It comes before a merge, and mostly finds nothing to do.
//!
//! - A rollup of the first format is upgraded, if the extension has been updated.
//! - A trigger that `ENABLE TRIGGER` has left deaf to subscriptions is made to fire always again.
//! - A live rollup whose meaning has changed starts over.

use pgrx::pg_sys;

use super::flush::flush_before_use;
use super::{merging, upgrade};
use crate::error::Result;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::trigger::Trigger;
use crate::pg::server::{transaction, utility};
use crate::rollup::catalog::{Rollup, triggers};
use crate::rollup::coverage::meaning::Review;
use crate::rollup::parts::{Kind, Notes, PartWriter};
use crate::rollup::query::fact::Aspect;
use crate::rollup::retention::{self, Writers};

#[derive(PartialEq)]
pub enum Outcome {
    NothingToDo,
    /// A merge should follow.
    Rearmed,
}

/// The rollup is opened anew, since an open table cannot be altered.
pub fn rearm(rollup: Rollup) -> Result<(Rollup, Outcome)> {
    flush_before_use(rollup.parts.oid())?;
    if rollup.can_be_upgraded() {
        if let Some(obstacle) = retention::of(&rollup).obstacle_to_merge(&rollup)? {
            return Err(obstacle);
        }
        // A reader has the view first.
        Relation::open(rollup.view, LockMode::AccessExclusive);
        lock_out_writers(&rollup);
        let rollup = upgrade::upgrade(rollup, |rollup| renew_triggers(rollup, |_, _| true))?;
        return Ok((rollup, Outcome::Rearmed));
    }
    if !retention::of(&rollup).has_history() && review(&rollup)?.has_changed() {
        start_over(&rollup)?;
        return Ok((rollup, Outcome::Rearmed));
    }

    let notes = Notes::current(&rollup.parts, Notes::STATUS);
    let needs_renewal = |table: &Relation, trigger: &Trigger| {
        // This transaction could disable and enable a trigger that has its ID, and leave no trace of that.
        let is_unsealed = || {
            let origin = retention::of(&rollup).origin(&rollup, table, trigger);
            table.relkind() != pg_sys::RELKIND_PARTITIONED_TABLE && notes.finding(Kind::Complete, origin).is_none()
        };
        !trigger.fires_always || transaction::is_own(trigger.xmin()) && is_unsealed()
    };
    let due: Vec<_> = row_triggers(&rollup).filter(|(table, trigger)| needs_renewal(table, trigger)).collect();
    let has_deaf_guard = deaf_on_parts(&rollup).next().is_some();
    if due.is_empty() && !has_deaf_guard {
        return Ok((rollup, Outcome::NothingToDo));
    }
    // This transaction has the locks of those that it has changed itself.
    let is_locked = |trigger: &Trigger| transaction::is_own(trigger.xmin());
    if !has_deaf_guard && due.iter().all(|(_, trigger)| is_locked(trigger)) {
        note_lost_files(&rollup)?;
        renew(due.into_iter().map(|(_, trigger)| trigger).collect())?;
    } else {
        lock_out_writers(&rollup);
        note_lost_files(&rollup)?;
        renew_triggers(&rollup, needs_renewal)?;
    }
    Ok((rollup, Outcome::Rearmed))
}

/// Only the present versions of the triggers tell whether a table was truncated after its gap.
///
/// Writers are locked out, and so is another rearming, whose merge may have found those files again.
fn note_lost_files(rollup: &Rollup) -> Result<()> {
    rollup.as_owner(|memory| {
        let (leaves, notes) = (retention::leaves(rollup)?, Notes::current(&rollup.parts, Notes::STATUS));
        let mut lost = retention::lost_files(rollup, &leaves, &notes);
        lost.retain(|note| notes.of_kind(Kind::Lost).iter().all(|stored| stored.note != *note));
        if !lost.is_empty() {
            let shape = rollup.definition(memory)?.shape;
            PartWriter::with(&rollup.parts, &shape, None, |writer| writer.replace_notes(&[], lost));
        }
        Ok(())
    })
}

/// Keeps writers out if a refresh will have to accept a new meaning.
pub fn prepare_refresh(rollup: &Rollup) -> Result<Writers> {
    let review = review(rollup)?;
    if !review.has_changed() {
        return Ok(Writers::MayBeRunning);
    }
    if review.has_changed_in(Aspect::Results) {
        upgrade::replace_view(rollup)?;
    }
    lock_out_writers(rollup);
    // An index on rows is out of order once they have lost a field.
    if review.has_changed_in(Aspect::UserCode) && !rollup.meaning()?.row_types.is_empty() {
        rollup.as_owner(|_| {
            utility::execute(&format!("REINDEX TABLE {}", rollup.parts.name()));
            Ok(())
        })?;
    }
    Ok(Writers::LockedOut)
}

fn review(rollup: &Rollup) -> Result<Review> {
    Ok(Review::new(rollup, &*rollup.meaning()?, &Notes::current(&rollup.parts, &[Kind::Control, Kind::Fact])))
}

/// With new triggers, each table has a new origin, and none of the parts count.
fn start_over(rollup: &Rollup) -> Result<()> {
    if prepare_refresh(rollup)? != Writers::LockedOut {
        return Ok(());
    }
    renew_triggers(rollup, |_, _| true)?;
    merging::run(rollup, |pass| pass.accept_meaning())
}

fn lock_out_writers(rollup: &Rollup) {
    let source =
        Relation::open(rollup.source.oid, LockMode::ShareRowExclusive).expect("the query depends on its table");
    source.with_partitions(LockMode::ShareRowExclusive);
}

/// The row triggers that are enabled, also on partitioned tables, whose next partitions take after theirs.
fn row_triggers(rollup: &Rollup) -> impl Iterator<Item = (Relation, Trigger)> {
    let source = rollup.open_source();
    let family = source.with_partitions(LockMode::AccessShare);
    let parts = rollup.parts.oid();
    family.into_iter().filter_map(move |table| {
        let table = Relation::open(table, LockMode::AccessShare)?;
        let trigger = triggers::feeding(&table, parts).filter(|trigger| trigger.is_enabled)?;
        Some((table, trigger))
    })
}

/// Renews some of the row triggers, and any on the parts that needs it. Writers are locked out.
fn renew_triggers(rollup: &Rollup, is_chosen: impl Fn(&Relation, &Trigger) -> bool) -> Result<()> {
    let chosen = row_triggers(rollup).filter(|(table, trigger)| is_chosen(table, trigger)).map(|(_, trigger)| trigger);
    renew(chosen.chain(deaf_on_parts(rollup)).collect())
}

fn deaf_on_parts(rollup: &Rollup) -> impl Iterator<Item = Trigger> {
    triggers::on_parts(&rollup.parts).into_iter().filter(|each| each.is_enabled && !each.fires_always)
}

/// Gives triggers a new version that fires always. It has the ID of a subtransaction that is over, so any later change
/// to them shows.
fn renew(triggers: Vec<Trigger>) -> Result<()> {
    transaction::in_subtransaction(|| {
        triggers.iter().for_each(Trigger::enable_always);
        Ok(())
    })
}
