//! The merge that no user asks for. It gives way to another merge, and to a command that has locked a table.

use std::time::{Duration, Instant};

use pgrx::pg_sys::Oid;
use sketch::rollup::compaction::Compaction;

use super::flush::flush_before_use;
use super::pending::unwritten_rows;
use super::{countdown, merging};
use crate::error::Result;
use crate::pg::ffi::guard;
use crate::pg::server::relation::{self, LockMode};
use crate::pg::server::{role, transaction};
use crate::rollup::catalog::Rollup;
use crate::rollup::errors::not_ready;
use crate::rollup::merge::{self, schedule};
use crate::rollup::{parts, retention};

/// What a routine merge does with marked groups, which may take a scan of the table.
#[derive(Clone, Copy, PartialEq)]
pub enum MarkedGroups {
    Recount,
    Leave,
}

pub enum Outcome {
    /// It would have had to wait, or the rollup cannot be merged as it is.
    Postponed,
    /// `recount_time` is zero unless marked groups were read from the table.
    Merged { recount_time: Duration },
}

/// At the end of a statement, has the parts merged if enough were written. With no worker to be had, it does so itself.
pub fn call_if_due(parts: Oid) -> Result<()> {
    if !countdown::has_run_out(parts) {
        return Ok(());
    }
    let Some(rollup) = Rollup::open(parts, LockMode::RowExclusive)? else { return Ok(()) };
    countdown::restart(&rollup.parts);
    if schedule::ensure_worker(parts) {
        // That worker may be gone before this transaction's parts can be seen.
        schedule::ensure_worker_at_commit(parts);
    } else if transaction::is_read_committed() {
        merge_as_writer(&rollup);
    }
    Ok(())
}

/// The writer's own rows are in place, whatever may be wrong with others. So a failure is only a warning.
fn merge_as_writer(rollup: &Rollup) {
    let Err(reason) = transaction::in_subtransaction(|| merge(rollup, MarkedGroups::Recount).map(drop)) else { return };
    let message = format!("could not merge the parts of rollup {}", rollup.name());
    let warning = not_ready(message, "Its owner can see why with hll_vacuum_rollup().");
    // The reason may quote any row.
    let may_know_why = relation::may_select(role::current(), rollup.source.oid);
    guard::warn(if may_know_why { warning.detail(reason) } else { warning });
}

pub fn merge(rollup: &Rollup, marked_groups: MarkedGroups) -> Result<Outcome> {
    let retention = retention::of(rollup.mode);
    if !try_locks(rollup) || retention.defers_routine_merge(rollup)? || !is_ready(rollup)? {
        return Ok(Outcome::Postponed);
    }
    merging::run(rollup, |pass| {
        let backlog = parts::backlog(&rollup.parts)?;
        let start = Instant::now();
        retention.follow_tables(pass)?;
        let mut recount_time = Duration::ZERO;
        if marked_groups == MarkedGroups::Recount && backlog.marks > 0 {
            merge::recount_marked_groups(pass)?;
            recount_time = start.elapsed();
        }
        merge::compact(pass, Compaction::routine(backlog.fresh as i64), retention.origins())?;
        Ok(Outcome::Merged { recount_time })
    })
}

/// Takes all locks that a merge needs, in their order, as far as they are free.
fn try_locks(rollup: &Rollup) -> bool {
    let try_table = |table| relation::try_lock(table, LockMode::AccessShare);
    try_table(rollup.source.oid)
        && rollup.open_source().all_inheritors(LockMode::NoLock).into_iter().all(try_table)
        && schedule::merge_lock(rollup.parts.oid()).try_lock()
}

/// Whether the rollup can still follow its table, and this transaction is not in the middle of writing to that.
fn is_ready(rollup: &Rollup) -> Result<bool> {
    rollup.as_owner(|_| {
        let Ok(leaves) = retention::leaves(rollup) else { return Ok(false) };
        flush_before_use(rollup.parts.oid())?;
        Ok(!unwritten_rows(rollup.parts.oid()).are_in(&leaves))
    })
}
