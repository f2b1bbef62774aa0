//! Stored sketches, read in place.

use super::candidates::is_storable;
use super::format::{HEADER, ITEM_HEADER, Layout};
use super::{Defect, Error, Header, Result, Shape};
use crate::bit_string::read_bits;
use crate::key::KeyKind;
use crate::{MAX_STORED_BYTES, host};

/// The counters of a stored sketch. Opening it takes constant time, so a query can afford to for every row.
///
/// Only the header and the length are checked. Damage elsewhere can give a wrong estimate, but no panic.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    layout: Layout,
    bytes: &'a [u8],
}

impl<'a> Lookup<'a> {
    #[inline(always)]
    pub fn open(bytes: &'a [u8]) -> Result<Self> {
        let layout = Layout::parse(bytes)?;
        let expected = layout.candidates_start();
        if bytes.len() < expected {
            return Err(Defect::Short { expected, actual: bytes.len() }.into());
        }
        Ok(Self { layout, bytes })
    }

    /// At least the weight that the value with this hash was added with.
    #[inline(always)]
    pub fn estimate(&self, kind: KeyKind, hash: u64) -> Result<u64> {
        self.layout.header.check_kind(kind)?;
        Ok(self.least_counter(hash))
    }

    #[inline(always)]
    pub(super) fn least_counter(&self, hash: u64) -> u64 {
        if self.layout.is_sparse() {
            return self.least_sparse(hash);
        }
        let fields = || self.layout.header.shape.cells_of(hash).map(|cell| self.field(cell));
        match fields().fold(u64::MAX, u64::min) {
            small if small < self.layout.large() => small,
            _ => fields().map(|field| self.count_of(field)).fold(u64::MAX, u64::min),
        }
    }

    #[inline(never)]
    fn least_sparse(&self, hash: u64) -> u64 {
        let mut cells = self.layout.header.shape.cells_of(hash);
        cells.try_fold(u64::MAX, |least, cell| Some(least.min(self.find(cell)?))).unwrap_or(0)
    }

    /// The counter that a field stands for.
    #[inline(always)]
    fn count_of(&self, field: u64) -> u64 {
        match field.checked_sub(self.layout.large()) {
            Some(entry) if entry < self.layout.listed as u64 => self.listed_count(entry as usize),
            _ => field,
        }
    }

    #[inline(always)]
    fn field(&self, cell: usize) -> u64 {
        read_bits(self.bytes, 8 * HEADER + cell * self.layout.field_bits(), self.layout.field_bits())
    }

    /// The number of a listed counter.
    #[inline(always)]
    fn listed_cell(&self, entry: usize) -> usize {
        read_bits(self.bytes, self.entry_start(entry), self.layout.cell_bits()) as usize
    }

    #[inline(always)]
    fn listed_count(&self, entry: usize) -> u64 {
        read_bits(self.bytes, self.entry_start(entry) + self.layout.cell_bits(), self.layout.count_bits)
    }

    #[inline(always)]
    fn entry_start(&self, entry: usize) -> usize {
        8 * self.layout.list_start() + entry * self.layout.entry_bits()
    }

    /// The value of a counter of the sparse form, if it is listed.
    #[inline(always)]
    fn find(&self, cell: usize) -> Option<u64> {
        let (mut entry, mut len) = (0, self.layout.listed);
        while len > 1 {
            let middle = entry + len / 2;
            entry = std::hint::select_unpredictable(self.listed_cell(middle) <= cell, middle, entry);
            len -= len / 2;
        }
        (len == 1 && self.listed_cell(entry) == cell).then(|| self.listed_count(entry))
    }

    /// Checks every counter, and returns how many are not 0.
    fn check_sparse(&self) -> Result<usize, Defect> {
        let Header { shape, total, .. } = self.layout.header;
        let (mut allowed, mut sums) = (0..shape.cells(), [0u64; Shape::MAX_DEPTH]);
        for entry in 0..self.layout.listed {
            host::poll(entry);
            let (cell, count) = (self.listed_cell(entry), self.listed_count(entry));
            if !allowed.contains(&cell) || count == 0 {
                return Err(Defect::Listed(entry));
            }
            allowed.start = cell + 1;
            let sum = &mut sums[cell / shape.width()];
            *sum = sum.saturating_add(count);
        }
        let wrong = sums[..shape.depth()].iter().position(|&sum| sum != total);
        wrong.map_or(Ok(self.layout.listed), |row| Err(Defect::RowSum(row)))
    }

