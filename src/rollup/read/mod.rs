//! The functions that a rollup's view calls for what its parts do not hold, and the list of rollups.

mod access;
mod column;
mod listing;
mod recount;
mod tables;
mod trial;
mod unite;
