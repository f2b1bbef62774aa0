//! Whether a rollup's parts cover its table, under the active snapshot.
//!
//! Nothing here writes, or starts a worker: it only answers. The caller has made itself the rollup's owner.

mod answer;
pub mod history;
pub mod live;
pub mod outdated;
pub mod restore;

pub use self::answer::{Coverage, Question, TableCoverage, UnwrittenRows, unpopulated};
