//! The background process that merges a database's rollups in turn, for as long as any is being written.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::time::{Duration, Instant};

use pgrx::pg_sys::Oid;
use sketch::rollup::failures::MOST_BYTES;
use sketch::rollup::pacing::{self, Cause, Decision, Pacer, SHORTEST_PAUSE};

use super::routine::{self, Outcome};
use super::{countdown, rearm};
use crate::error::Result;
use crate::pg::ffi::context::ErrorContext;
use crate::pg::server::relation::LockMode;
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::transaction;
use crate::pg::server::worker::{BackgroundWorker, worker_function};
use crate::rollup::catalog::{Rollup, triggers};
use crate::rollup::merge::failures;
use crate::rollup::merge::schedule::{self, WORKER_LOCK};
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

/// How often it asks whether a rollup has to be rearmed.
const REARM_INTERVAL: Duration = Duration::from_secs(1);

/// A rollup that has called, until it has been quiet for a while.
struct Caller {
    pacer: Pacer,
    next_look: Instant,
    next_rearm: Instant,
    /// The rows that merges have deleted since the last vacuum.
    dead_rows: u64,
}

impl Caller {
    fn new() -> Self {
        let now = Instant::now();
        Self { pacer: Pacer::new(now), next_look: now, next_rearm: now, dead_rows: 0 }
    }
}

/// By the OID of their parts.
type Callers = BTreeMap<u32, Caller>;

/// How one look at a rollup ended.
enum Look {
    /// The rollup is gone, or needs no other visit.
    Done,
    NotMerged {
        pause: Duration,
    },
    Merged {
        cause: Cause,
        recount_time: Duration,
        deleted_rows: u64,
        live_rows: u64,
        /// Whether its table has outgrown its statistics.
        has_doubled: bool,
    },
}

worker_function!(hll_rollup_worker = work);

fn work(process: &mut BackgroundWorker, first: Oid) -> Result<()> {
    for (name, value) in SETTINGS {
        process.set(name, value);
    }
    process.give_way_as_autovacuum();
    let database = transaction::database().to_u32();
    let calls = schedule::calls();
    let mut callers = Callers::from([(first.to_u32(), Caller::new())]);
    loop {
        let is_the_only_one = process.transaction(c"starting", || Ok(WORKER_LOCK.try_lock_for_session()))?;
        if let Some(calls) = calls {
            calls.end_launch();
        }
        if !is_the_only_one {
            // The other one takes them over.
            if let Some(calls) = calls {
                callers.keys().for_each(|&parts| calls.post(database, parts));
            }
            return Ok(());
        }
        // An error lets go of the lock, and drops the rollup that it was about until that calls again.
        let mut visited = None;
        let failure = process.survive_error(MOST_BYTES, |process| serve(process, &mut callers, &mut visited));
        if let Some((parts, message)) = visited.zip(failure) {
            failures::record(parts, &message);
        }

        // Whoever called while the lock was held has started no other worker.
        if callers.is_empty() && !calls.is_some_and(|calls| calls.has_any(database)) {
            return Ok(());
        }
    }
}

/// Visits the rollup that has waited longest, until none is left. It then lets go of the worker's lock.
///
/// `visited` is left with the parts of the last one.
fn serve(process: &mut BackgroundWorker, callers: &mut Callers, visited: &mut Option<Oid>) -> Result<()> {
    let database = transaction::database().to_u32();
    loop {
        for parts in schedule::calls().map_or(Vec::new(), |calls| calls.take(database)) {
            callers.entry(parts).or_insert_with(Caller::new).pacer.note_call();
        }
        let Some((next_look, parts)) = callers.iter().map(|(&parts, caller)| (caller.next_look, parts)).min() else {
            WORKER_LOCK.unlock_for_session();
            return Ok(());
        };
        let wait = next_look.saturating_duration_since(Instant::now());
        if !wait.is_zero() {
            // A call does not wake it.
            process.sleep(wait.min(SHORTEST_PAUSE));
            continue;
        }
        let caller = callers.remove(&parts).expect("it was just found");
        *visited = Some(parts.into());
        if let Some(caller) = visit(process, parts.into(), caller)? {
            callers.insert(parts, caller);
        }
    }
}

/// Merges and vacuums a rollup as far as that is due. Gives the caller back, unless it needs no other visit.
fn visit(process: &mut BackgroundWorker, parts: Oid, mut caller: Caller) -> Result<Option<Caller>> {
    if process.transaction(c"merging a rollup", || Ok(triggers::is_orphan(parts, LockMode::AccessShare)))? {
        return Ok(None);
    }
    if Instant::now() >= caller.next_rearm {
        // It has a transaction of its own, so that writers do not wait for the merge.
        let rearm = || snapshot::with(Snapshot::Transaction, || routine::rearm(parts));
        if process.transaction(c"rearming a rollup", rearm)? == rearm::Outcome::Rearmed {
            caller.pacer = Pacer::new(Instant::now());
        }
        caller.next_rearm = Instant::now() + REARM_INTERVAL;
    }
    let start = Instant::now();
    let pause = match process.transaction(c"merging a rollup", || look(parts, &caller.pacer))? {
        Look::Done => return Ok(None),
        Look::NotMerged { pause } => pause,
        Look::Merged { cause, recount_time, deleted_rows, live_rows, has_doubled } => {
            failures::forget(parts);
            caller.dead_rows += deleted_rows;
            // Autovacuum comes too seldom for a table whose rows live for a moment. To give space back is left to
            // it, since that takes an exclusive lock, which also stops a standby's replay.
            if pacing::needs_vacuum(caller.dead_rows, live_rows) {
                process.vacuum(parts, "SKIP_LOCKED, INDEX_CLEANUP on, TRUNCATE off")?;
                caller.dead_rows = 0;
            }
            if has_doubled {
                process.analyze(parts)?;
            }
            caller.pacer.note_merge(cause, start, Instant::now(), recount_time);
            SHORTEST_PAUSE
        }
    };
    caller.next_look = Instant::now() + pause;
    Ok(Some(caller))
}

/// Counts what waits, and merges if that is due. It runs in a transaction of its own.
fn look(parts: Oid, pacer: &Pacer) -> Result<Look> {
    let Some(rollup) = Rollup::open(parts, LockMode::RowExclusive)? else { return Ok(Look::Done) };
    let backlog = snapshot::with(Snapshot::Transaction, || rollup.as_owner(|_| parts::backlog(&rollup.parts)))?;
    let cause = match pacer.decide(Instant::now(), backlog, countdown::threshold(&rollup.parts)) {
        Decision::Merge(cause) => cause,
        Decision::Wait(pause) => return Ok(Look::NotMerged { pause }),
        Decision::Leave => return Ok(Look::Done),
    };
    let context = ErrorContext::new(&format!("automatic merge of rollup {}", rollup.name()));
    let merge = || snapshot::with(Snapshot::Transaction, || routine::merge(&rollup, cause.marked_groups()));
    Ok(match context.around(merge)? {
        Outcome::Postponed if pacer.gives_up(Instant::now()) => Look::Done,
        Outcome::Postponed => Look::NotMerged { pause: SHORTEST_PAUSE },
        Outcome::Merged { recount_time, deleted_rows } => {
            let (live_rows, has_doubled) = (rollup.parts.reltuples(), rollup.parts.has_outgrown_its_statistics());
            Look::Merged { cause, recount_time, deleted_rows, live_rows, has_doubled }
        }
    })
}
