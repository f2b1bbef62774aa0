//! The merging that happens by itself: who calls for it, and the background process that does it.
//!
//! Backends share no memory of ours, so each counts only the parts that it wrote itself.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use pgrx::pg_sys::Oid;

use crate::error::Result;
use crate::pg::ffi::guard;
use crate::pg::server::relation::{self, LockMode, Relation};
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::transaction::{self, XactEvent};
use crate::pg::server::worker::{self, BackgroundWorker, worker_function};
use crate::pg::server::{AdvisoryLock, Statement, role};
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::restored;
use crate::rollup::merge::{self, Effort, Pass};
use crate::rollup::not_ready;

/// The fewest waiting parts that are worth a merge.
const LEAST_BACKLOG: u64 = 1000;

/// The most parts that wait because the sketches are large. A reader of the other columns gains nothing from that.
const MOST_FOR_SKETCHES: u64 = 5000;

/// A worker looks for work at intervals in this range, and leaves when it has found none for so long.
const POLL: [Duration; 2] = [Duration::from_millis(25), Duration::from_millis(200)];
const PATIENCE: Duration = Duration::from_secs(1);

/// Marked groups may take a scan of the table, so a worker spends at most one part in so many of its time on them.
const RECOUNT_SHARE: u32 = 10;

thread_local! {
    /// For each rollup's parts, how many more this backend writes before it calls.
    static COUNTDOWNS: RefCell<BTreeMap<u32, i64>> = const { RefCell::new(BTreeMap::new()) };
    static AT_COMMIT: RefCell<BTreeSet<u32>> = const { RefCell::new(BTreeSet::new()) };
    static IS_WATCHING: Cell<bool> = const { Cell::new(false) };
}

/// A merge reads all parts, so a large rollup waits for more. Reading those at most doubles a reader's time.
fn backlog(parts: &Relation) -> u64 {
    let chunks = parts.toast().map_or(0, |toast| toast.reltuples());
    LEAST_BACKLOG.max(parts.reltuples() / 2).max(chunks.min(MOST_FOR_SKETCHES))
}

/// What a rollup's one worker holds.
fn post(parts: Oid) -> AdvisoryLock {
    AdvisoryLock { relation: parts, purpose: 1 }
}

fn is_attended(parts: Oid) -> bool {
    let is_free = post(parts).try_lock_for_session();
    if is_free {
        post(parts).unlock_for_session();
    }
    !is_free
}

fn launch(parts: Oid) -> bool {
    worker::launch(c"hll rollup", c"hll_rollup_worker", parts)
}

/// Sees that the rollup has a worker. False if there is no room for one.
pub fn call_for(parts: Oid) -> bool {
    !transaction::is_on_standby() && (is_attended(parts) || launch(parts))
}

/// Does so again once this transaction's rows can be seen.
pub fn call_at_commit(parts: Oid) {
    if !IS_WATCHING.replace(true) {
        transaction::register_callback(|event| {
            match event {
                XactEvent::PreCommit => {
                    AT_COMMIT.set(AT_COMMIT.take().into_iter().filter(|&parts| !is_attended(parts.into())).collect())
                }
                XactEvent::Commit => AT_COMMIT.take().into_iter().for_each(|parts| _ = launch(parts.into())),
                XactEvent::AbortOrPrepare => AT_COMMIT.set(BTreeSet::new()),
                XactEvent::AbortSub(_) => {}
            }
            Ok(())
        });
    }
    AT_COMMIT.with_borrow_mut(|all| all.insert(parts.to_u32()));
}

pub fn note_written(parts: &Relation, written: i64) {
    // It starts at random, so that connections which each write one row call as often as one that writes them all.
    let start = || 1 + (transaction::random() % backlog(parts)) as i64;
    COUNTDOWNS.with_borrow_mut(|all| *all.entry(parts.oid().to_u32()).or_insert_with(start) -= written);
}

/// At the end of a statement, has the parts merged if enough were written. With no worker to be had, it does so itself.
pub fn call_if_due(parts: Oid) -> Result<()> {
    if COUNTDOWNS.with_borrow(|all| all.get(&parts.to_u32()).is_none_or(|&left| left > 0)) {
        return Ok(());
    }
    let Some(rollup) = Rollup::open(parts, LockMode::RowExclusive)? else { return Ok(()) };
    COUNTDOWNS.with_borrow_mut(|all| all.insert(parts.to_u32(), backlog(&rollup.parts) as i64));
    if call_for(parts) {
        call_at_commit(parts);
    } else if transaction::is_read_committed() {
        // The writer's own rows are in place, whatever may be wrong with others.
        if let Err(reason) = transaction::in_subtransaction(|| routine(&rollup, true).map(drop)) {
            let message = format!("could not merge the parts of rollup {}", rollup.name());
            let warning = not_ready(message, "Its owner can see why with hll_vacuum_rollup().");
            // The reason may quote any row.
            let may_know = relation::may_select(role::current(), rollup.source);
            guard::warn(if may_know { warning.detail(reason) } else { warning });
        }
    }
    Ok(())
}

