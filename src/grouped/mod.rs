//! What the fused scan and the planner both know of a grouped query.

mod grain;

pub use self::grain::Grain;
