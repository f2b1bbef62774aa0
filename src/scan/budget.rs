//! How the fused scan shares out the memory of a hash aggregate. The executor acts on this, and the costs foresee it.

use super::group::Spill;
use super::read::MOST_ROWS;
use crate::pg::settings;

/// Groups that fill the memory with fewer rows each than this are worth the trip through files.
pub const FEW_ROWS: usize = 4;

#[derive(Clone, Copy)]
pub struct Budget {
    pub limit: usize,
}

impl Budget {
    pub fn current() -> Self {
        Self { limit: settings::hash_memory() }
    }

    /// The bytes at which the groups are returned. The rest is for what one more batch adds.
    pub fn usable(self) -> usize {
        self.limit / 4 * 3
    }

    /// `growth` is what the arrays of groups may ask for at once in the next batch.
    pub fn is_full(self, used: usize, growth: usize) -> bool {
        used > self.usable() || used + growth > self.limit
    }

    /// The rows in a batch where there are keys. Each may grow a state of each aggregate by 16 kB.
    pub fn batch_rows(self, aggregates: usize) -> usize {
        ((self.limit - self.usable()) / (aggregates.max(1) << 14)).clamp(1, MOST_ROWS)
    }

    /// The files that rows are dealt into, a power of two. With too little memory for several, there are none.
    pub fn files(self) -> Option<usize> {
        let affordable = (self.limit / 8 / Spill::FILE_BYTES).min(256);
        (affordable >= 8).then(|| 1 << affordable.ilog2())
    }
}
