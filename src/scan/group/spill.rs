//! Rows set aside in temporary files, to be read back as batches one file at a time.
//!
//! A file is a series of blocks, each a count of rows, a count of words and the words. A row is a mask of its NULLs
//! and then its other values: a word, or a count of words and a copy. Copies are aligned, so they are read in place.

use pgrx::pg_sys::{BufFile, Datum};
use sketch::memory;

use crate::error::{Result, SqlError, SqlState};
use crate::pg::datum::{Column, Layout};
use crate::pg::ffi::guard::check_interrupts;
use crate::pg::pg;
use crate::pg::plan::scan_state::ScanState;
use crate::scan::budget::{SPILL_BLOCK_WORDS, SPILL_FILE_BYTES};
use crate::scan::read::Batch;

const SEEK_SET: i32 = 0;

/// It has no `Drop`: on an error, the transaction closes the files.
pub struct Spill<'q> {
    node: ScanState<'q>,
    batch_rows: usize,
    /// The last one is read first.
    files: Vec<File>,
    /// The last block that was read. They point into it.
    columns: Vec<Column>,
    block: memory::Vec<u64>,
}

struct File {
    /// Null until its first block is written.
    handle: *mut BufFile,
    block: memory::Vec<u64>,
    rows: usize,
}

impl<'q> Spill<'q> {
    /// For batches whose columns have these layouts.
    pub fn new(node: ScanState<'q>, layouts: &[Layout]) -> Self {
        let columns = layouts.iter().map(|&layout| Column::new(layout)).collect();
        Self { node, batch_rows: 1, files: Vec::new(), columns, block: memory::Vec::new() }
    }

    pub fn bytes(&self) -> usize {
        self.files.len() * SPILL_FILE_BYTES
    }

    /// The files that have not been read to their end.
    pub fn files(&self) -> usize {
        self.files.len()
    }

    /// Starts so many files, which will be read in batches of at most `batch_rows`.
    pub fn open(&mut self, files: usize, batch_rows: usize) {
        self.batch_rows = batch_rows;
        self.files.resize_with(files, || File { handle: std::ptr::null_mut(), block: memory::Vec::new(), rows: 0 });
    }

    /// Appends each row of a batch to the file of the next number.
    pub fn write(&mut self, batch: &Batch<'_>, numbers: impl Iterator<Item = usize>) {
        let layouts = self.columns.iter().map(|column| column.values().layout());
        assert!(layouts.eq(batch.columns.iter().map(|values| values.layout())), "the batch has other columns");
        for (row, number) in numbers.enumerate() {
            let File { block, rows, .. } = &mut self.files[number];
            let mask = block.len();
            (0..batch.columns.len().div_ceil(64)).for_each(|_| memory::push(block, 0));
            for (column, values) in batch.columns.iter().enumerate() {
                match values.get(row) {
                    None => block[mask + column / 64] |= 1 << (column % 64),
                    Some(value) if value.layout().is_word() => memory::push(block, value.word()),
                    Some(value) => {
                        let (whole, rest) = value.image().as_chunks();
                        let mut last = [0; 8];
                        last[..rest.len()].copy_from_slice(rest);
                        memory::reserve(block, whole.len() + 2);
                        block.push(whole.len() as u64 + 1);
                        block.extend(whole.iter().chain([&last]).map(|&word| u64::from_ne_bytes(word)));
                    }
                }
            }
            *rows += 1;
            if *rows == self.batch_rows || block.len() >= SPILL_BLOCK_WORDS {
                self.write_block(number);
            }
        }
    }

