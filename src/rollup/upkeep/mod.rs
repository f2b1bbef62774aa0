//! What keeps a rollup current with no help: the triggers that append parts, and the merges that fold them.

mod countdown;
mod feed;
mod flush;
pub mod merging;
mod moves;
mod pending;
pub mod rearm;
mod reload;
pub mod returns;
mod revisions;
mod routine;
mod share;
mod triggers;
mod truncate;
pub mod upgrade;
mod worker;

pub use self::flush::flush_before_use;
pub use self::pending::unwritten_rows;
