//! The choices that keep a rollup small: when to merge, and which parts.

pub mod calls;
pub mod compaction;
pub mod pacing;
