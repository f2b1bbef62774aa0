//! Many values of one type, each of which may be NULL.

use std::hint::select_unpredictable;
use std::ops::Range;

use pgrx::pg_sys::{self, Datum};
use sketch::memory::{self, Global, Vec};

use super::layout::Layout;
use super::value::Value;
use crate::pg::ffi::guard::pg;

/// It owns what its values point to: [`Self::push`] makes a copy, and each value that it lends borrows from it.
///
/// The eight bytes before the end of each value can be read, for [`Values::short_images`].
pub struct Column {
    layout: Layout,
    datums: Vec<Datum>,
    /// Empty where no value is NULL.
    nulls: Vec<bool>,
    /// The copies. A block never grows, so they never move.
    blocks: Vec<Vec<u64>>,
    block_bytes: usize,
}

impl Column {
    pub fn new(layout: Layout) -> Self {
        Self { layout, datums: Vec::new(), nulls: Vec::new(), blocks: Vec::new(), block_bytes: 0 }
    }

    #[inline(always)]
    pub fn values(&self) -> Values<'_> {
        Values { layout: self.layout, datums: &self.datums, nulls: &self.nulls }
    }

    /// The memory that its copies take.
    #[inline]
    pub fn copied_bytes(&self) -> usize {
        self.block_bytes
    }

    /// All the memory that it takes.
    pub fn bytes(&self) -> usize {
        self.block_bytes + self.datums.capacity() * size_of::<Datum>() + self.nulls.capacity()
    }

    /// Removes the values, and keeps a little memory for the next.
    #[inline]
    pub fn clear(&mut self) {
        self.datums.clear();
        self.nulls.clear();
        if let Some(last) = self.blocks.pop() {
            self.blocks.clear();
            self.block_bytes = 0;
            if last.capacity() <= LARGEST_BLOCK {
                self.add_block(last);
            }
        }
    }

    /// Removes the values, and frees all their memory.
    pub fn release(&mut self) {
        *self = Self::new(self.layout);
    }

    /// Appends a copy of the value as it is stored. What is compressed or in a TOAST table stays so.
    #[inline(always)]
    pub fn push(&mut self, value: Option<Value<'_>>) {
        if value.is_none() || !self.nulls.is_empty() {
            self.note_null(value.is_none());
        }
        let datum = value.map_or(Datum::null(), |value| {
            assert!(value.layout == self.layout, "the value has another type");
            if self.layout.is_word() { value.datum } else { self.copy(value) }
        });
        memory::push(&mut self.datums, datum);
    }

    /// Replaces the values with so many of this one, which share one copy.
    pub fn fill(&mut self, value: Option<Value<'_>>, rows: usize) {
        self.clear();
        self.push(value);
        memory::reserve(&mut self.datums, rows);
        self.datums.resize(rows, self.datums[0]);
        self.nulls.resize(if value.is_none() { rows } else { 0 }, true);
    }

    /// Replaces the values of a column of booleans.
    pub fn set_flags(&mut self, flags: &[bool]) {
        assert!(self.layout.is_word() && self.layout.fixed_len() == Some(1), "the column holds no booleans");
        self.clear();
        memory::reserve(&mut self.datums, flags.len());
        self.datums.resize(flags.len(), Datum::null());
        self.datums.iter_mut().zip(flags).for_each(|(datum, &flag)| *datum = Datum::from(usize::from(flag)));
    }

    #[inline]
    fn note_null(&mut self, is_null: bool) {
        if self.nulls.len() < self.datums.len() {
            self.nulls = memory::zeroed(self.datums.len(), Global);
        }
        memory::push(&mut self.nulls, is_null);
    }

    fn copy(&mut self, value: Value<'_>) -> Datum {
        if value.is_in_memory() {
            // SAFETY: it is a varlena. The result is a new one of the same type, and is not used once it is freed.
            return unsafe {
                let flat = pg!(detoast_external_attr(value.datum.cast_mut_ptr::<pg_sys::varlena>()));
                let copy = self.copy(Value::new(flat.into(), self.layout));
                pg!(pfree(flat.cast()));
                copy
            };
        }
        let image = value.image();
        let words = image.len().div_ceil(8);
        if self.blocks.last().is_none_or(|block| block.capacity() - block.len() < words) {
            let usual = (self.block_bytes / 8).clamp(32, LARGEST_BLOCK);
            self.add_block(memory::with_capacity(usual.max(1 + words), Global));
        }
        let block = self.blocks.last_mut().expect("there is a block");
        // SAFETY: the block has room for so many words, and all of them are written.
        unsafe {
            let start = block.as_mut_ptr().add(block.len());
            start.add(words - 1).write(0);
            start.cast::<u8>().copy_from_nonoverlapping(image.as_ptr(), image.len());
            block.set_len(block.len() + words);
            start.into()
        }
    }

    /// A block starts with a word that belongs to no value.
    fn add_block(&mut self, mut block: Vec<u64>) {
        block.clear();
        block.push(0);
        self.block_bytes += 8 * block.capacity();
        memory::push(&mut self.blocks, block);
    }

    /// The datums and NULL flags of an empty column, for values that lie elsewhere.
    ///
    /// # Safety
    /// What is put there has the column's layout, and stays in place until the column is cleared. The eight bytes
    /// before the end of each can be read. There are no flags, or one for each datum.
    #[inline]
    pub unsafe fn lend_to(&mut self) -> (&mut Vec<Datum>, &mut Vec<bool>) {
        self.clear();
        (&mut self.datums, &mut self.nulls)
    }

    /// Moves these rows, which ascend, to the places from `start` on.
    pub fn move_up(&mut self, start: usize, rows: &[u16]) {
        fn compact<T: Copy>(items: &mut [T], start: usize, rows: &[u16]) {
            if !items.is_empty() {
                rows.iter().enumerate().for_each(|(to, &from)| items[start + to] = items[usize::from(from)]);
            }
        }
        compact(&mut self.datums, start, rows);
        compact(&mut self.nulls, start, rows);
    }
}

