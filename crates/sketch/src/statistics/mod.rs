//! What sketches say beyond a count: how far off it may be, and how their sets overlap.

mod bounds;
mod collisions;
mod comparison;
mod likelihood;
mod operand;
mod overlap;
mod overlap_bounds;
mod profile;
mod sampling;

pub use bounds::{Bounds, Confidence};
pub use overlap::{Overlap, check_set_count, intersection};
pub use overlap_bounds::Part;
pub use sampling::Sampling;
