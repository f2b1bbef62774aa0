//! The most frequent items of a stored sketch.

use std::cmp::Reverse;

use super::{CmsRef, Error, Result};
use crate::host;
use crate::memory::{self, Global, Vec};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leader<'a> {
    /// UTF-8, with no zero byte.
    pub item: &'a [u8],
    pub(super) hash: u64,
    pub estimate: u64,
    /// The estimate less the noise. It is approximate.
    pub lower_bound: u64,
}

impl<'a> CmsRef<'a> {
    /// The first `k` candidates, or else `top_k`: by falling estimate, and then by the bytes of their text.
    pub fn top(&self, k: Option<i32>) -> Result<Vec<Leader<'a>>> {
        let k = match k {
            Some(k) => k.try_into().map_err(|_| Error::Negative("k", k.into()))?,
            None => self.header().shape.top_k(),
        };
        let noise = self.noise();
        let mut leaders = Vec::new();
        for (hash, item) in self.candidates() {
            host::check_interrupts();
            let estimate = self.lookup.least_counter(hash);
            memory::push(&mut leaders, Leader { item, hash, estimate, lower_bound: estimate.saturating_sub(noise) });
        }
        host::sort_by_key(&mut leaders, |leader| (Reverse(leader.estimate), leader.item));
        leaders.truncate(k);
        Ok(leaders)
    }

    /// The 95th percentile of the counters, by nearest rank. What other values add to an item's counter is
    /// distributed as the counters themselves are.
    fn noise(&self) -> u64 {
        let above = self.header().shape.cells() / 20;
        if self.used <= above {
            return 0;
        }
        // Only the largest matter, so the rest are dropped whenever they fill half of the room.
        let mut largest = memory::with_capacity(2 * (above + 1), Global);
        let mut least = 0;
        let keep_largest = |counts: &mut Vec<u64>| {
            let least = *counts.select_nth_unstable_by_key(above, |&count| Reverse(count)).1;
            counts.truncate(above + 1);
            least
        };
        self.for_each_counter(|_, count| {
            if count > least {
                largest.push(count);
                if largest.len() == largest.capacity() {
                    least = keep_largest(&mut largest);
                }
            }
        });
        keep_largest(&mut largest)
    }
}
