//! The tables that hold a rollup's rows: how each is known, and how groups are computed from them.

mod leaf;
mod lookups;
pub mod origin;
mod recount;
pub mod row_hasher;
pub mod sample;
pub mod scan;
pub mod settlement;
pub mod tally;

pub use self::leaf::Leaf;
pub use self::recount::Recount;
