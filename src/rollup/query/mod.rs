//! A rollup's query: what it may be, what it is made of, what it means, and the settings that it runs under.

pub mod admit;
mod clock;
mod definition;
mod dependence;
pub mod fact;
pub mod meaning;
pub mod pinned;
pub mod results;
mod surroundings;
mod user_code;

pub use self::definition::Definition;
