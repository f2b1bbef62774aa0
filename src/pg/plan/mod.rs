//! The planner's paths, and custom scans.

mod append;
pub mod custom_path;
pub mod custom_scan;
pub mod explain;
pub mod finalize;
pub mod grouping;
pub mod hook;
pub mod join;
pub mod keyed;
pub mod operands;
pub mod path;
pub mod routes;
pub mod scan_state;
mod startup;
pub mod subplans;
pub mod table;
pub mod table_function;
