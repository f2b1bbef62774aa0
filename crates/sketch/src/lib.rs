//! The algorithms and byte formats of the `hll` extension. Nothing here knows of PostgreSQL.

mod bit_string;
pub mod bucket;
pub mod cms;
pub mod hash;
pub mod hll;
pub mod host;
pub mod interop;
pub mod key;
mod map;
pub mod memory;
mod names;
pub mod rollup;
pub mod simd;
pub mod statistics;
pub mod theta;

/// The most bytes that a stored sketch of any kind may take.
pub const MAX_STORED_BYTES: usize = 256 << 20;
