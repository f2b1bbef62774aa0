//! The core's errors, each with its SQLSTATE and hint.

mod cms;
mod hll;
mod interop;

pub use crate::pg::error::{Result, SqlError, SqlState};
