//! The SQL functions of the `theta` type.

mod aggregates;
mod algebra;
pub mod input;
mod io;
mod questions;
