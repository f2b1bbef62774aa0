//! The logic of rollups that needs no server: when to merge, which parts, and whether all rows were counted.

pub mod calls;
pub mod compaction;
pub mod deleted;
pub mod failures;
pub mod pacing;
pub mod stretches;
pub mod tally;
