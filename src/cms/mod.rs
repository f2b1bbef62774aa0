//! The SQL functions of the `cms` type.

mod aggregates;
mod input;
mod io;
mod item;
mod questions;
mod scalars;
