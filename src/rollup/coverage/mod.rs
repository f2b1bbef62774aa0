//! Whether a rollup's parts cover its table, under the active snapshot.
//!
//! Nothing here writes, or starts a worker: it only answers. The way in is `retention::coverage`, which its caller runs
//! as the rollup's owner. Writers and merges ask [`restore`] too.

mod answer;
pub mod history;
pub mod live;
pub mod outdated;
pub mod restore;

pub use self::answer::{Coverage, Question, TableCoverage, UnwrittenRows, unpopulated};
