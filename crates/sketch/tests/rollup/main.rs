//! When a rollup is merged, and which of its parts.

mod compaction;
mod pacing;
