//! The stored form, which `docs/storage.md` specifies: a header, fields, a list and candidates.
//!
//! In the dense form every counter has a field of the same few bits. A counter that is too large for it stands in
//! the list, and its field says where. So a skewed stream pays only for its few large counters, and any counter can
//! be read in constant time. The sparse form has no fields: it lists the counters that are not 0, with their numbers.

use super::{Defect, Header, Shape};
use crate::bit_string::bit_length;
use crate::hash::XXH3_NUMBER;
use crate::key::KeyKind;

pub const VERSION: u8 = 1;
/// No `hll` starts with this byte.
const FORMAT: u8 = 0xc0 | VERSION;
pub const HEADER: usize = 30;
/// A candidate's hash, and the length of its text.
pub(super) const ITEM_HEADER: usize = 10;

/// All that the first [`HEADER`] bytes tell.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub header: Header,
    /// The bits of a counter that is not listed. With none, the form is sparse.
    pub(super) small_bits: usize,
    /// The bits of a listed counter's value.
    pub(super) count_bits: usize,
    pub(super) listed: usize,
    pub candidates: usize,
}

impl Layout {
    /// Validates and reads the start of a sketch.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Result<Self, Defect> {
        if let Some(&format) = bytes.first().filter(|&&format| format != FORMAT) {
            return Err(Defect::Format(format));
        }
        let bytes: &[u8; HEADER] =
            bytes.first_chunk().ok_or(Defect::Short { expected: HEADER, actual: bytes.len() })?;
        let word = |at: usize| u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
        if bytes[1] != XXH3_NUMBER {
            return Err(Defect::Family(bytes[1]));
        }
        let kind = KeyKind::from_byte(bytes[2]).ok_or(Defect::Kind(bytes[2]))?;
        let shape = Shape::new(word(4), bytes[3], word(8)).ok_or(Defect::Range("shape"))?;
        let total = u64::from(word(12)) | u64::from(word(16)) << 32;
        let layout = Self {
            header: Header { shape, kind, total },
            small_bits: bytes[20].into(),
            count_bits: bytes[21].into(),
            listed: word(22) as usize,
            candidates: word(26) as usize,
        };
        if total > Header::MAX_TOTAL {
            Err(Defect::Range("total"))
        } else if (total == 0) != (kind == KeyKind::None) {
            Err(Defect::KindOfTotal)
        } else if layout.field_bits().max(layout.count_bits) > 63 {
            Err(Defect::Range("number of bits for a counter"))
        } else if layout.listed > shape.cells() {
            Err(Defect::Range("number of listed counters"))
        } else if layout.candidates > shape.capacity() || layout.candidates as u64 > total {
            Err(Defect::Range("number of candidates"))
        } else {
            Ok(layout)
        }
    }

    pub(super) fn write(&self, bytes: &mut [u8]) {
        let Header { shape, kind, total } = self.header;
        bytes[..4].copy_from_slice(&[FORMAT, XXH3_NUMBER, kind as u8, shape.depth() as u8]);
        bytes[12..20].copy_from_slice(&total.to_le_bytes());
        bytes[20..22].copy_from_slice(&[self.small_bits as u8, self.count_bits as u8]);
        for (at, word) in [(4, shape.width()), (8, shape.top_k()), (22, self.listed), (26, self.candidates)] {
            bytes[at..at + 4].copy_from_slice(&(word as u32).to_le_bytes());
        }
    }

    #[inline]
    pub(super) fn is_sparse(&self) -> bool {
        self.small_bits == 0
    }

    /// The least counter that is listed. In a field, this bit marks the rest as a position in the list.
    #[inline]
    pub(super) fn large(&self) -> u64 {
        1 << self.small_bits
    }

    #[inline]
    pub(super) fn field_bits(&self) -> usize {
        self.small_bits + usize::from(!self.is_sparse() && self.listed > 0)
    }

    /// The bits of a listed counter's number, which only the sparse form stores.
    #[inline]
    pub(super) fn cell_bits(&self) -> usize {
        if self.is_sparse() { bit_length(self.header.shape.cells() as u64 - 1) } else { 0 }
    }

    #[inline]
    pub(super) fn entry_bits(&self) -> usize {
        self.cell_bits() + self.count_bits
    }

    #[inline]
    pub(super) fn list_start(&self) -> usize {
        HEADER + (self.header.shape.cells() * self.field_bits()).div_ceil(8)
    }

    #[inline]
    pub(super) fn candidates_start(&self) -> usize {
        self.list_start() + (self.listed * self.entry_bits()).div_ceil(8)
    }
}