/// In words. A larger value gets a block of its own.
const LARGEST_BLOCK: usize = 512;

/// No short image is even.
pub const LONG_IMAGE: u64 = 2;

/// Some values that a [`Column`] has lent.
#[derive(Clone, Copy)]
pub struct Values<'a> {
    layout: Layout,
    datums: &'a [Datum],
    /// Empty only if no value is NULL.
    nulls: &'a [bool],
}

/// Room for [`Values::gather`].
#[derive(Default)]
pub struct Gathered(std::vec::Vec<Datum>, std::vec::Vec<bool>);

impl<'a> Values<'a> {
    #[inline(always)]
    pub fn len(self) -> usize {
        self.datums.len()
    }

    #[inline(always)]
    pub fn layout(self) -> Layout {
        self.layout
    }

    #[inline(always)]
    pub fn get(self, row: usize) -> Option<Value<'a>> {
        let datum = self.datums[row];
        // SAFETY: the column keeps what its datums point to.
        (self.nulls.get(row) != Some(&true)).then(|| unsafe { Value::new(datum, self.layout) })
    }

    #[inline(always)]
    pub fn iter(self) -> impl ExactSizeIterator<Item = Option<Value<'a>>> {
        (0..self.len()).map(move |row| self.get(row))
    }

    /// The values, unless some may be NULL.
    #[inline(always)]
    pub fn without_nulls(self) -> Option<impl ExactSizeIterator<Item = Value<'a>>> {
        // SAFETY: as in `get`.
        self.nulls.is_empty().then(|| self.datums.iter().map(move |&datum| unsafe { Value::new(datum, self.layout) }))
    }

    /// The bits of each datum. Those of a NULL mean nothing.
    #[inline(always)]
    pub fn words(self) -> impl ExactSizeIterator<Item = u64> {
        self.datums.iter().map(|datum| datum.value() as u64)
    }

    /// Whether each is NULL, or nothing if none is.
    #[inline(always)]
    pub fn nulls(self) -> &'a [bool] {
        self.nulls
    }

    /// Whether all are the same datum, or all are NULL.
    #[inline]
    pub fn is_uniform(self) -> bool {
        let is_same = |[one, other]: &[Datum; 2]| one == other;
        self.datums.array_windows().all(is_same) && self.nulls.array_windows().all(|[one, other]| one == other)
    }

    /// Replaces `images` with a number for each varlena. One that is stored in at most eight bytes, with a header of
    /// one byte, has its [image](Value::image) as a little-endian number. NULL has 0, and any other [`LONG_IMAGE`].
    /// Gives whether there is such another.
    #[inline]
    pub fn short_images(self, images: &mut std::vec::Vec<u64>) -> bool {
        assert!(self.layout.is_varlena(), "the values are no varlenas");
        /// Stands in for a NULL, as an empty string after eight bytes that can be read.
        static EMPTY: [u8; 9] = [3; 9];
        let mut has_long = false;
        // SAFETY: a varlena starts there, and the column promises the eight bytes before its end. One load of a
        // fixed size spares a branch on the length.
        let mut image = |start: *const u8| unsafe {
            let header = *start;
            if header & 1 == 0 || header.wrapping_sub(3) > 14 {
                has_long = true;
                return LONG_IMAGE;
            }
            let len = usize::from(header >> 1);
            start.add(len).sub(8).cast::<u64>().read_unaligned() >> (64 - 8 * len)
        };
        images.clear();
        let starts = self.datums.iter().map(|datum| datum.cast_mut_ptr::<u8>().cast_const());
        if self.nulls.is_empty() {
            images.extend(starts.map(image));
        } else {
            images.extend(starts.zip(self.nulls).map(|(start, &is_null)| {
                let image = image(select_unpredictable(is_null, EMPTY.as_ptr().wrapping_add(8), start));
                select_unpredictable(is_null, 0, image)
            }));
        }
        has_long
    }

    #[inline(always)]
    pub fn slice(self, rows: Range<usize>) -> Self {
        let nulls = if self.nulls.is_empty() { self.nulls } else { &self.nulls[rows.clone()] };
        Self { datums: &self.datums[rows], nulls, ..self }
    }

    /// The values of these rows.
    pub fn gather(self, rows: &[u16], Gathered(datums, nulls): &'a mut Gathered) -> Self {
        datums.clear();
        datums.extend(rows.iter().map(|&row| self.datums[usize::from(row)]));
        nulls.clear();
        if !self.nulls.is_empty() && rows.iter().any(|&row| self.nulls[usize::from(row)]) {
            nulls.extend(rows.iter().map(|&row| self.nulls[usize::from(row)]));
        }
        Self { datums, nulls, ..self }
    }
}
