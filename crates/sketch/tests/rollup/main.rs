//! When a rollup is merged, which of its parts, and whether it has counted all rows.

mod calls;
mod compaction;
mod deleted;
mod failures;
mod pacing;
mod tally;
