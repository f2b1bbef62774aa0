//! Rollups that maintain themselves. README.md in this folder tells how the pieces keep their promise.
//!
//! A rollup is a view over a table of *parts*. Writers only append to that table, and a merge folds what they wrote.
//!
//! Each module imports only those before it: [`sql`], [`errors`], [`parts`], [`query`], [`catalog`], [`source`],
//! [`coverage`], [`merge`], [`retention`], [`upkeep`], [`read`], [`commands`].

pub mod answer;
mod catalog;
mod commands;
mod coverage;
mod errors;
mod merge;
mod parts;
mod query;
mod read;
mod retention;
mod source;
mod sql;
mod upkeep;

pub use self::read::scan;
