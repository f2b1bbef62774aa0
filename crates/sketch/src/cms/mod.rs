//! Count-Min sketches: how often each value occurred, and which occurred most.
//!
//! A [`Sketch`] is built and encoded. Stored bytes are read in place: as a [`Lookup`] to estimate one value, or as
//! a [`CmsRef`] to list the leaders or to be united.

mod candidates;
mod counters;
mod encode;
mod error;
pub mod format;
mod header;
mod shape;
mod sketch;
#[cfg(test)]
mod tests;
mod top;
mod unlisted;
mod view;

pub use candidates::MAX_ITEM_BYTES;
pub use error::{Defect, Error, Result};
pub use header::{Header, Weight};
pub use shape::Shape;
pub use sketch::Sketch;
pub use top::Leader;
pub use view::{CmsRef, Lookup};
