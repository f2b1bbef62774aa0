//! What the node asks of an aggregate, and what it feeds it.

use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::Values;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::tree::Expr;
use crate::scan::group::Found;

/// What one row may add to a state that grows, as when a table of hashes doubles.
pub const LARGE_GROWTH: usize = 8 << 10;

/// One call of an aggregate, and its state for each group.
pub trait Aggregator<'q> {
    /// The expressions whose values it is fed.
    fn inputs(&self) -> Vec<Expr<'q>>;

    /// About how many bytes a group of so many rows takes.
    fn group_bytes(&self, rows: f64) -> f64;

    /// The work of handing one group on to `Finalize Aggregate`, in operators.
    fn group_cost(&self) -> f64;

    /// What more it takes to build and hand on a part of a group that has so many rows, in operators.
    fn part_cost(&self, _rows: f64) -> f64 {
        0.0
    }

    /// The work of adding one row, where that for an `hll` is 1.
    fn row_cost(&self) -> f64;

    /// The most bytes that one row may add to its group's state.
    fn row_growth(&self) -> usize {
        LARGE_GROWTH
    }

    fn hazard(&self) -> Hazard {
        Hazard::Never
    }

    /// Whether a state depends on the settings in force at its first row.
    fn reads_settings(&self) -> bool {
        false
    }

    /// Gets ready to run, within about `limit` bytes. The planner asks only the methods above.
    fn begin(&mut self, node: ScanState<'q>, limit: usize);

    fn add(&mut self, feed: &Feed<'_>) -> Result<()>;

    /// A group's partial state, as a `Partial Aggregate` would return it. It is asked for once.
    fn take(&mut self, group: usize) -> Result<Option<Value<'_>>>;

    /// Forgets all groups, and frees their memory.
    fn clear(&mut self);

    /// The memory that its groups take.
    fn bytes(&self) -> usize;
}

/// When a row may make an aggregate raise an error, other than for lack of memory.
#[derive(Clone, Copy, PartialEq)]
pub enum Hazard {
    Never,
    /// Only if the magnitudes of its inputs add up to very much.
    Overflow,
    Anytime,
}

/// The rows of a batch that pass an aggregate's `FILTER`.
pub struct Feed<'a> {
    pub rows: usize,
    pub inputs: Vec<Values<'a>>,
    pub found: Found<'a>,
}

impl Feed<'_> {
    #[inline(always)]
    pub fn group(&self, row: usize) -> usize {
        self.found.each.map_or(self.found.only, |groups| groups[row] as usize)
    }
}
