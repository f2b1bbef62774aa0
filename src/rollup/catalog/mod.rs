//! A rollup as the catalog holds it. There is no table of rollups: triggers name each one's relations.

mod remains;
mod rollup;
pub mod search;
pub mod security;
pub mod ties;
pub mod triggers;
pub mod view;

pub use self::remains::{QueryView, Remains};
pub use self::rollup::Rollup;
pub use self::triggers::Mode;
