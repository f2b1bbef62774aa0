//! Reading a rollup: its scan, the functions that its view calls, and the list of rollups.

mod access;
mod column;
pub mod covered;
mod listing;
mod recount;
pub mod scan;
mod tables;
mod trial;
mod unite;
