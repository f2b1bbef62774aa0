//! The planner's paths, and custom scans.

pub mod custom_scan;
pub mod grouping;
pub mod routes;
mod startup;
pub mod subplans;
