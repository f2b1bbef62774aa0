//! A grouped query as typed expressions, for the fused scan, the rollups and the planner.

mod grain;

pub use self::grain::Grain;
