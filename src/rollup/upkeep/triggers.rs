//! The triggers. Each row that is written joins a batch, and at the end of its statement the batch becomes parts.
//!
//! Only a row's trigger fires for a write to a partition or from a subscription, so that is the one on the table. It
//! queues the statement trigger of the parts, which then fires after the last row's.

use pgrx::pg_sys::Oid;
use sketch::rollup::pacing::SHARE_INTERVAL;
use sketch::rollup::tally::Tally;

use super::feed::{BatchPlan, Feed};
use super::flush::flush;
use super::pending::{self, BatchKey};
use super::revisions::Revisions;
use super::{countdown, moves, returns, share, truncate};
use crate::error::{Result, SqlError, SqlState};
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::transaction;
use crate::pg::server::trigger_data::{self, NoRow, TriggerData};
use crate::pg::{Call, sql_function};
use crate::rollup::catalog::Rollup;
use crate::rollup::merge::schedule;
use crate::rollup::retention::RowChange;

sql_function! {
    /// The `WHEN` of the table's trigger, which is evaluated as each row is written. It also names the relations.
    fn hll_rollup_expects(call: Call<'_>, parts: Oid, _view: Oid) -> Result<bool> {
        pending::expect_row(transaction::subxact());
        moves::note_written(call, parts)?;
        Ok(true)
    }

    /// The triggers on the table.
    fn hll_rollup_row(call: Call<'_>, firing: TriggerData<'_>) -> Result<NoRow> {
        if firing.is_truncate() {
            truncate::prepare_source(firing);
        } else {
            take_row(call, firing)?;
        }
        Ok(NoRow)
    }

    /// The statement trigger of the parts.
    fn hll_rollup_flush(firing: TriggerData<'_>) -> Result<NoRow> {
        end_statement(transaction::subxact(), firing.table())?;
        Ok(NoRow)
    }

    /// Keeps SQL from writing parts. A subscriber makes its own, so it drops the publisher's.
    fn hll_rollup_guard(firing: TriggerData<'_>) -> Result<NoRow> {
        if firing.is_truncate() {
            return truncate::check(firing.table()).map(|()| NoRow);
        }
        if transaction::is_subscriber() {
            return Ok(NoRow);
        }
        Err(SqlError::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, "the parts of a rollup cannot be changed directly")
            .hint("Change the rollup's table. To restore data alone, use pg_restore --disable-triggers."))
    }
}

fn take_row(call: Call<'_>, firing: TriggerData<'_>) -> Result<()> {
    let subxact = transaction::subxact();
    pending::receive_row(subxact);
    let Some(feed) = &Feed::of(firing)? else { return Ok(()) };

    let (old, new) = firing.rows();
    let command = firing.command_id();
    let change = match (moves::classify(call, feed, (old, new), command), old, new) {
        (RowChange::Delete, Some(old), _) if feed.retention.has_history() => {
            returns::note_deleted(feed.parts, subxact, feed.hash(old));
            RowChange::Delete
        }
        (RowChange::Insert, _, Some(new)) if returns::is_returning(feed.parts, subxact, || feed.hash(new)) => {
            RowChange::Return
        }
        (change, ..) => change,
    };
    let effect = feed.retention.effect(change);
    if old.zip(new).is_some_and(|(old, new)| feed.is_unchanged(old, new)) {
        return Ok(());
    }
    let tally = if feed.tally_note.is_some() { feed.tally(new)? - feed.tally(old)? } else { Tally::NONE };

    let key = BatchKey { subxact, parts: feed.parts.to_u32(), trigger: firing.trigger_oid().to_u32(), command };
    let added = pending::add_to_batch(key, feed, |batch| {
        if let Some(old) = old.filter(|_| effect.marks_old_row) {
            batch.rows.push(feed.batch_row(old, true));
            batch.old_rows += 1;
        }
        if let Some(new) = new.filter(|_| effect.counts_new_row) {
            batch.rows.push(feed.batch_row(new, false));
            batch.has_new_rows = true;
        }
        if effect.dates_rows {
            batch.revisions.get_or_insert_with(|| Revisions::new(feed)).add(feed, change, old, new);
        }
        batch.tally += tally;
    });

    if added.needs_flush_trigger {
        if may_be_in_apply_loop(subxact) {
            return end_statement(subxact, feed.parts);
        }
        if !queue_flush_trigger(firing, feed) {
            // Nothing would write the batch later.
            pending::forget_flush_trigger(subxact, feed.parts);
            return flush(Some(feed.parts));
        }
    }
    if added.is_full {
        return flush(None);
    }
    Ok(())
}

fn end_statement(subxact: u32, parts: Oid) -> Result<()> {
    pending::forget_flush_trigger(subxact, parts);
    flush(Some(parts))?;
    if countdown::has_run_out(parts) && !share::is_owed(parts) {
        call_for_merge(parts)?;
    }
    Ok(())
}

/// With no worker to be had, the writer does a share itself.
fn call_for_merge(parts: Oid) -> Result<()> {
    let Some(rollup) = Rollup::open(parts, LockMode::RowExclusive)? else { return Ok(()) };
    if schedule::ensure_worker(parts) {
        countdown::restart(parts, countdown::threshold(&rollup.parts));
        // The worker may be done with the rollup before this transaction's parts can be seen.
        schedule::ensure_worker_at_commit(parts);
        return Ok(());
    }
    if transaction::is_read_committed() {
        share::merge_at_commit(parts, &BatchPlan::of(&rollup)?.shape);
    } else {
        // Its snapshot may be older than the last merge.
        countdown::extend(parts, SHARE_INTERVAL);
    }
    Ok(())
}

/// A subscription's worker opens the parts to fire the flush trigger, and in some releases, such as 18.6, never closes
/// them. It applies one row at a time, so it needs no such trigger. Its first copy of a table is an ordinary `COPY`,
/// which does close them, and which shows by the many triggers that are still to fire.
fn may_be_in_apply_loop(subxact: u32) -> bool {
    /// A row fires one for each rollup of its table, or two if it moves.
    const MOST_FOR_ONE_ROW: usize = 256;
    transaction::is_subscriber() && pending::expected_rows(subxact) < MOST_FOR_ONE_ROW
}

/// False if the trigger was dropped or would not fire.
fn queue_flush_trigger(firing: TriggerData<'_>, feed: &Feed) -> bool {
    let Some(parts) = Relation::open(feed.parts, LockMode::RowExclusive) else { return false };
    let Some(trigger) = feed.plan.flush_trigger else { return false };
    trigger_data::queue_after(firing, &parts, trigger)
}
