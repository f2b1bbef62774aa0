//! A rollup's groups, read in the order of their keys.
//!
//! The index of the parts begins with the kind, so the merged parts, the fresh ones and the marks each come in that order.
//! A [`Reader`] merges those three streams. What the index cannot give in order is sorted first and joins as one more:
//! rows with long keys, and the partial rows of a table that the parts do not cover.

mod marked;
pub mod merger;
pub mod node;
pub mod profile;
pub mod reader;
#[allow(unsafe_code)]
pub mod request;
pub mod security;
mod stream;
mod stretch;
mod unmerged;
