//! A rollup's query.

pub mod admit;
pub mod definition;
pub mod pinned;
pub mod terms;
