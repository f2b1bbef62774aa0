//! The worker's merge. It gives way to another merge, and to a command that has locked a table.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use pgrx::pg_sys::Oid;
use sketch::rollup::compaction::Compaction;
use sketch::rollup::pacing::MarkedGroups;

use super::{merging, rearm};
use crate::error::{Result, SqlError, SqlState};
use crate::pg::server::relation::{self, LockMode};
use crate::pg::server::role::Settings;
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::{Statement, transaction};
use crate::rollup::catalog::Rollup;
use crate::rollup::merge::{self, schedule};
use crate::rollup::parts::{self, Kind};
use crate::rollup::retention;
use crate::rollup::source::Leaf;
use crate::rollup::sql::list;

pub enum Outcome {
    /// It would have had to wait, or the rollup cannot be merged as it is.
    Postponed,
    /// `recount_time` is zero unless marked groups were read from the table.
    Merged { recount_time: Duration, deleted_rows: u64 },
}

pub fn merge(rollup: &Rollup, marked_groups: MarkedGroups) -> Result<Outcome> {
    let retention = retention::of(rollup);
    let can_run = !rollup.can_be_upgraded() && rollup.meaning()?.missing_setting.is_none();
    if !can_run || !try_locks(rollup) || retention.obstacle_to_merge(rollup)?.is_some() {
        return Ok(Outcome::Postponed);
    }
    // The rollup may be unable to follow its table.
    let Some(leaves) = rollup.as_owner(|_| Ok(retention::leaves(rollup).ok()))? else { return Ok(Outcome::Postponed) };
    let indexes_before = indexes(rollup, &leaves)?;

    merging::run(rollup, |pass| {
        let backlog = parts::backlog(&rollup.parts)?;
        let start = Instant::now();
        retention.follow_tables(pass)?;
        let mut recount_time = Duration::ZERO;
        if marked_groups == MarkedGroups::Recount && backlog.marks > 0 {
            retention.resolve_marks(pass)?;
            recount_time = start.elapsed();
        }
        // `CREATE INDEX CONCURRENTLY` waits for no snapshot of one who gives way as autovacuum does. So an index that
        // came meanwhile may lack rows that this merge should have counted.
        if !indexes(rollup, pass.leaves)?.is_subset(&indexes_before) {
            let message = "an index of the rollup's table changed during the merge";
            return Err(SqlError::new(SqlState::ERRCODE_T_R_SERIALIZATION_FAILURE, message));
        }
        let compaction = Compaction::routine(backlog.fresh as i64);
        let among = pass.group_rows().around_kinds(&[Kind::Fresh, Kind::Mark])?;
        merge::compact(pass.group_rows(), pass.writer, &among, compaction, retention.origins())?;
        Ok(Outcome::Merged { recount_time, deleted_rows: pass.writer.deleted_rows() })
    })
}

/// Rearms the rollup with these parts, unless it would have to wait for more than a moment.
pub fn rearm(parts: Oid) -> Result<rearm::Outcome> {
    // Writers queue behind a lock that is waited for. But one that is only tried may never be free on a busy table.
    let briefly = Settings::new([("lock_timeout", "50ms")]);
    let attempt = || {
        let Some(rollup) = Rollup::open(parts, LockMode::RowExclusive)? else { return Ok(rearm::Outcome::NothingToDo) };
        let can_follow = || rollup.as_owner(|_| Ok(retention::leaves(&rollup).is_ok()));
        let can_run = rollup.meaning()?.missing_setting.is_none();
        if !can_run || !can_follow()? || retention::of(&rollup).obstacle_to_merge(&rollup)?.is_some() {
            return Ok(rearm::Outcome::NothingToDo);
        }
        rearm::rearm(rollup).map(|(_, outcome)| outcome)
    };
    match transaction::in_subtransaction(|| briefly.apply(attempt)) {
        Err(error) if error.0.state == SqlState::ERRCODE_LOCK_NOT_AVAILABLE => Ok(rearm::Outcome::NothingToDo),
        outcome => outcome,
    }
}

/// Takes all locks that a merge needs, in their order, as far as they are free.
fn try_locks(rollup: &Rollup) -> bool {
    let try_table = |table| relation::try_lock(table, LockMode::AccessShare);
    try_table(rollup.source.oid)
        && rollup.open_source().all_inheritors(LockMode::NoLock).into_iter().all(try_table)
        && schedule::merge_lock(rollup.parts.oid()).try_lock()
}

/// One version of an index's row in `pg_index`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct IndexVersion {
    oid: i64,
    xmin: i64,
    is_valid: bool,
}

/// The indexes that these tables have now.
fn indexes(rollup: &Rollup, leaves: &[Leaf]) -> Result<BTreeSet<IndexVersion>> {
    let sql = format!(
        "SELECT indexrelid::int8, xmin::text::int8, indisvalid FROM pg_index WHERE indrelid = ANY ('{{{}}}')",
        list(leaves.iter().map(|leaf| leaf.oid.to_u32())),
    );
    let read = || {
        rollup.as_owner(|memory| {
            let statement = Statement::parse(memory, &sql);
            statement.rows(|row| IndexVersion { oid: row.number(0), xmin: row.number(1), is_valid: row.is_true(2) })
        })
    };
    snapshot::with(Snapshot::Latest, read).map(BTreeSet::from_iter)
}
