//! The most that an item can have which is not among a sketch's leaders.
//!
//! A union knows the text only of items that some input kept, so its list may lack even the most frequent. But its
//! counters have counted every item: one of weight w has raised a counter in each row to w or more. So the counters of
//! the leaders are set aside, and the largest of the others bounds every item that has even one of them.
//!
//! An item escapes that only if each of its counters is a leader's too. With m leaders set aside, the chance is
//! (m / width)^depth. Sharing an item's counters helps a candidate to become a leader, so that chance is taken once for
//! each candidate. Where it would pass [`RISK`], fewer leaders are set aside, and the bound is higher.

use super::{CmsRef, Result, Shape};
use crate::host;
use crate::memory::{self, Global};

/// The highest chance that the bound is too low.
const RISK: f64 = 1e-4;

impl CmsRef<'_> {
    /// A bound on the true count of each item that is not among the first `top_k` of [`Self::top`].
    pub fn unlisted_bound(&self) -> Result<u64> {
        let shape = self.header().shape;
        let ranked = self.top(Some(i32::MAX))?;
        let (leaders, others) = ranked.split_at(leaders_to_set_aside(shape, ranked.len()));

        let mut set_aside = memory::with_capacity(leaders.len() * shape.depth(), Global);
        set_aside.extend(leaders.iter().flat_map(|leader| shape.cells_of(leader.hash)));
        host::sort_by_key(&mut set_aside, |&cell| cell);

        let mut bound = others.first().map_or(0, |next| next.estimate);
        let mut largest_in_row = [0; Shape::MAX_DEPTH];
        self.for_each_counter(|cell, count| {
            let largest = &mut largest_in_row[cell / shape.width()];
            *largest = count.max(*largest);
            if count > bound && set_aside.binary_search(&cell).is_err() {
                bound = count;
            }
        });
        // No item at all has more than the largest counter of any one row.
        Ok(largest_in_row[..shape.depth()].iter().copied().fold(bound, u64::min))
    }
}

fn leaders_to_set_aside(shape: Shape, candidates: usize) -> usize {
    let risk = |leaders: usize| candidates as f64 * (leaders as f64 / shape.width() as f64).powi(shape.depth() as i32);
    (1..=shape.top_k().min(candidates)).take_while(|&leaders| risk(leaders) <= RISK).count()
}
