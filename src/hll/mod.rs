//! The SQL functions of the `hll` type.

mod aggregates;
mod arguments;
mod estimates;
mod hashes;
pub mod inputs;
mod insert;
mod interop;
mod io;
mod metadata;
pub mod settings;
mod statistics;
mod unions;
mod windows;
