//! HyperLogLog.
//!
//! [`HllRef`] borrows a sketch, from stored bytes or from memory, and everything that only reads takes one.
//! [`Sketch`] owns one and grows with its content. [`Accumulator`], [`Window`] and [`WindowCount`] are the
//! states of aggregates.

mod accumulator;
mod bits;
mod classic;
mod combine;
mod compact;
mod decode;
mod encode;
mod error;
mod estimate;
mod family;
mod gatherer;
mod hashes;
mod print;
mod registers;
mod shape;
mod sketch;
mod table;
mod view;
mod window;

pub use accumulator::Accumulator;
pub use combine::Rule;
pub use compact::Shortening;
pub use decode::Envelope;
pub use encode::Sparsity;
pub use error::{Defect, Error, Result};
pub use estimate::Histogram;
pub use family::Family;
pub use gatherer::Gatherer;
pub use registers::Registers;
pub use shape::{Expthresh, Header, Log2m, Regwidth, Shape};
pub use sketch::Sketch;
pub use view::{Contents, HashesRef, HllRef, RegistersRef, Representation};
pub use window::{Window, WindowCount};
