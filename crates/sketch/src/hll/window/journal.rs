//! Entries in the order of their rows, found by key, at a constant cost for each row.
//!
//! An entry that leaves is only stepped over, and one that is struck out stays in place. The list and its index
//! are made anew when they are full, so the index never has to delete.

use super::Row;
use crate::hll::table;
use crate::host;
use crate::memory::{self, Memory, Vec};

/// In place of the row of an entry that is struck out.
const STRUCK: Row = 0;

/// The position of an entry plus one, or 0 for none.
type Link = u32;

#[derive(Clone, Copy)]
pub struct Entry<K, V> {
    pub key: K,
    pub row: Row,
    pub value: V,
    /// The entry of the same key before this one.
    earlier: Link,
}

pub struct Journal<K, V, A: Memory> {
    entries: Vec<Entry<K, V>, A>,
    /// The entries before this position have left.
    oldest: usize,
    len: usize,
    /// Linear probing, at most half full. A slot links to the newest entry of a key. The bits that no link needs
    /// hold a tag of the key, so that a search seldom has to fetch the entry of another.
    slots: Vec<u32, A>,
    seed: u64,
}

impl<K: Copy + Eq + Into<u64>, V: Copy, A: Memory> Journal<K, V, A> {
    pub fn new(memory: A) -> Self {
        Self { entries: Vec::new_in(memory), oldest: 0, len: 0, slots: Vec::new_in(memory), seed: table::secret() }
    }

    /// The entries that have neither left nor been struck out.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory(&self) -> A {
        *self.entries.allocator()
    }

    pub fn oldest_first(&self) -> impl Iterator<Item = &Entry<K, V>> {
        self.entries[self.oldest..].iter().filter(|entry| entry.row != STRUCK)
    }

    /// Adds the newest entry. First the earlier ones of its key are struck out, from the newest back, for as long
    /// as `outdoes` says so. Returns the value of the one that stopped this, if any did.
    #[inline]
    pub fn push(&mut self, key: K, row: Row, value: V, mut outdoes: impl FnMut(V) -> bool) -> Option<&mut V> {
        if 2 * self.entries.len() == self.slots.len() {
            self.rebuild();
        }
        let mut earlier = self.link(key, self.entries.len());
        while earlier as usize > self.oldest && outdoes(self.entries[earlier as usize - 1].value) {
            let entry = &mut self.entries[earlier as usize - 1];
            (entry.row, earlier) = (STRUCK, entry.earlier);
            self.len -= 1;
        }
        memory::push(&mut self.entries, Entry { key, row, value, earlier });
        self.len += 1;
        (earlier as usize > self.oldest).then(|| &mut self.entries[earlier as usize - 1].value)
    }

    /// Lets the entries up to this row leave, and shows each to `leaving`.
    #[inline]
    pub fn leave_through(&mut self, last: Row, mut leaving: impl FnMut(V)) {
        while let Some(entry) = self.entries.get(self.oldest).filter(|entry| entry.row <= last) {
            if entry.row != STRUCK {
                leaving(entry.value);
                self.len -= 1;
            }
            host::poll(self.oldest);
            self.oldest += 1;
        }
    }

    /// Makes `position` that of the key's newest entry, and gives the one that was.
    #[inline]
    fn link(&mut self, key: K, position: usize) -> Link {
        let (mask, bits) = ((self.slots.len() - 1) as u32, table::scatter(key.into(), self.seed) as u32);
        let (tag, mut slot) = (bits & !mask, bits & mask);
        loop {
            let found = self.slots[slot as usize];
            if found == 0 || found & !mask == tag && self.entries[(found & mask) as usize - 1].key == key {
                self.slots[slot as usize] = tag | (position as Link + 1);
                return found & mask;
            }
            slot = (slot + 1) & mask;
        }
    }

    /// Drops the entries that no longer count, and leaves room for at least as many as remain.
    #[cold]
    fn rebuild(&mut self) {
        let slots = (4 * self.len).next_power_of_two().max(32);
        if slots > Link::MAX as usize {
            host::out_of_memory(slots * size_of::<Link>());
        }
        if slots == self.slots.len() {
            self.slots.fill(0);
        } else {
            self.slots = memory::zeroed(slots, self.memory());
        }
        let mut kept = 0;
        for position in std::mem::take(&mut self.oldest)..self.entries.len() {
            host::poll(position);
            let entry = self.entries[position];
            if entry.row != STRUCK {
                self.entries[kept] = Entry { earlier: self.link(entry.key, kept), ..entry };
                kept += 1;
            }
        }
        self.entries.truncate(kept);
    }
}
