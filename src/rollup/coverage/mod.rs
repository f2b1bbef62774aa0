//! Whether a rollup's parts cover its table, under the active snapshot.
//!
//! Nothing here writes, or starts a worker: it only answers. The way in is `retention::coverage`, which its caller runs
//! as the rollup's owner. Writers and merges ask the modules here too.

pub mod ageing;
mod answer;
pub mod first_format;
pub mod history;
pub mod live;
pub mod lost;
pub mod meaning;
pub mod restore;
pub mod tallies;

pub use self::answer::{Coverage, Question, TableCoverage, UnwrittenRows, unpopulated};