    /// Likewise.
    fn check_dense(&self) -> Result<usize, Defect> {
        let (Header { shape, total, .. }, large) = (self.layout.header, self.layout.large());
        let (mut entry, mut used) = (0, 0);
        for row in 0..shape.depth() {
            let mut sum = 0;
            for cell in row * shape.width()..(row + 1) * shape.width() {
                host::poll(cell);
                let mut count = self.field(cell);
                if count >= large {
                    let is_next = count - large == entry as u64 && entry < self.layout.listed;
                    count = self.count_of(count);
                    if !is_next || count < large {
                        return Err(Defect::Listed(entry));
                    }
                    entry += 1;
                }
                sum += u128::from(count);
                used += usize::from(count != 0);
            }
            if sum != total.into() {
                return Err(Defect::RowSum(row));
            }
        }
        if entry < self.layout.listed { Err(Defect::Listed(entry)) } else { Ok(used) }
    }
}

/// A stored sketch of which every byte was checked.
#[derive(Clone, Copy)]
pub struct CmsRef<'a> {
    pub(super) lookup: Lookup<'a>,
    /// How many counters are not 0.
    pub(super) used: usize,
}

impl<'a> CmsRef<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        if bytes.len() > MAX_STORED_BYTES {
            return Err(Error::Oversize(bytes.len()));
        }
        let lookup = Lookup::open(bytes)?;
        let used = if lookup.layout.is_sparse() { lookup.check_sparse()? } else { lookup.check_dense()? };
        let sketch = Self { lookup, used };
        sketch.check_candidates()?;
        Ok(sketch)
    }

    pub fn header(&self) -> Header {
        self.lookup.layout.header
    }

    pub fn candidate_count(&self) -> usize {
        self.lookup.layout.candidates
    }

    /// Visits the number and the value of each counter that is not 0, in order.
    #[inline]
    pub(super) fn for_each_counter(&self, mut visit: impl FnMut(usize, u64)) {
        let Lookup { layout, .. } = self.lookup;
        if layout.is_sparse() {
            for entry in 0..layout.listed {
                host::poll(entry);
                visit(self.lookup.listed_cell(entry), self.lookup.listed_count(entry));
            }
            return;
        }
        for cell in 0..layout.header.shape.cells() {
            host::poll(cell);
            match self.lookup.count_of(self.lookup.field(cell)) {
                0 => {}
                count => visit(cell, count),
            }
        }
    }

    /// The hash and the text of each candidate.
    pub(super) fn candidates(&self) -> impl Iterator<Item = (u64, &'a [u8])> + use<'a> {
        let mut rest = &self.lookup.bytes[self.lookup.layout.candidates_start()..];
        (0..self.lookup.layout.candidates).map_while(move |_| {
            let [hash @ .., low, high] = *rest.first_chunk::<ITEM_HEADER>()?;
            let text;
            (text, rest) = rest[ITEM_HEADER..].split_at_checked(u16::from_le_bytes([low, high]).into())?;
            Some((u64::from_le_bytes(hash), text))
        })
    }

    fn check_candidates(&self) -> Result<(), Defect> {
        let (mut seen, mut last, mut end) = (0, None, self.lookup.layout.candidates_start());
        for (hash, text) in self.candidates() {
            host::poll(seen);
            if Some(hash) <= last {
                return Err(Defect::Unordered(seen));
            }
            if !is_storable(text) {
                return Err(Defect::Text(seen));
            }
            (seen, last, end) = (seen + 1, Some(hash), end + ITEM_HEADER + text.len());
        }
        let actual = self.lookup.bytes.len();
        if seen < self.lookup.layout.candidates {
            Err(Defect::Short { expected: actual + 1, actual })
        } else if end < actual {
            Err(Defect::Long { expected: end, actual })
        } else {
            Ok(())
        }
    }
}
