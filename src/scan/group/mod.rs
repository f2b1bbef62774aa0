//! The table of groups.
//!
//! It tells keys apart by the bytes that they are stored as, and never detoasts one or calls an equality operator.
//! Equal keys with different bytes, such as 1.0 and 1.00, become two partial groups, which `Finalize Aggregate`
//! then unites. So a group may be split at will, and only joining two would be wrong.

#[allow(unsafe_code)]
mod spill;

use sketch::hash;
use sketch::memory::{self, Global};

pub use self::spill::Spill;
use super::read::Batch;
use crate::pg::Value;
use crate::pg::value::{Column, Layout, Values};

/// The group of each row of a batch.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    /// `None` where the query has no keys, and all rows are in group 0.
    pub each: Option<&'a [u32]>,
    /// How many groups there are now.
    pub groups: usize,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    fingerprint: u64,
    /// One more than the group's number, or 0 in a free slot.
    group: u32,
}

pub struct Groups {
    /// What each group keeps from its first row: its keys, and the columns that they determine. They are the first
    /// columns of a batch.
    columns: Vec<Column>,
    keys: usize,
    len: usize,
    /// Open addressing with linear probing, at most half full.
    slots: memory::Vec<Slot>,
    fingerprints: Vec<u64>,
    found: Vec<u32>,
}

impl Groups {
    pub fn new(layouts: &[Layout], keys: usize) -> Self {
        let columns = layouts.iter().map(|&layout| Column::new(layout)).collect();
        Self { columns, keys, len: 0, slots: memory::zeroed(16, Global), fingerprints: Vec::new(), found: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn keys(&self) -> usize {
        self.keys
    }

    pub fn value(&self, column: usize, group: usize) -> Option<Value<'_>> {
        self.columns[column].values().get(group)
    }

    /// Forgets the groups and frees their memory.
    pub fn clear(&mut self) {
        let layouts: Vec<_> = self.columns.iter().map(|column| column.values().layout()).collect();
        *self = Self::new(&layouts, self.keys);
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.slots.as_slice()) + self.columns.iter().map(Column::bytes).sum::<usize>()
    }

    /// The bytes that the arrays may ask for if this many groups are added, each with states of `state_bytes`.
    pub fn growth(&self, groups: usize, state_bytes: impl FnOnce() -> usize) -> usize {
        if self.len + groups <= self.slots.len() / 2 {
            return 0;
        }
        (self.len + groups).next_power_of_two() * (2 * size_of::<Slot>() + 9 * self.columns.len() + state_bytes())
    }

    /// The group of each row. Those that are new are added.
    pub fn find(&mut self, batch: &Batch<'_>) -> Found<'_> {
        if self.keys == 0 {
            if self.len == 0 {
                self.add(batch, 0);
            }
            return Found { each: None, groups: 1 };
        }
        let (mut fingerprints, mut found) = (std::mem::take(&mut self.fingerprints), std::mem::take(&mut self.found));
        fingerprint(&batch.columns[..self.keys], &mut fingerprints);

        // These reads do not wait for each other, so their cache misses overlap.
        if self.slots.len() > CACHED_SLOTS {
            let mask = self.slots.len() - 1;
            std::hint::black_box(
                fingerprints.iter().fold(0, |sum, &each| sum ^ self.slots[each as usize & mask].group),
            );
        }
        found.clear();
        found.extend(fingerprints.iter().enumerate().map(|(row, &fingerprint)| self.probe(fingerprint, batch, row)));

        // `mix` loses nothing, so the fingerprint of one word tells it from any other word.
        let is_exact = self.keys == 1 && batch.columns[0].layout().is_word() && !fingerprints.contains(&mix(NULL));
        if !is_exact {
            (0..self.keys).for_each(|key| self.verify(key, batch, &mut found));
        }
        (self.fingerprints, self.found) = (fingerprints, found);
        Found { each: Some(&self.found), groups: self.len }
    }

    /// The group with this fingerprint.
    #[inline(always)]
    fn probe(&mut self, fingerprint: u64, batch: &Batch<'_>, row: usize) -> u32 {
        let mut place = fingerprint as usize;
        loop {
            place &= self.slots.len() - 1;
            let slot = self.slots[place];
            if slot.group == 0 {
                self.slots[place] = Slot { fingerprint, group: self.len as u32 + 1 };
                return self.add(batch, row);
            }
            if slot.fingerprint == fingerprint {
                return slot.group - 1;
            }
            place += 1;
        }
    }

    /// Gives a group of its own to each row that has its group's fingerprint, but not this key of it.
    fn verify(&mut self, key: usize, batch: &Batch<'_>, found: &mut [u32]) {
        let values = batch.columns[key];
        let mut next = 0;
        while let Some(row) = first_mismatch(self.columns[key].values(), values, found, next) {
            found[row] = self.add(batch, row);
            next = row + 1;
        }
    }

    #[inline(never)]
    fn add(&mut self, batch: &Batch<'_>, row: usize) -> u32 {
        self.columns.iter_mut().zip(&batch.columns).for_each(|(column, values)| column.push(values.get(row)));
        self.len += 1;
        if self.len * 2 > self.slots.len() {
            self.grow();
        }
        u32::try_from(self.len).expect("the memory holds fewer groups") - 1
    }

    fn grow(&mut self) {
        let mut slots: memory::Vec<Slot> = memory::zeroed(2 * self.slots.len(), Global);
        let mask = slots.len() - 1;
        for (step, &old) in self.slots.iter().enumerate().filter(|(_, slot)| slot.group != 0) {
            sketch::host::poll(step);
            let free = (old.fingerprint as usize & mask..).map(|slot| slot & mask).find(|&slot| slots[slot].group == 0);
            slots[free.expect("the table has free slots")] = old;
        }
        self.slots = slots;
    }
}

/// So many slots fit in the processor's nearest caches.
const CACHED_SLOTS: usize = 1 << 13;

/// What NULL counts as in a fingerprint.
const NULL: u64 = 0x6e75_6c6c_6e75_6c6c;

/// The first row from `start` on whose value is not that of its group.
#[inline]
fn first_mismatch(kept: Values<'_>, values: Values<'_>, found: &[u32], start: usize) -> Option<usize> {
    let mut rows = (start..found.len()).map(|row| (row, found[row] as usize));
    let mismatch = if values.layout().is_word() {
        rows.find(|&(row, group)| kept.get(group).map(Value::word) != values.get(row).map(Value::word))
    } else {
        rows.find(|&(row, group)| match values.short_image(row) {
            Some(image) => kept.short_image(group) != Some(image),
            None => kept.get(group).map(Value::image) != values.get(row).map(Value::image),
        })
    };
    mismatch.map(|(row, _)| row)
}

/// Replaces `fingerprints` with a hash of each row's keys.
pub fn fingerprint(keys: &[Values<'_>], fingerprints: &mut Vec<u64>) {
    fingerprints.clear();
    fingerprints.resize(keys[0].len(), 0);
    for &key in keys {
        let rows = fingerprints.iter_mut().zip(0..key.len());
        if key.layout().is_word() {
            rows.for_each(|(each, row)| *each = mix(each.rotate_left(1) ^ key.get(row).map_or(NULL, Value::word)));
        } else {
            let long = |row| key.get(row).map_or(NULL, |value| hash::xxh3(value.image()));
            rows.for_each(|(each, row)| {
                *each = mix(each.rotate_left(1) ^ key.short_image(row).unwrap_or_else(|| long(row)))
            });
        }
    }
}

/// A bijection whose low bits depend on all of its input.
#[inline]
fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    word ^ word >> 32
}
