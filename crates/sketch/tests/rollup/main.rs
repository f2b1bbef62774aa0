//! When a rollup is merged, and which of its parts.

mod calls;
mod compaction;
mod pacing;