/// The fresh parts and tallies that wait, and the marks.
pub fn waiting(rollup: &Rollup) -> Result<(i64, i64)> {
    let sql = format!(
        "SELECT count(*) FILTER (WHERE kind NOT IN ('m', 'M')), count(*) FILTER (WHERE kind IN ('m', 'M'))
         FROM ONLY {} WHERE kind IN ('f', 'F', 't', 'm', 'M')",
        rollup.parts.name()
    );
    rollup.act(|memory| Ok(Statement::parse(memory, &sql).rows(|row| (row.number(0), row.number(1)))?[0]))
}

/// Merges, if that needs no waiting. Gives the time that went into reading tables.
fn routine(rollup: &Rollup, recounts: bool) -> Result<Option<Duration>> {
    let is_free = |table| relation::try_lock(table, LockMode::AccessShare);
    if !is_free(rollup.source)
        || !rollup.open_source().all_inheritors(LockMode::NoLock).into_iter().all(is_free)
        || !merge::turn(rollup).try_lock()
        || restored::is_under_way(rollup)?
    {
        return Ok(None);
    }
    if !rollup.act(|_| {
        crate::rollup::source::tables::leaves(rollup)
            .map_or(Ok(false), |leaves| Ok(!crate::rollup::upkeep::is_behind(rollup, &leaves)?))
    })? {
        return Ok(None);
    }
    Pass::run(rollup, |pass| {
        let ((fresh, marks), start) = (waiting(rollup)?, Instant::now());
        pass.follow_tables()?;
        if recounts && marks > 0 {
            pass.recount()?;
        }
        let spent = start.elapsed() * u32::from(recounts && marks > 0);
        pass.compact(Effort::Routine(fresh))?;
        Ok(Some(spent))
    })
}

worker_function!(hll_rollup_worker = work);

fn work(process: &mut BackgroundWorker, parts: Oid) -> Result<()> {
    for (name, value) in [
        (c"default_transaction_isolation", c"read committed"),
        (c"default_transaction_read_only", c"off"),
        (c"transaction_timeout", c"0"),
        // It gives way before a deadlock is looked for, so that no user's transaction is the one to fail.
        (c"lock_timeout", c"500ms"),
        // A merge that a crash undoes has lost nothing.
        (c"synchronous_commit", c"off"),
        (c"max_parallel_workers_per_gather", c"0"),
        (c"jit", c"off"),
    ] {
        process.set(name, value);
    }
    if !process.transaction(c"starting", || Ok(post(parts).try_lock_for_session()))? {
        return Ok(());
    }
    let (mut last_merge, mut next_recount, mut has_merged) = (Instant::now(), Instant::now(), false);
    loop {
        let (is_last, recounts) = (last_merge.elapsed() > PATIENCE, Instant::now() >= next_recount);
        let mut pause = POLL[0];
        let outcome = process.transaction(c"merging a rollup", || {
            // Whoever calls from now on gets a new worker.
            if is_last {
                post(parts).unlock_for_session();
            }
            let Some(rollup) = Rollup::open(parts, LockMode::RowExclusive)? else { return Ok(None) };
            let (fresh, marks) = snapshot::with(Snapshot::Transaction, || waiting(&rollup))?;
            let least = if is_last { 1 } else { backlog(&rollup.parts) };
            let found = (fresh + marks * i64::from(recounts)) as u64;
            let is_due = !has_merged || found >= least;
            if !is_due {
                // To look is to count, so the next look comes when the rest should be there.
                let rest = (least - found) as f64 / found.max(1) as f64;
                pause = last_merge.elapsed().mul_f64(rest).clamp(POLL[0], POLL[1]);
            }
            Ok(Some(if is_due { snapshot::with(Snapshot::Transaction, || routine(&rollup, recounts))? } else { None }))
        })?;
        let Some(merged) = outcome else { return Ok(()) };
        if let Some(spent) = merged {
            (last_merge, has_merged) = (Instant::now(), true);
            next_recount = next_recount.max(last_merge + spent * (RECOUNT_SHARE - 1));
        }
        // Autovacuum comes too seldom for a table whose rows live for a moment. To give space back takes a lock that
        // a writer could meet, so that waits until they are quiet.
        if merged.is_some() || is_last && has_merged {
            process.vacuum(parts, &format!("SKIP_LOCKED, INDEX_CLEANUP on, TRUNCATE {is_last}"))?;
        }
        if is_last {
            return Ok(());
        }
        process.sleep(pause);
    }
}
