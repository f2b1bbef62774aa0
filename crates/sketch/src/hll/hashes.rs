//! The exact set of hashes that a small sketch keeps.

use super::table::Table;
use super::view::HashesRef;
use crate::memory::Memory;

/// As many as leave an aggregate's whole state within a 128-byte chunk.
const INLINE: usize = 11;

pub enum Hashes<A: Memory> {
    /// The unused places repeat the first hash, so a lookup compares them all without a branch.
    Few { len: u8, hashes: [u64; INLINE] },
    /// The table cannot hold the hash 0.
    Many { has_zero: bool, table: Table<A, 0> },
}

impl<A: Memory> Hashes<A> {
    /// An empty set that takes `capacity` hashes without growing.
    #[inline]
    pub fn with_capacity(capacity: usize, memory: A) -> Self {
        if capacity <= INLINE {
            return Self::Few { len: 0, hashes: [0; INLINE] };
        }
        let table = Table::with_capacity(capacity, memory);
        Self::Many { has_zero: false, table }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Few { len, .. } => usize::from(*len),
            Self::Many { has_zero, table } => table.len() + usize::from(*has_zero),
        }
    }

    /// Its hashes, if they fill the places that need no table.
    #[inline(always)]
    pub fn all_inline_places(&self) -> Option<&[u64]> {
        match self {
            Self::Few { len, hashes } if usize::from(*len) == INLINE => Some(hashes),
            _ => None,
        }
    }

    #[inline]
    pub fn insert(&mut self, hash: u64, memory: A) {
        match self {
            Self::Few { len: len @ 0, hashes } => (*len, *hashes) = (1, [hash; INLINE]),
            Self::Few { hashes, .. } if hashes.iter().fold(false, |seen, &old| seen | (old == hash)) => {}
            Self::Few { len, hashes } if usize::from(*len) < INLINE => {
                hashes[usize::from(*len)] = hash;
                *len += 1;
            }
            Self::Few { hashes, .. } => *self = Self::spilled(hashes, hash, memory),
            Self::Many { has_zero, .. } if hash == 0 => *has_zero = true,
            Self::Many { table, .. } => table.put(hash, |old, _| old),
        }
    }

    #[inline(never)]
    fn spilled(hashes: &[u64], one_more: u64, memory: A) -> Self {
        let mut many = Self::with_capacity(2 * INLINE, memory);
        for &hash in hashes.iter().chain([&one_more]) {
            many.insert(hash, memory);
        }
        many
    }

    #[inline]
    pub fn as_ref(&self) -> HashesRef<'_> {
        match self {
            Self::Few { len, hashes } => HashesRef::list(&hashes[..usize::from(*len)]),
            Self::Many { has_zero, table } => HashesRef::table(table.slots(), *has_zero, self.len()),
        }
    }
}
