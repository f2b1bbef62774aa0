//! The rows that one transaction has deleted, so that it is known when it inserts one of them again.
//!
//! Most deletions are for good, so a row only adds its hash to a log. The first lookup makes a hash table of that log,
//! and each later one brings the table up to date. Both go to a file when they outgrow their memory.

use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::host;

/// A hash, with a count in its lowest 32 bits. In the log, that is 1 for a deletion and -1 for a return.
pub type Entry = u128;

const COUNT_MASK: Entry = u32::MAX as Entry;
/// No hash is 0.
const VACANT: Entry = 0;

/// So many slots of the table are read at once, and so many entries of the log.
const BUCKET: usize = 16;
const RUN: usize = 1024;

/// An array of entries on disk. Those that were never written read as 0.
pub trait File {
    fn read(&mut self, first: usize, entries: &mut [Entry]);
    fn write(&mut self, first: usize, entries: &[Entry]);
}

/// The hash of a row. Its columns may come in any order, as they do in partitions. A NULL is left out.
#[derive(Clone, Copy, Default)]
pub struct RowHash(u128);

impl RowHash {
    /// `column` is a number for the column, such as a hash of its name.
    #[inline]
    pub fn add(&mut self, column: u64, value: &[u8]) {
        self.0 = self.0.wrapping_add(xxh3_128_with_seed(value, column));
    }

    fn with_count(self, count: i32) -> Entry {
        self.0 & !COUNT_MASK | 1 << u32::BITS | Entry::from(count as u32)
    }
}

fn count_of(entry: Entry) -> i32 {
    entry as i32
}

/// A hash table with linear probing, at most half full. A row keeps its slot when its count falls to 0.
struct Table {
    slots: Slots,
    capacity: usize,
    used: usize,
    /// It holds this many of the first entries of the log.
    entries_applied: usize,
}

enum Slots {
    InMemory(Vec<Entry>),
    /// From this place in the file on.
    InFile(usize),
}

impl Table {
    /// The place of a row's slot, or of the vacant one that it would take, and what that holds.
    fn find(&self, file: &mut impl File, entry: Entry) -> (usize, Entry) {
        let mut first = (entry >> u64::BITS) as usize % (self.capacity / BUCKET) * BUCKET;
        let mut bucket = [VACANT; BUCKET];
        loop {
            match &self.slots {
                Slots::InMemory(slots) => bucket.copy_from_slice(&slots[first..first + BUCKET]),
                Slots::InFile(start) => file.read(start + first, &mut bucket),
            }
            if let Some(offset) = bucket.iter().position(|&slot| slot == VACANT || (slot ^ entry) & !COUNT_MASK == 0) {
                return (first + offset, bucket[offset]);
            }
            first = (first + BUCKET) % self.capacity;
        }
    }

    fn add(&mut self, file: &mut impl File, entry: Entry, count: i32) {
        let (place, slot) = self.find(file, entry);
        self.used += usize::from(slot == VACANT);
        let slot = RowHash(entry).with_count(count_of(slot).wrapping_add(count));
        match &mut self.slots {
            Slots::InMemory(slots) => slots[place] = slot,
            Slots::InFile(start) => file.write(*start + place, &[slot]),
        }
    }
}

pub struct DeletedRows<F> {
    log_file: F,
    /// The log is so many entries in its file, and then `log_tail`.
    entries_in_file: usize,
    log_tail: Vec<Entry>,
    /// The length that a rollback has cut the log to, until that is carried out.
    cut_to: Option<usize>,
    table: Option<Table>,
    table_file: F,
    /// Each table takes a new part of its file, since that reads as vacant.
    table_file_end: usize,
    /// For the log's tail, and for the table.
    most_in_memory: usize,
}

impl<F: File> DeletedRows<F> {
    /// It takes up to so many bytes of memory.
    pub fn new(most_bytes: usize, log_file: F, table_file: F) -> Self {
        let most_in_memory = 1 << (most_bytes / 2 / size_of::<Entry>()).max(RUN).ilog2();
        Self {
            log_file,
            entries_in_file: 0,
            log_tail: Vec::new(),
            cut_to: None,
            table: None,
            table_file,
            table_file_end: 0,
            most_in_memory,
        }
    }

    pub fn into_files(self) -> [F; 2] {
        [self.log_file, self.table_file]
    }

    /// What [`Self::roll_back`] takes to come back to the present state.
    pub fn savepoint(&self) -> usize {
        self.cut_to.unwrap_or(self.entries_in_file + self.log_tail.len())
    }

    /// It touches no file, so it cannot fail.
    pub fn roll_back(&mut self, savepoint: usize) {
        self.cut_to = Some(savepoint.min(self.savepoint()));
    }

    #[inline]
    pub fn add(&mut self, row: RowHash) {
        self.append(row.with_count(1));
    }

    /// Takes out one deletion of this row. False if none is left.
    pub fn take(&mut self, row: RowHash) -> bool {
        let table = self.updated_table();
        let (_, slot) = table.find(&mut self.table_file, row.with_count(0));
        self.table = Some(table);
        let was_deleted = count_of(slot) > 0;
        if was_deleted {
            self.append(row.with_count(-1));
        }
        was_deleted
    }

    #[inline]
    fn append(&mut self, entry: Entry) {
        self.finish_rollback();
        if self.log_tail.len() == self.most_in_memory {
            self.log_file.write(self.entries_in_file, &self.log_tail);
            self.entries_in_file += self.log_tail.len();
            self.log_tail.clear();
        }
        self.log_tail.push(entry);
    }

    /// A table is taken out while it changes, so that none is left half changed if the host raises an error.
    #[inline]
    fn finish_rollback(&mut self) {
        let Some(length) = self.cut_to else { return };
        if let Some(mut table) = self.table.take() {
            self.apply(length..table.entries_applied, -1, &mut table);
            table.entries_applied = table.entries_applied.min(length);
            self.table = Some(table);
        }
        self.entries_in_file = self.entries_in_file.min(length);
        self.log_tail.truncate(length - self.entries_in_file);
        self.cut_to = None;
    }

    fn updated_table(&mut self) -> Table {
        self.finish_rollback();
        let length = self.savepoint();
        let has_room = |table: &Table| 2 * (table.used + length - table.entries_applied) <= table.capacity;
        let mut table = self.table.take().filter(has_room).unwrap_or_else(|| self.empty_table(length));
        self.apply(table.entries_applied..length, 1, &mut table);
        table.entries_applied = length;
        table
    }

    fn empty_table(&mut self, entries: usize) -> Table {
        let capacity = (3 * entries).next_power_of_two().max(BUCKET);
        let slots = if capacity <= self.most_in_memory {
            Slots::InMemory(vec![VACANT; capacity])
        } else {
            self.table_file_end += capacity;
            Slots::InFile(self.table_file_end - capacity)
        };
        Table { slots, capacity, used: 0, entries_applied: 0 }
    }

    /// Adds these entries of the log to a table, or with a sign of -1 takes them away.
    fn apply(&mut self, entries: std::ops::Range<usize>, sign: i32, table: &mut Table) {
        let mut run = Vec::new();
        let mut next = entries.start;
        while next < entries.end {
            host::check_interrupts();
            let most = RUN.min(entries.end - next);
            run.clear();
            if next < self.entries_in_file {
                run.resize(most.min(self.entries_in_file - next), VACANT);
                self.log_file.read(next, &mut run);
            } else {
                run.extend(&self.log_tail[next - self.entries_in_file..][..most]);
            }
            run.iter().for_each(|&entry| table.add(&mut self.table_file, entry, sign * count_of(entry)));
            next += run.len();
        }
    }
}
