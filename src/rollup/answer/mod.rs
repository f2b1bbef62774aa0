//! Answering a grouped query on a table from one of its rollups.
//!
//! A `RollupAnswer` node gives the rows that a `Partial Aggregate` over the table would, and PostgreSQL finishes them. It takes
//! each part that the query reads as a whole, and asks the table for the rows of all others. The planner only chooses
//! the rollup. The node fits the query to it again whenever it runs, and reads the table if it no longer can.

mod answering;
mod clock;
pub mod fit;
mod gather;
pub mod holdings;
pub mod leaves;
mod measures;
pub mod misfit;
pub mod node;
mod parts;
pub mod question;
pub mod report;
#[allow(unsafe_code)]
pub mod request;
mod states;
pub mod survey;
pub mod table;

pub use crate::rollup::catalog::Rollup;
