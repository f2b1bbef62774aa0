//! The steps of a merge. It replaces the parts and marks that one snapshot sees by fewer that say the same.
//!
//! Whatever commits meanwhile is left for the next one, so only merges exclude each other. `upkeep::merging` takes
//! the locks and the snapshot.

mod compact;
pub mod failures;
mod pass;
mod recount;
pub mod schedule;

pub use self::compact::compact;
pub use self::pass::{MergePass, replace_control_row};
pub use self::recount::recount_marked_groups;
