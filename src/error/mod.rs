//! The core's errors, each with its SQLSTATE and hint.

mod cms;
mod hll;
mod interop;
mod mistake;
mod theta;

use sketch::key::KeyKind;

pub use crate::pg::ffi::error::{Result, SqlError, SqlState};

const CAST_ADVICE: &str = "An untyped parameter or literal is taken as text: give it a cast, such as $1::bigint.";

/// A hint for a value of the wrong kind. Where that is text, the user may never have meant it to be.
fn with_cast_advice(hint: String, value: KeyKind) -> String {
    if value == KeyKind::Text { format!("{hint} {CAST_ADVICE}") } else { hint }
}
