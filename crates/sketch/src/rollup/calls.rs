//! The rollups that have called for a merge, in memory that all of a server's processes share.
//!
//! Nothing here waits or fails. A call may be lost, which only leaves some parts unmerged until the next one.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// How many words [`Calls`] takes.
pub const WORDS: usize = 256;

/// No database has the OID 0, so no call is this.
const FREE: u64 = 0;

#[derive(Clone, Copy)]
pub struct Calls<'m> {
    /// A database, and the second in which a worker was asked for that has not started yet.
    launch: &'m AtomicU64,
    /// Each is free, or a database and a rollup of that.
    places: &'m [AtomicU64],
}

fn pack(database: u32, low: u32) -> u64 {
    u64::from(database) << 32 | u64::from(low)
}

fn is_of(database: u32, word: u64) -> bool {
    word >> 32 == u64::from(database)
}

impl<'m> Calls<'m> {
    /// Words that are all zero hold no call.
    pub fn new(words: &'m [AtomicU64; WORDS]) -> Self {
        let [launch, places @ ..] = words;
        Self { launch, places }
    }

    /// Adds a call, unless it is waiting already.
    pub fn post(self, database: u32, rollup: u32) {
        let call = pack(database, rollup);
        if self.places.iter().any(|place| place.load(SeqCst) == call) {
            return;
        }
        if self.places.iter().any(|place| place.compare_exchange(FREE, call, SeqCst, SeqCst).is_ok()) {
            return;
        }
        // Nobody takes the calls of a database that was dropped, so an old one must give way.
        self.places[rollup as usize % self.places.len()].store(call, SeqCst);
    }

    pub fn has_any(self, database: u32) -> bool {
        self.places.iter().any(|place| is_of(database, place.load(SeqCst)))
    }

    /// Takes out the calls of one database, and gives their rollups.
    pub fn take(self, database: u32) -> Vec<u32> {
        let take = |place: &AtomicU64| {
            let call = place.load(SeqCst);
            let is_taken = is_of(database, call) && place.compare_exchange(call, FREE, SeqCst, SeqCst).is_ok();
            is_taken.then_some(call as u32)
        };
        self.places.iter().filter_map(take).collect()
    }

    /// Whether the caller is the one to ask for a worker. A worker takes milliseconds to start, and meanwhile each
    /// caller would else ask for another. The claim lapses with its second, in case that worker never starts.
    pub fn claim_launch(self, database: u32, second: u32) -> bool {
        let claim = pack(database, second);
        self.launch.swap(claim, SeqCst) != claim
    }

    /// That worker has started, or could not be had.
    pub fn end_launch(self) {
        self.launch.store(FREE, SeqCst);
    }
}
