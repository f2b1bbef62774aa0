//! A grouped query as typed expressions. The planner and the rollups take a query apart by it, and the fused scan
//! knows its aggregates by it.
//!
//! - [`GroupedQuery`] has its keys, its conditions and its aggregates.
//! - [`AggregateKind`] is the one table of the aggregates that the extension knows.
//! - [`Terms`] says how each aggregate merges across sets of rows, and how it finishes.
//! - [`Grain`] knows a key that cuts time into buckets.

mod aggregate;
mod grain;
mod query;
mod terms;

pub use self::aggregate::{Aggregate, AggregateKind, find_approx_count_distinct, find_hll_add_agg};
pub use self::grain::{Grain, ordinary_values};
pub use self::query::GroupedQuery;
pub use self::terms::{Finish, Merge, Obstacle, Sharing, Terms, built_in_aggregate, null_intersection};
