//! Whether a rollup's parts cover its table.

pub mod history;
pub mod outdated;
pub mod restored;
