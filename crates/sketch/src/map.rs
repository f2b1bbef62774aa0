//! A map from 64-bit keys: entries in the order of their arrival, and an index into them.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use crate::host;
use crate::memory::{self, Memory, Vec};

/// Keys come from users' bytes. Under a secret odd multiplier, they cannot be chosen to collide.
static MULTIPLIER: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(0) | 1);

pub struct Map<V, A: Memory> {
    entries: Vec<(u64, V), A>,
    /// Linear probing, at most half full. A slot is an entry's position plus one, or 0 if it is free.
    slots: Vec<u32, A>,
    multiplier: u64,
}

impl<V, A: Memory> Map<V, A> {
    /// It allocates nothing until the first entry.
    pub fn new(memory: A) -> Self {
        Self { entries: Vec::new_in(memory), slots: Vec::new_in(memory), multiplier: *MULTIPLIER }
    }

    /// Indexes entries whose keys are all different.
    pub fn from_entries(entries: Vec<(u64, V), A>) -> Self {
        let mut map = Self { slots: Vec::new_in(*entries.allocator()), entries, multiplier: *MULTIPLIER };
        map.grow();
        map
    }

    /// Takes the entries, and leaves it empty.
    pub fn take_entries(&mut self) -> Vec<(u64, V), A> {
        std::mem::replace(self, Self::new(self.memory())).entries
    }

    #[inline]
    pub fn entries(&self) -> &[(u64, V)] {
        &self.entries
    }

    pub fn memory(&self) -> A {
        *self.entries.allocator()
    }

    #[inline]
    pub fn get(&self, key: u64) -> Option<&V> {
        self.find(key).ok().map(|position| &self.entries[position].1)
    }

    /// The value of `key`, which `make` gives if there is none yet.
    #[inline]
    pub fn get_or_insert(&mut self, key: u64, make: impl FnOnce() -> V) -> &mut V {
        if 2 * self.entries.len() == self.slots.len() {
            self.grow();
        }
        let position = self.find(key).unwrap_or_else(|free| {
            memory::push(&mut self.entries, (key, make()));
            self.slots[free] = self.entries.len() as u32;
            self.entries.len() - 1
        });
        &mut self.entries[position].1
    }

    /// The position of a key's entry, or else the free slot where it belongs.
    #[inline]
    fn find(&self, key: u64) -> Result<usize, usize> {
        let mask = self.slots.len().checked_sub(1).ok_or(0usize)?;
        // One product alone would put consecutive keys in long runs under some multipliers.
        let product = key.wrapping_mul(self.multiplier);
        let mut slot = ((product ^ product >> 32).wrapping_mul(self.multiplier) >> 32) as usize & mask;
        loop {
            let position = (self.slots[slot] as usize).checked_sub(1).ok_or(slot)?;
            if self.entries[position].0 == key {
                return Ok(position);
            }
            slot = (slot + 1) & mask;
        }
    }

    #[cold]
    fn grow(&mut self) {
        self.slots = memory::zeroed((2 * self.entries.len() + 1).next_power_of_two().max(16), self.memory());
        for position in 0..self.entries.len() {
            host::poll(position);
            let free = self.find(self.entries[position].0).expect_err("keys are unique");
            self.slots[free] = position as u32 + 1;
        }
    }
}
