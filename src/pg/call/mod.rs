//! Functions that SQL calls: their entry points, arguments, state and results.

pub mod aggregate;
pub mod builtin;
pub mod convert;
mod entry;
mod info;
pub mod lease;
pub mod partial;
pub mod reuse;
pub mod rows;
pub mod signature;
mod site;
mod varlena;

pub use self::aggregate::State;
pub(crate) use self::entry::sql_function;
pub(in crate::pg) use self::info::FromDatum;
pub use self::info::{Arg, Call, Cursor, Ret};
pub use self::site::{Any, Arguments, CallSite};
pub use self::varlena::{FromVarlena, Output, Stored};
