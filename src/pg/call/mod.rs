//! Functions that SQL calls: their entry points, arguments, state and results.

pub mod aggregate;
pub mod builtin;
pub mod convert;
mod entry;
mod info;
pub mod reuse;
pub mod rows;
pub mod signature;
mod site;

pub use self::aggregate::State;
pub(crate) use self::entry::sql_function;
pub use self::info::{Arg, Call, Cursor, FromDatum, Ret};
pub use self::site::{Any, Arguments, Site};
