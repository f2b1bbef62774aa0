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

/// Marked groups may take a scan of the table, so a worker spends at most one part in so many of its time on them.
const RECOUNT_SHARE: u32 = 10;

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

/// One look that a worker takes at a rollup.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Round {
    /// The worker leaves the rollup after it, and so merges however little waits.
    pub is_last: bool,
    /// Whether it may compute marked groups again.
    pub may_recount: bool,
}

#[derive(Debug, PartialEq)]
pub enum Decision {
    Merge,
    Wait(Duration),
}

/// A worker's clock for one rollup.
pub struct Pacer {
    /// The end of its last merge, or its start.
    last_merge: Instant,
    next_recount: Instant,
    has_merged: bool,
}

impl Pacer {
    pub fn new(now: Instant) -> Self {
        Self { last_merge: now, next_recount: now, has_merged: false }
    }

    pub fn round(&self, now: Instant) -> Round {
        Round { is_last: now - self.last_merge > PATIENCE, may_recount: now >= self.next_recount }
    }

    pub fn decide(&self, now: Instant, round: Round, backlog: Backlog, threshold: u64) -> Decision {
        let needed = if round.is_last { 1 } else { threshold };
        let found = backlog.fresh + if round.may_recount { backlog.marks } else { 0 };
        // Whoever called had a reason, which need not be a backlog.
        if !self.has_merged || found >= needed {
            return Decision::Merge;
        }
        // To look is to count, so the next look comes when the rest should be there.
        let share_missing = (needed - found) as f64 / found.max(1) as f64;
        let until_due = (now - self.last_merge).mul_f64(share_missing);
        Decision::Wait(until_due.clamp(SHORTEST_PAUSE, LONGEST_PAUSE))
    }

    /// A merge has ended, of which `recount_time` went into marked groups.
    pub fn note_merge(&mut self, now: Instant, recount_time: Duration) {
        self.last_merge = now;
        self.has_merged = true;
        self.next_recount = self.next_recount.max(now + recount_time * (RECOUNT_SHARE - 1));
    }
}
