//! The tables that a rollup is computed from.

pub mod facts;
pub mod recount;
pub mod tables;
