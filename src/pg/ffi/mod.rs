//! The border between Rust and C: errors, memory, lists and strings.

pub mod backend;
pub mod context;
pub mod encoding;
pub mod error;
pub mod guard;
pub mod memory;
pub mod node;
pub mod string;
