//! The fused scan, which stands in for a `Partial Aggregate` over a `Seq Scan`.
//!
//! Most of an aggregate's time is the executor's, spent row by row. This node works on batches of rows, and leaves
//! the rest to PostgreSQL's own `Finalize Aggregate`. Each part has one job:
//!
//! - [`read`] turns a table into batches, and [`shortcut`] spares it the interpreter for common expressions.
//! - [`group`] finds each row's group.
//! - [`aggregate`] adds the rows to their groups' states.
//! - [`run`] drives those three within the memory of a hash aggregate, and [`node`] is its face to the executor.
//!
//! The files that may use `unsafe` are marked where they are declared.

pub mod aggregate;
pub mod budget;
mod group;
pub mod node;
pub mod read;
#[allow(unsafe_code)]
pub mod request;
mod run;
pub mod shortcut;