    fn write_block(&mut self, number: usize) {
        let file = &mut self.files[number];
        let mut counts = [std::mem::take(&mut file.rows), file.block.len()];
        // SAFETY: the node is running, the file is made in its query's memory, and the lengths are the buffers'.
        unsafe {
            if file.handle.is_null() {
                file.handle = self.node.in_query_memory(|| pg!(BufFileCreateTemp(false)));
            }
            pg!(BufFileWrite(file.handle, counts.as_mut_ptr().cast(), size_of_val(&counts)));
            pg!(BufFileWrite(file.handle, file.block.as_mut_ptr().cast(), size_of_val(file.block.as_slice())));
        }
        file.block.clear();
        file.block.shrink_to(2 * SPILL_BLOCK_WORDS);
    }

    /// Ends the writing.
    pub fn rewind(&mut self) -> Result<()> {
        for number in 0..self.files.len() {
            if self.files[number].rows > 0 {
                self.write_block(number);
            }
        }
        self.files.retain(|file| !file.handle.is_null());
        // SAFETY: the files are open.
        let rewound = self.files.iter().all(|file| unsafe { pg!(BufFileSeek(file.handle, 0, 0, SEEK_SET)) } == 0);
        rewound.then_some(()).ok_or_else(unreadable)
    }

    /// The next batch of the current file. At its end, closes it and gives `None`.
    pub fn next_batch(&mut self) -> Result<Option<Batch<'_>>> {
        check_interrupts();
        self.columns.iter_mut().for_each(Column::clear);
        let Some(handle) = self.files.last().map(|file| file.handle) else { return Ok(None) };
        let mut counts = [0usize; 2];
        // SAFETY: the file is open, and the length is the buffer's.
        match unsafe { pg!(BufFileRead(handle, counts.as_mut_ptr().cast(), size_of_val(&counts))) } {
            0 => {
                self.close_after(self.files.len() - 1);
                return Ok(None);
            }
            read if read < size_of_val(&counts) => return Err(unreadable()),
            _ => {}
        }
        let ([rows, words], block) = (counts, &mut self.block);
        block.clear();
        memory::reserve(block, words);
        block.resize(words, 0);
        // SAFETY: as above.
        if unsafe { pg!(BufFileRead(handle, block.as_mut_ptr().cast(), 8 * words)) } < 8 * words {
            return Err(unreadable());
        }

        // SAFETY: `write` put values of these layouts in the block, each after a word. The columns are cleared
        // before the block changes.
        let mut columns: Vec<_> =
            self.columns.iter_mut().map(|column| (column.values().layout(), unsafe { column.lend_to() })).collect();
        let mut next = 0;
        for _ in 0..rows {
            let mask = next;
            next += columns.len().div_ceil(64);
            for (number, (layout, (datums, nulls))) in columns.iter_mut().enumerate() {
                let is_null = block[mask + number / 64] >> (number % 64) & 1 == 1;
                let (datum, len) = match () {
                    () if is_null => (Datum::null(), 0),
                    () if layout.is_word() => (Datum::from(block[next]), 1),
                    () => (Datum::from(block[next + 1..][..block[next] as usize].as_ptr()), 1 + block[next] as usize),
                };
                next += len;
                datums.push(datum);
                nulls.push(is_null);
            }
        }
        columns
            .into_iter()
            .map(|(_, (_, nulls))| nulls)
            .filter(|nulls| !nulls.contains(&true))
            .for_each(|nulls| nulls.clear());
        Ok(Some(Batch { rows, columns: self.columns.iter().map(Column::values).collect() }))
    }

    /// Closes and deletes all files.
    pub fn close(&mut self) {
        self.close_after(0);
    }

    fn close_after(&mut self, kept: usize) {
        self.columns.iter_mut().for_each(Column::clear);
        self.block = memory::Vec::new();
        for file in self.files.drain(kept..).filter(|file| !file.handle.is_null()) {
            // SAFETY: the file is open, and is not used again.
            unsafe { pg!(BufFileClose(file.handle)) };
        }
    }
}

fn unreadable() -> SqlError {
    SqlError::new(SqlState::ERRCODE_IO_ERROR, "could not read back a temporary file of the fused scan")
}
