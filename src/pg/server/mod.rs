//! The running server: transactions, roles, relations, triggers, queries of our own, and workers.

pub mod comparison;
mod components;
pub mod cursor;
pub mod dependency;
mod lock;
pub mod lookup;
pub mod partition;
pub mod pin;
pub mod policy;
mod prepared;
pub mod programs;
pub mod progress;
pub mod relation;
pub mod role;
pub mod settings;
pub mod shared;
pub mod snapshot;
mod statement;
pub mod succession;
mod temp_file;
pub mod transaction;
pub mod trigger;
pub mod trigger_data;
mod tuplestore;
pub mod utility;
pub mod versions;
pub mod worker;
mod writer;

pub use self::lock::AdvisoryLock;
pub use self::prepared::{Estimate, Prepared, is_planning};
pub use self::statement::Statement;
pub use self::temp_file::{TempFile, work_mem_bytes};
pub use self::tuplestore::{StoreCursor, Tuplestore};
pub use self::writer::HeapWriter;
