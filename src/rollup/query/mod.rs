//! A rollup's query: what it may be, what it is made of, what it means, and the settings that it runs under.

pub mod admit;
mod age;
mod clock;
mod definition;
pub mod dependence;
pub mod fact;
pub mod meaning;
pub mod outline;
pub mod pinned;
pub mod results;
mod surroundings;
mod user_code;

pub use self::age::{HistoryAfter, instants_of};
pub use self::definition::{Definition, Spanning, is_a_time};
