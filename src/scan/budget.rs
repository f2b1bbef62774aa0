//! How the fused scan shares out the memory of a hash aggregate. The executor acts on this, and the costs foresee it.

use pgrx::pg_sys;

use crate::pg::server::settings;

/// The most rows in a batch.
pub const MOST_ROWS: usize = 256;

/// A block of spilled rows is written once it has this many words, or a batch's number of rows.
pub const SPILL_BLOCK_WORDS: usize = 256;

/// The memory that each file of spilled rows takes.
pub const SPILL_FILE_BYTES: usize = pg_sys::BLCKSZ as usize + 2 * SPILL_BLOCK_WORDS * size_of::<u64>();

/// Groups that fill the memory with fewer rows each than this are worth the trip through files. That trip costs a row
/// about ten operators, and handing a group on costs thirty, beside what its states cost.
pub fn few_rows(states_cost: f64) -> f64 {
    (30.0 + states_cost) / 10.0
}

#[derive(Clone, Copy)]
pub struct Budget {
    pub limit: usize,
}

impl Budget {
    /// Half of a hash aggregate's memory. The other half is for `Finalize Aggregate`, or the sort under it.
    pub fn current() -> Self {
        Self { limit: settings::hash_memory() / 2 }
    }

    /// The bytes at which the groups are returned. The rest is for what one more batch adds.
    pub fn usable(self) -> usize {
        self.limit / 8 * 7
    }

    /// The bytes for the cells of one time bucket, and as many for their results.
    pub fn for_buckets(self) -> usize {
        (self.limit / 16).clamp(1 << 10, 1 << 20)
    }

    /// `growth` is what the arrays of groups may ask for at once in the next batch.
    pub fn is_full(self, used: usize, growth: usize) -> bool {
        used > self.usable() || used + growth > self.limit
    }

    /// The rows in a batch, where each may grow the states by so many bytes.
    pub fn batch_rows(self, growth: usize) -> usize {
        (self.limit - self.usable()).checked_div(growth).map_or(MOST_ROWS, |rows| rows.clamp(1, MOST_ROWS))
    }

    /// The files that rows are dealt into, a power of two. With too little memory for several, there are none.
    pub fn files(self) -> Option<usize> {
        let affordable = (self.limit / 4 / SPILL_FILE_BYTES).min(256);
        (affordable >= 8).then(|| 1 << affordable.ilog2())
    }
}
