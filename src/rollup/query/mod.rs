//! A rollup's query: what it may be, what it is made of, and the settings that it runs under.

pub mod admit;
mod definition;
mod dependence;
pub mod pinned;
pub mod results;

pub use self::definition::Definition;
