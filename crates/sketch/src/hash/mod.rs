//! The hash functions. Their results are stored data and never change.

mod fingerprint;
mod murmur3;

pub use fingerprint::fingerprint2011;
pub use murmur2::murmur64a;
pub use murmur3::{murmur3, murmur3_degenerates};

/// What stands for [`xxh3`] in the header of a sketch of any type.
pub const XXH3_NUMBER: u8 = 1;
/// What users call it.
pub const XXH3_NAME: &str = "xxh3";

/// XXH3, 64 bits, with no seed: the hash of the value tier and of Count-Min.
#[inline]
pub fn xxh3(bytes: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(bytes)
}
