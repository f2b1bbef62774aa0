//! The background process that merges one rollup for as long as that is being written.

use std::ffi::CStr;
use std::time::{Duration, Instant};

use pgrx::pg_sys::Oid;
use sketch::rollup::pacing::{Decision, Pacer, Round, SHORTEST_PAUSE};

use super::countdown;
use super::routine::{self, MarkedGroups, Outcome};
use crate::error::Result;
use crate::pg::server::relation::LockMode;
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::worker::{BackgroundWorker, worker_function};
use crate::rollup::catalog::Rollup;
use crate::rollup::merge::schedule::worker_lock;
use crate::rollup::parts;

/// Its own settings, whatever the database's are.
const SETTINGS: [(&CStr, &CStr); 7] = [
    (c"default_transaction_isolation", c"read committed"),
    (c"default_transaction_read_only", c"off"),
    (c"transaction_timeout", c"0"),
    // It gives way before a deadlock is looked for, so that no user's transaction is the one to fail.
    (c"lock_timeout", c"500ms"),
    // A merge that a crash undoes has lost nothing.
    (c"synchronous_commit", c"off"),
    (c"max_parallel_workers_per_gather", c"0"),
    (c"jit", c"off"),
];

/// How one look at the rollup ended.
enum Look {
    RollupIsGone,
    NotMerged { pause: Duration },
    Merged { recount_time: Duration },
}

worker_function!(hll_rollup_worker = work);

fn work(process: &mut BackgroundWorker, parts: Oid) -> Result<()> {
    for (name, value) in SETTINGS {
        process.set(name, value);
    }
    let is_the_only_one = process.transaction(c"starting", || Ok(worker_lock(parts).try_lock_for_session()))?;
    if !is_the_only_one {
        return Ok(());
    }
    let mut pacer = Pacer::new(Instant::now());
    loop {
        let round = pacer.round(Instant::now());
        let (pause, has_just_merged) = match process.transaction(c"merging a rollup", || look(parts, &pacer, round))? {
            Look::RollupIsGone => return Ok(()),
            Look::NotMerged { pause } => (pause, false),
            Look::Merged { recount_time } => {
                pacer.note_merge(Instant::now(), recount_time);
                (SHORTEST_PAUSE, true)
            }
        };
        // Autovacuum comes too seldom for a table whose rows live for a moment. To give space back takes a lock that
        // a writer could meet, so that waits until they are quiet.
        if has_just_merged || round.is_last && pacer.has_merged() {
            process.vacuum(parts, &format!("SKIP_LOCKED, INDEX_CLEANUP on, TRUNCATE {}", round.is_last))?;
        }
        if round.is_last {
            return Ok(());
        }
        process.sleep(pause);
    }
}

/// Counts what waits, and merges if that is due. It runs in a transaction of its own.
fn look(parts: Oid, pacer: &Pacer, round: Round) -> Result<Look> {
    // Whoever calls from now on gets a new worker.
    if round.is_last {
        worker_lock(parts).unlock_for_session();
    }
    let Some(rollup) = Rollup::open(parts, LockMode::RowExclusive)? else { return Ok(Look::RollupIsGone) };
    let backlog = snapshot::with(Snapshot::Transaction, || rollup.as_owner(|_| parts::backlog(&rollup.parts)))?;
    if let Decision::Wait(pause) = pacer.decide(Instant::now(), round, backlog, countdown::threshold(&rollup.parts)) {
        return Ok(Look::NotMerged { pause });
    }
    let marked_groups = if round.may_recount { MarkedGroups::Recount } else { MarkedGroups::Leave };
    Ok(match snapshot::with(Snapshot::Transaction, || routine::merge(&rollup, marked_groups))? {
        Outcome::Postponed => Look::NotMerged { pause: SHORTEST_PAUSE },
        Outcome::Merged { recount_time } => Look::Merged { recount_time },
    })
}
