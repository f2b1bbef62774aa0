//! The commands on a rollup.

pub mod create;
pub mod refresh;
