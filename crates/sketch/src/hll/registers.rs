//! Registers in memory: a table of those that are set while they are few, then one byte for each.

use super::Log2m;
use super::table::Table;
use super::view::{Layout, RegistersRef};
use crate::memory::{self, Global, Memory, Vec};

pub struct Registers<A: Memory = Global> {
    log2m: Log2m,
    store: Store<A>,
}

enum Store<A: Memory> {
    /// Entries are made by [`entry`].
    Sparse(Table<A, 8>),
    Dense(Vec<u8, A>),
}

/// A register's key in the table. It is never 0, so that an entry is not, whatever its rank.
#[inline]
fn key(index: u32) -> u64 {
    u64::from(index) + 1
}

#[inline]
fn entry(index: u32, rank: u8) -> u64 {
    key(index) << 8 | u64::from(rank)
}

/// The index and rank in a table entry.
#[inline]
pub(super) fn split_entry(entry: u64) -> (u32, u8) {
    ((entry >> 8) as u32 - 1, entry as u8)
}

impl<A: Memory> Registers<A> {
    /// Registers that are all 0, of which about `expected` will be set.
    pub fn with_capacity(log2m: Log2m, expected: usize, memory: A) -> Self {
        let store = if Self::suits_table(log2m, expected) {
            Store::Sparse(Table::with_capacity(expected, memory))
        } else {
            Store::Dense(memory::zeroed(log2m.registers(), memory))
        };
        Self { log2m, store }
    }

    /// A table is slower than the array, so it must save at least half of the memory.
    fn suits_table(log2m: Log2m, entries: usize) -> bool {
        Table::<A, 8>::slots_for(entries) * 8 <= log2m.registers() / 2
    }

    /// The array of all registers, if that is how they are kept.
    #[inline]
    pub fn as_dense(&self) -> Option<&[u8]> {
        match &self.store {
            Store::Sparse(_) => None,
            Store::Dense(dense) => Some(dense),
        }
    }

    #[inline]
    pub(super) fn as_dense_mut(&mut self) -> Option<&mut [u8]> {
        match &mut self.store {
            Store::Sparse(_) => None,
            Store::Dense(dense) => Some(dense),
        }
    }

    /// The array of all registers, which is made if need be.
    pub fn make_dense(&mut self) -> &mut Vec<u8, A> {
        if let Store::Sparse(table) = &self.store {
            let mut dense = memory::zeroed(self.log2m.registers(), table.memory());
            self.as_ref().for_each(|index, rank| dense[index as usize] = rank);
            self.store = Store::Dense(dense);
        }
        match &mut self.store {
            Store::Dense(dense) => dense,
            Store::Sparse(_) => unreachable!("made dense above"),
        }
    }

    #[inline]
    pub fn get(&self, index: u32) -> u8 {
        match &self.store {
            Store::Sparse(table) => table.get(key(index)) as u8,
            Store::Dense(dense) => dense[index as usize],
        }
    }

    /// Keeps the higher of a register and `rank`.
    #[inline(always)]
    pub fn raise(&mut self, index: u32, rank: u8) {
        match &mut self.store {
            Store::Dense(dense) => dense[index as usize] = rank.max(dense[index as usize]),
            Store::Sparse(_) => self.put(index, rank, u64::max),
        }
    }

    /// Overwrites a register.
    #[inline]
    pub fn set(&mut self, index: u32, rank: u8) {
        match &mut self.store {
            Store::Dense(dense) => dense[index as usize] = rank,
            Store::Sparse(_) => self.put(index, rank, |_, new| new),
        }
    }

    #[inline(never)]
    fn put(&mut self, index: u32, rank: u8, resolve: impl FnOnce(u64, u64) -> u64) {
        assert!((index as usize) < self.log2m.registers());
        if let Store::Sparse(table) = &mut self.store {
            table.put(entry(index, rank), resolve);
            if table.is_full() && !Self::suits_table(self.log2m, table.len() + 1) {
                self.make_dense();
            }
        }
    }

    /// Keeps the higher of each register and the one in `other`, which has the same precision.
    pub fn raise_all(&mut self, other: RegistersRef<'_>) {
        assert_eq!(self.log2m, other.log2m);
        if other.is_dense() {
            self.make_dense();
        }
        match self.as_dense_mut() {
            Some(dense) => other.raise(dense),
            None => other.for_each(|index, rank| self.raise(index, rank)),
        }
    }

    #[inline]
    pub fn as_ref(&self) -> RegistersRef<'_> {
        let layout = match &self.store {
            Store::Sparse(table) => Layout::Table(table.slots()),
            Store::Dense(dense) => Layout::Dense(dense),
        };
        RegistersRef { log2m: self.log2m, layout }
    }
}
