//! The hash table behind both sets of hashes and sparse registers.
//!
//! It is one power-of-two array of 64-bit entries, which fills a chunk of PostgreSQL's allocator exactly. A
//! table with control bytes beside its entries is just over a power of two, and would take twice the memory.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use crate::host;
use crate::memory::{self, Memory, Vec};

/// Entries come from users' bytes. With a secret in the slot function, they cannot be chosen to collide.
static SECRET: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(0));

/// A seed for [`scatter`].
pub fn secret() -> u64 {
    *SECRET
}

/// Bits whose lowest choose the slot of a key.
#[inline]
pub fn scatter(key: u64, seed: u64) -> usize {
    let product = u128::from(key ^ seed) * 0x9e37_79b9_7f4a_7c15;
    let mixed = (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xd6e8_feb8_6659_fd93);
    (mixed >> 32) as usize
}

/// Open addressing with linear probing. An entry is its key above `VALUE_BITS` bits of value; 0 is a free slot.
pub struct Table<A: Memory, const VALUE_BITS: u32> {
    slots: Vec<u64, A>,
    len: usize,
    seed: u64,
}

impl<A: Memory, const VALUE_BITS: u32> Table<A, VALUE_BITS> {
    /// A table that takes `entries` without growing.
    pub fn with_capacity(entries: usize, memory: A) -> Self {
        let slots = Self::slots_for(entries);
        Self {
            slots: memory::zeroed(slots, memory),
            len: 0,
            // Copying in slot order into a smaller table with the same seed would take quadratic time.
            seed: SECRET.rotate_left(slots.trailing_zeros()),
        }
    }

    /// The slots that keep a table of `entries` at most three quarters full.
    pub fn slots_for(entries: usize) -> usize {
        (entries * 4).div_ceil(3).next_power_of_two().max(4)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The entries, with zeros between them.
    #[inline]
    pub fn slots(&self) -> &[u64] {
        &self.slots
    }

    #[inline]
    pub fn memory(&self) -> A {
        *self.slots.allocator()
    }

    /// Whether the next new entry makes the table grow.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.len * 4 >= self.slots.len() * 3
    }

    /// The first slot that `key` may be in.
    #[inline]
    fn home(&self, key: u64) -> usize {
        scatter(key, self.seed) & (self.slots.len() - 1)
    }

    /// Reads that slot.
    #[inline]
    pub fn touch(&self, key: u64) -> u64 {
        self.slots[self.home(key)]
    }

    /// The slot that holds `key`, or else the free one where it belongs.
    #[inline]
    fn find(&self, key: u64) -> usize {
        let (mut slot, mask) = (self.home(key), self.slots.len() - 1);
        while self.slots[slot] >> VALUE_BITS != key && self.slots[slot] != 0 {
            slot = (slot + 1) & mask;
        }
        slot
    }

    /// The entry of `key`, or 0.
    #[inline]
    pub fn get(&self, key: u64) -> u64 {
        self.slots[self.find(key)]
    }

    /// Stores an entry, which is not 0. Where its key is present, `resolve` picks between the old and the new.
    #[inline]
    pub fn put(&mut self, entry: u64, resolve: impl FnOnce(u64, u64) -> u64) {
        let mut slot = self.find(entry >> VALUE_BITS);
        if self.slots[slot] != 0 {
            self.slots[slot] = resolve(self.slots[slot], entry);
            return;
        }
        if self.is_full() {
            self.grow();
            slot = self.find(entry >> VALUE_BITS);
        }
        self.slots[slot] = entry;
        self.len += 1;
    }

    #[cold]
    fn grow(&mut self) {
        // PostgreSQL keeps a freed chunk of up to 8 kB for reuse, and groups that grow in step never reuse it.
        // Small tables take longer strides, to leave less behind.
        let entries = if self.slots.len() < 1024 { 4 * self.len } else { self.len + 1 };
        let mut grown = Self::with_capacity(entries, self.memory());
        for_each_entry(&self.slots, |entry| {
            let slot = grown.find(entry >> VALUE_BITS);
            grown.slots[slot] = entry;
        });
        grown.len = self.len;
        *self = grown;
    }
}

/// Visits the entries among a table's slots.
#[inline]
pub fn for_each_entry(slots: &[u64], mut visit: impl FnMut(u64)) {
    for (run, slots) in slots.chunks(64).enumerate() {
        host::poll(run * 64 + 63);
        // Free slots fall at random. Testing each in turn would be mispredicted half of the time.
        let mut used = slots.iter().rev().fold(0u64, |used, &slot| used << 1 | u64::from(slot != 0));
        while used != 0 {
            visit(slots[used.trailing_zeros() as usize]);
            used &= used - 1;
        }
    }
}
