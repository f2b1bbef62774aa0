//! Theta sketches: a sample of a set, with a tally for each member in it. Samples unite, intersect and subtract.
//!
//! A sketch holds a threshold θ and every hash of its set below that. Once there are more than k, θ becomes the
//! (k + 1)th smallest. A hash below the final θ was below every earlier one, so its tally is exact, and the bytes
//! depend on no order. See Dasgupta, Lang, Rhodes and Thaler, "A Framework for Estimating Stream Expression
//! Cardinalities" (2016).
//!
//! A [`Sketch`] gathers values and unions, and an [`Intersection`] what many sketches share. Stored bytes are read in
//! place as a [`ThetaRef`].

mod algebra;
mod error;
pub mod format;
mod header;
mod intersection;
mod members;
mod ordering;
mod sketch;
mod view;

pub use error::{Defect, Error, Result};
pub use header::{ALL, Family, Header, Log2k, Weight};
pub use intersection::Intersection;
pub use sketch::Sketch;
pub use view::ThetaRef;

/// A hash of 63 bits, and its tally.
///
/// In memory a tally saturates at 2^64 − 1, and only a result is refused for one above 2^63 − 1. Refusing it sooner
/// would make the error depend on whether its hash had yet been cut from the sample, and so on the order of the rows.
pub type Member = (u64, u64);
