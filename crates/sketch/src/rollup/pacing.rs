//! When a merge is due, and how long a worker waits for that.

use std::time::{Duration, Instant};

/// The fewest waiting parts that are worth a merge.
const LEAST_THRESHOLD: u64 = 1000;

/// The most parts that wait because the sketches are large. A reader of the other columns gains nothing from that.
const MOST_FOR_SKETCHES: u64 = 5000;

/// With no worker, a writer owes a share of a merge each time that it has written so many parts.
pub const SHARE_INTERVAL: u64 = LEAST_THRESHOLD;

/// A share takes at most so many fresh parts, and as many marks and tallies.
pub const SHARE_ROWS: u64 = 2 * SHARE_INTERVAL;

/// It looks at so many merged parts of their groups, each of which has a few.
pub const SHARE_NEIGHBOURS: u64 = 4 * SHARE_ROWS;

/// It takes at most so many bytes of each kind.
pub const SHARE_BYTES: i64 = 8 << 20;

/// A worker looks for work at intervals between these two.
pub const SHORTEST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// It leaves a rollup that it has not merged for so long.
const PATIENCE: Duration = Duration::from_secs(1);

/// After work that no backlog of fresh parts has forced on it, it rests so many times as long. With its looks, that
/// keeps it to a tenth of the time.
const REST: u32 = 11;

/// How many parts must wait before a merge, in a rollup that has so many parts and so many chunks of large values.
///
/// A merge reads all parts, so a large rollup waits for more. Reading those at most doubles a reader's time.
pub fn threshold(parts: u64, chunks: u64) -> u64 {
    LEAST_THRESHOLD.max(parts / 2).max(chunks.min(MOST_FOR_SKETCHES))
}

/// Whether so many dead rows among the parts are worth a vacuum, which reads their whole index. Fewer are left to
/// autovacuum.
pub fn needs_vacuum(dead_rows: u64, live_rows: u64) -> bool {
    dead_rows >= (LEAST_THRESHOLD / 2).max(live_rows / 5)
}

/// What waits for a merge.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    pub fresh: u64,
    pub marks: u64,
}

/// What a merge does with marked groups, which may take a scan of the table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MarkedGroups {
    Recount,
    Leave,
}

/// Why a worker merges.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// So many fresh parts wait that readers would suffer. That cannot wait for a rest to end.
    FreshParts(MarkedGroups),
    /// It has been called, or many marks wait.
    Request,
    /// It is about to leave the rollup.
    Departure,
}

impl Cause {
    pub fn marked_groups(self) -> MarkedGroups {
        match self {
            Self::FreshParts(marked_groups) => marked_groups,
            Self::Request | Self::Departure => MarkedGroups::Recount,
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Decision {
    Merge(Cause),
    Wait(Duration),
    Leave,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// Whoever called had a reason, which need not be a backlog.
    Called,
    Serving,
    /// It stays until its rest is over, since the next worker would know nothing of that.
    Leaving,
}

/// A worker's clock for one rollup.
pub struct Pacer {
    phase: Phase,
    /// The end of its last merge, or its start.
    last_merge: Instant,
    end_of_rest: Instant,
}

impl Pacer {
    pub fn new(now: Instant) -> Self {
        Self { phase: Phase::Called, last_merge: now, end_of_rest: now }
    }

    /// The rollup has called again.
    pub fn note_call(&mut self) {
        if self.phase == Phase::Leaving {
            self.phase = Phase::Called;
        }
    }

    pub fn decide(&self, now: Instant, backlog: Backlog, threshold: u64) -> Decision {
        let is_rested = now >= self.end_of_rest;
        if backlog.fresh >= threshold {
            return Decision::Merge(Cause::FreshParts(if is_rested {
                MarkedGroups::Recount
            } else {
                MarkedGroups::Leave
            }));
        }
        if !is_rested {
            return self.wait(now, backlog.fresh, threshold);
        }
        let waiting = backlog.fresh + backlog.marks;
        match self.phase {
            _ if waiting >= threshold => Decision::Merge(Cause::Request),
            Phase::Called => Decision::Merge(Cause::Request),
            Phase::Serving if !self.is_out_of_patience(now) => self.wait(now, waiting, threshold),
            Phase::Serving if waiting > 0 => Decision::Merge(Cause::Departure),
            Phase::Serving | Phase::Leaving => Decision::Leave,
        }
    }

    /// To look is to count, so the next look comes when the others should be there.
    fn wait(&self, now: Instant, found: u64, threshold: u64) -> Decision {
        let share_missing = (threshold - found) as f64 / found.max(1) as f64;
        let until_due = (now - self.last_merge).mul_f64(share_missing);
        Decision::Wait(until_due.clamp(SHORTEST_PAUSE, LONGEST_PAUSE))
    }

    /// Whether it leaves a rollup whose merge could not be started.
    pub fn gives_up(&self, now: Instant) -> bool {
        now > self.last_merge.max(self.end_of_rest) + PATIENCE
    }

    fn is_out_of_patience(&self, now: Instant) -> bool {
        now - self.last_merge > PATIENCE
    }

    /// A merge has run from `start` until `now`. Of that, `recount_time` went into marked groups.
    pub fn note_merge(&mut self, cause: Cause, start: Instant, now: Instant, recount_time: Duration) {
        let unforced = if matches!(cause, Cause::FreshParts(_)) { recount_time } else { now - start };
        self.end_of_rest = self.end_of_rest.max(now + unforced * REST);
        self.last_merge = now;
        self.phase = if cause == Cause::Departure { Phase::Leaving } else { Phase::Serving };
    }
}
