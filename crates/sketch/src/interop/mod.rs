//! Other systems' sketches: their formats, and how they hash values.
//!
//! Each format has a file with its reader and its writer. `import` and `export` call them, and `incoming` and
//! `outgoing` hold what they share.

mod barebones;
mod bigquery;
mod cursor;
mod datasketches;
mod error;
mod export;
mod format;
mod import;
mod incoming;
mod mistake;
mod outgoing;
mod protobuf;
mod ranks;
mod reader;
mod redis;
pub mod theta;
mod trino;
mod twin;
mod value;

pub use error::{Defect, Error, ImpossibleRank, Obstacle, Result};
pub use export::export;
pub use format::{BigQueryType, Format};
pub use import::import;
pub use mistake::{Encoding, Mistake};
pub use reader::Reader;
pub use twin::{integer_twin, spelled_integer};
pub use value::{ForeignValue, hash_value, hashes_doubles, theta_hash};
