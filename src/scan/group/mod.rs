//! The table of groups.
//!
//! It tells keys apart by the bytes that they are stored as, and never detoasts one or calls an equality operator.
//! Equal keys with different bytes, such as 1.0 and 1.00, become two partial groups, which `Finalize Aggregate`
//! then unites. So a group may be split at will, and only joining two would be wrong.

mod fingerprint;
#[allow(unsafe_code)]
mod spill;

use sketch::memory::{self, Global};

pub use self::fingerprint::Fingerprints;
use self::fingerprint::is_doubtful;
pub use self::spill::Spill;
use super::read::Batch;
use crate::pg::Value;
use crate::pg::datum::{Column, Layout};

/// The group of each row of a batch.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    /// `None` where all are in `only`.
    pub each: Option<&'a [u32]>,
    pub only: usize,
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
    /// For each key, its code in each group. With one key, the fingerprint serves.
    codes: Vec<memory::Vec<u64>>,
    keys: usize,
    len: usize,
    /// Open addressing with linear probing, at most half full.
    slots: memory::Vec<Slot>,
    fingerprints: Fingerprints,
    found: Vec<u32>,
}

impl Groups {
    pub fn new(layouts: &[Layout], keys: usize) -> Self {
        let columns = layouts.iter().map(|&layout| Column::new(layout)).collect();
        let codes = (0..keys).filter(|_| keys > 1).map(|_| memory::Vec::new()).collect();
        Self {
            columns,
            keys,
            len: 0,
            slots: memory::zeroed(16, Global),
            fingerprints: Fingerprints::default(),
            codes,
            found: Vec::new(),
        }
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
        let codes = self.codes.iter().map(|codes| 8 * codes.capacity()).sum::<usize>();
        codes + size_of_val(self.slots.as_slice()) + self.columns.iter().map(Column::bytes).sum::<usize>()
    }

    /// The bytes that the arrays may ask for if this many groups are added, each with states of `state_bytes`.
    pub fn growth(&self, groups: usize, state_bytes: impl FnOnce() -> usize) -> usize {
        if self.len + groups <= self.slots.len() / 2 {
            return 0;
        }
        (self.len + groups).next_power_of_two()
            * (2 * size_of::<Slot>() + 9 * self.columns.len() + 8 * self.codes.len() + state_bytes())
    }

    /// The group of each row. Those that are new are added.
    pub fn find(&mut self, batch: &Batch<'_>) -> Found<'_> {
        let keys = &batch.columns[..self.keys];
        // That is so without keys, and mostly with a time bucket.
        let is_uniform = keys.iter().all(|key| key.is_uniform());
        let (mut fingerprints, mut found) = (std::mem::take(&mut self.fingerprints), std::mem::take(&mut self.found));
        fingerprints.read(keys, if is_uniform { 1 } else { batch.rows });

        // These reads do not wait for each other, so their cache misses overlap.
        if self.slots.len() > CACHED_SLOTS {
            let mask = self.slots.len() - 1;
            std::hint::black_box(
                fingerprints.each.iter().fold(0, |sum, &each| sum ^ self.slots[each as usize & mask].group),
            );
        }
        found.resize(fingerprints.each.len(), 0);
        for (row, (group, &fingerprint)) in found.iter_mut().zip(&fingerprints.each).enumerate() {
            *group = self.probe(fingerprint).unwrap_or_else(|free| {
                self.slots[free] = Slot { fingerprint, group: self.len as u32 + 1 };
                self.add(batch, &fingerprints, row)
            });
        }
        for key in 0..self.keys {
            // A row that has its group's fingerprint but not its keys gets a group of its own.
            let mut next = 0;
            while let Some(row) = self.first_mismatch(key, batch, &fingerprints, &found, next) {
                (found[row], next) = (self.add(batch, &fingerprints, row), row + 1);
            }
        }
        (self.fingerprints, self.found) = (fingerprints, found);
        Found { each: Some(&self.found[..]).filter(|_| !is_uniform), only: self.found[0] as usize, groups: self.len }
    }

    /// A new group for each row, which no later row is added to.
    pub fn set_apart(&mut self, batch: &Batch<'_>) -> Found<'_> {
        let mut fingerprints = std::mem::take(&mut self.fingerprints);
        fingerprints.read(&batch.columns[..self.keys], batch.rows);
        self.found = (0..batch.rows).map(|row| self.add(batch, &fingerprints, row)).collect();
        self.fingerprints = fingerprints;
        Found { each: Some(&self.found), only: self.found[0] as usize, groups: self.len }
    }

    /// The group with this fingerprint, or else the free slot for it.
    #[inline(always)]
    fn probe(&self, fingerprint: u64) -> Result<u32, usize> {
        let mut place = fingerprint as usize;
        loop {
            place &= self.slots.len() - 1;
            match self.slots[place] {
                Slot { group: 0, .. } => return Err(place),
                slot if slot.fingerprint == fingerprint => return Ok(slot.group - 1),
                _ => place += 1,
            }
        }
    }

    /// The first row from `start` on in which this key is not that of its group.
    #[inline]
    fn first_mismatch(
        &self,
        key: usize,
        batch: &Batch<'_>,
        fingerprints: &Fingerprints,
        found: &[u32],
        start: usize,
    ) -> Option<usize> {
        let (codes, kept, values) = (&fingerprints.codes[key], self.columns[key].values(), batch.columns[key]);
        let rows = || {
            (start..)
                .zip(codes.each[start..].iter().zip(&found[start..]))
                .map(|(row, (&code, &group))| (row, code, group as usize))
        };
        let by_code = self
            .codes
            .get(key)
            .and_then(|kept| rows().find(|&(_, code, group)| kept[group] != code))
            .map(|(row, ..)| row);
        if !codes.has_doubt {
            return by_code;
        }
        let is_word = values.layout().is_word();
        let differs = |row, group| match (values.get(row), kept.get(group)) {
            (Some(value), Some(kept)) => !is_word && value.image() != kept.image(),
            (value, kept) => value.is_some() != kept.is_some(),
        };
        let mut earlier = rows().take_while(|&(row, ..)| Some(row) != by_code);
        earlier
            .find(|&(row, code, group)| is_doubtful(code, is_word) && differs(row, group))
            .map(|(row, ..)| row)
            .or(by_code)
    }

    #[inline(never)]
    fn add(&mut self, batch: &Batch<'_>, fingerprints: &Fingerprints, row: usize) -> u32 {
        self.columns.iter_mut().zip(&batch.columns).for_each(|(column, values)| column.push(values.get(row)));
        self.codes.iter_mut().zip(&fingerprints.codes).for_each(|(kept, codes)| memory::push(kept, codes.each[row]));
        self.len += 1;
        // A small table is kept emptier, since a second probe is a mispredicted branch.
        if self.len * if self.slots.len() < SPARSE_SLOTS { 8 } else { 2 } > self.slots.len() {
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

const SPARSE_SLOTS: usize = 1 << 9;

/// So many slots fit in the processor's nearest caches.
const CACHED_SLOTS: usize = 1 << 13;
