//! The size of a set, from how many of its members a sample has kept.
//!
//! That number is binomial. The interval has every size under which neither tail of it is too unlikely, as Clopper and
//! Pearson's has for a proportion. So it holds for a sample of a few members, or of none.

use super::{Bounds, Confidence};

/// The chance with which each member is kept.
#[derive(Clone, Copy, Debug)]
pub struct Sampling {
    share: f64,
    /// Of being kept against being dropped. It is infinite where all are kept.
    odds: f64,
}

impl Sampling {
    /// A chance of `part` in `whole`, which is above 0.
    pub fn new(part: u64, whole: u64) -> Self {
        Self { share: part as f64 / whole as f64, odds: part as f64 / (whole - part) as f64 }
    }

    pub fn estimate(self, kept: usize) -> f64 {
        kept as f64 / self.share
    }

    pub fn bounds(self, kept: usize, confidence: Confidence) -> Bounds {
        if self.odds.is_infinite() {
            return Bounds::exact(kept as i64);
        }
        let (estimate, tail) = (self.estimate(kept).round() as i64, confidence.miss / 2.0);
        let stride = ((kept as f64 + 1.0).sqrt() / self.share) as i64;
        let farthest =
            |limit, side: usize| last_likely(estimate, limit, stride, |size| self.tails(kept, size)[side] > tail);
        // While any member may have been dropped, no count is certain.
        Bounds { estimate, lower: farthest(kept as i64, 1), upper: farthest(i64::MAX, 0).max(kept as i64 + 1) }
    }

    /// The chances that a set of this size has at most so many kept, and at least so many.
    ///
    /// Each term is taken relative to that of `kept` itself, so no factorial of a size up to 2^63 is needed.
    fn tails(self, kept: usize, size: i64) -> [f64; 2] {
        let (dropped, kept) = ((size - kept as i64) as f64, kept as f64);
        let fewer = series(|step| (kept - step) / ((dropped + step + 1.0) * self.odds));
        let more = series(|step| (dropped - step) * self.odds / (kept + step + 1.0));
        [fewer, more].map(|tail| (1.0 + tail) / (1.0 + fewer + more))
    }
}

/// r(0) + r(0)·r(1) + …, for ratios that fall. It stops at a sum beside which 1 is no chance that a confidence can name.
fn series(ratio: impl Fn(f64) -> f64) -> f64 {
    let (mut step, mut term, mut sum) = (0.0, 1.0, 0.0);
    while term > 1e-12 * sum && sum < 1e30 {
        term *= ratio(step);
        sum += term;
        step += 1.0;
    }
    sum
}

/// The last size on the way from `start` to `limit` that is likely, or else `start`. Past it, none is.
fn last_likely(start: i64, limit: i64, mut stride: i64, is_likely: impl Fn(i64) -> bool) -> i64 {
    let mut likely = start;
    let mut unlikely = loop {
        let next = likely + (limit - likely).clamp(-stride, stride);
        if next == likely {
            return likely;
        } else if !is_likely(next) {
            break next;
        }
        (likely, stride) = (next, stride.saturating_mul(2));
    };
    while likely.abs_diff(unlikely) > 1 {
        let middle = likely.midpoint(unlikely);
        *(if is_likely(middle) { &mut likely } else { &mut unlikely }) = middle;
    }
    likely
}
