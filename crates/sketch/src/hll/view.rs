//! A borrowed sketch. Stored bytes and sketches in memory are read through the same view.

use super::compact::{List, Listing, Planes};
use super::registers::split_entry;
use super::table::for_each_entry;
use super::{Family, Header, Log2m, Registers, Shape, Shortening, bits};
use crate::host;
use crate::memory::{self, Global, Vec};
use crate::simd::{Counts, MOST_WORD_BITS, kernel};

/// A valid sketch. [`HllRef::parse`] makes one from bytes.
#[derive(Clone, Copy)]
pub struct HllRef<'a> {
    pub(super) header: Header,
    pub(super) contents: Contents<'a>,
}

#[derive(Clone, Copy)]
pub enum Contents<'a> {
    /// The result of an invalid operation in another implementation. It absorbs every union.
    Undefined,
    Empty,
    /// Every hash that was added, so the count is exact. In a compact sketch they are short, and it nearly always is.
    Hashes(HashesRef<'a>),
    Registers(RegistersRef<'a>),
}

/// The layout of a stored body. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Representation {
    Undefined = 0,
    Empty = 1,
    Explicit = 2,
    Sparse = 3,
    Full = 4,
    /// This and the next two are coded, and only in compact sketches.
    Short = 5,
    Gaps = 6,
    Planes = 7,
}

impl Representation {
    pub fn name(self) -> &'static str {
        ["UNDEFINED", "EMPTY", "EXPLICIT", "SPARSE", "FULL", "SHORT", "GAPS", "PLANES"][self as usize]
    }

    /// Whether any body of the right length is valid.
    pub fn takes_any_bytes(self) -> bool {
        matches!(self, Self::Undefined | Self::Empty | Self::Sparse | Self::Full)
    }
}

impl<'a> HllRef<'a> {
    /// The sketch of no values.
    pub fn empty(header: Header) -> Self {
        Self { header, contents: Contents::Empty }
    }

    #[inline]
    pub fn header(self) -> Header {
        self.header
    }

    #[inline]
    pub fn contents(self) -> Contents<'a> {
        self.contents
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        matches!(self.contents, Contents::Empty)
    }
}

/// Distinct hashes.
#[derive(Clone, Copy)]
pub struct HashesRef<'a> {
    len: usize,
    source: HashSource<'a>,
    shortening: Option<Shortening>,
}

#[derive(Clone, Copy)]
enum HashSource<'a> {
    Stored(&'a [[u8; 8]]),
    Coded(List<'a>),
    List(&'a [u64]),
    Table { slots: &'a [u64], has_zero: bool },
}

impl<'a> HashesRef<'a> {
    pub(super) fn stored(hashes: &'a [[u8; 8]]) -> Self {
        Self { len: hashes.len(), source: HashSource::Stored(hashes), shortening: None }
    }

    pub(super) fn list(hashes: &'a [u64]) -> Self {
        Self { len: hashes.len(), source: HashSource::List(hashes), shortening: None }
    }

    pub(super) fn table(slots: &'a [u64], has_zero: bool, len: usize) -> Self {
        Self { len, source: HashSource::Table { slots, has_zero }, shortening: None }
    }

    #[inline]
    pub(super) fn coded(list: List<'a>) -> Self {
        Self { len: list.len(), source: HashSource::Coded(list), shortening: None }
    }

    /// These hashes as those of a sketch with this header. If it is compact, they are short already.
    #[inline]
    pub(super) fn under(self, header: Header) -> Self {
        Self { shortening: header.shortening(), ..self }
    }

    /// How they were shortened, if they were. They compare only with hashes that are shortened alike.
    #[inline]
    pub fn shortening(self) -> Option<Shortening> {
        self.shortening
    }

    #[inline]
    pub fn count(self) -> usize {
        self.len
    }

    /// Visits each hash, in no particular order.
    #[inline]
    pub fn for_each(self, mut visit: impl FnMut(u64)) {
        let mut polled = |(step, hash)| {
            host::poll(step);
            visit(hash);
        };
        match self.source {
            HashSource::Stored(hashes) => {
                hashes.iter().map(|&bytes| u64::from_be_bytes(bytes)).enumerate().for_each(polled)
            }
            HashSource::Coded(list) => {
                let shortening = self.shortening.expect("only a compact sketch has a coded body");
                list.for_each(
                    shortening.listing(),
                    #[inline(always)]
                    |index, rank| visit(shortening.hash(index, rank)),
                );
            }
            HashSource::List(hashes) => hashes.iter().copied().enumerate().for_each(polled),
            HashSource::Table { slots, has_zero } => {
                if has_zero {
                    polled((0, 0));
                }
                for_each_entry(slots, visit);
            }
        }
    }

    /// Adds them to the dense registers of a sketch of this shape, whose family is not foreign.
    #[inline]
    pub(super) fn raise(self, dense: &mut [u8], shape: Shape) {
        if let (HashSource::Coded(list), Some(shortening)) = (self.source, self.shortening) {
            return shortening.raise(dense, shape, list);
        }
        let header = Header::new(Family::Xxh3, shape);
        self.for_each(
            #[inline(always)]
            move |hash| {
                let (index, rank) = header.place(hash);
                dense[index as usize] = rank.max(dense[index as usize]);
            },
        );
    }

    /// The hashes in stored order: ascending as signed numbers.
    pub fn sorted(self) -> Vec<i64> {
        self.sorted_as(None)
    }

    /// As [`Self::sorted`], once they are shortened further.
    pub fn sorted_as(self, shortening: Option<Shortening>) -> Vec<i64> {
        let mut hashes = memory::with_capacity(self.len, Global);
        self.for_each(|hash| hashes.push(shortening.map_or(hash, |short| short.shorten(hash)) as i64));
        host::sort_by_key(&mut hashes, |&hash| hash);
        if shortening.is_some() {
            hashes.dedup();
        }
        hashes
    }
}

/// 2^log2m registers.
#[derive(Clone, Copy)]
pub struct RegistersRef<'a> {
    pub(super) log2m: Log2m,
    pub(super) layout: Layout<'a>,
}

#[derive(Clone, Copy)]
pub(super) enum Layout<'a> {
    /// A SPARSE body.
    Words { bytes: &'a [u8], width: usize },
    /// A FULL body.
    Packed { bytes: &'a [u8], width: usize },
    /// A GAPS body.
    Gaps(List<'a>),
    /// A PLANES body.
    Planes(Planes<'a>),
    /// The slots of a table.
    Table(&'a [u64]),
    /// One byte for each register.
    Dense(&'a [u8]),
}

impl RegistersRef<'_> {
    /// Whether every register takes up room, so that a pass over all of them follows the content.
    pub fn is_dense(self) -> bool {
        matches!(self.layout, Layout::Packed { .. } | Layout::Planes(_) | Layout::Dense(_))
    }

    /// A bound on the registers that are set, found without reading them.
    pub fn filled_at_most(self) -> usize {
        match self.layout {
            Layout::Words { bytes, width } => bytes.len() * 8 / self.word_bits(width),
            Layout::Gaps(list) => list.len(),
            Layout::Table(slots) => slots.len() * 3 / 4,
            Layout::Packed { .. } | Layout::Planes(_) | Layout::Dense(_) => self.log2m.registers(),
        }
    }

    /// Visits the index and rank of each register that is not 0, once, in no particular order.
    #[inline]
    pub fn for_each(self, mut visit: impl FnMut(u32, u8)) {
        match self.layout {
            Layout::Words { bytes, width } if self.words_ascend(bytes, width) => {
                self.for_each_word(bytes, width, visit)
            }
            Layout::Words { bytes, width } => self.replay_words(bytes, width, &mut visit),
            Layout::Gaps(list) => list.for_each(Listing::of_registers(self.log2m), visit),
            Layout::Table(slots) => for_each_entry(slots, |entry| match split_entry(entry) {
                (_, 0) => {}
                (index, rank) => visit(index, rank),
            }),
            Layout::Packed { .. } | Layout::Planes(_) | Layout::Dense(_) => self.for_each_block(|start, block| {
                kernel().for_each_above(block, None, |i| visit((start + i) as u32, block[i]));
            }),
        }
    }

    /// As [`Self::for_each`], by ascending index.
    pub fn for_each_in_order(self, mut visit: impl FnMut(u32, u8)) {
        if self.is_dense() || matches!(self.layout, Layout::Gaps(_)) {
            return self.for_each(visit);
        }
        let mut entries = memory::with_capacity(self.filled_at_most(), Global);
        self.for_each(|index, rank| entries.push(u64::from(index) << 8 | u64::from(rank)));
        host::sort_by_key(&mut entries, |&entry| entry);
        for (step, &entry) in entries.iter().enumerate() {
            host::poll(step);
            visit((entry >> 8) as u32, entry as u8);
        }
    }

    /// How many registers are not 0.
    pub fn filled(self) -> usize {
        let mut filled = 0;
        if self.is_dense() {
            self.for_each_block(|_, block| filled += kernel().count_above(block, None));
        } else {
            self.for_each(|_, _| filled += 1);
        }
        filled
    }

    /// How many registers hold each value.
    pub fn counts(self) -> Counts {
        let mut counts = [0; 256];
        if self.is_dense() {
            self.for_each_block(|_, block| kernel().count(block, &mut counts));
        } else {
            self.for_each(|_, rank| counts[usize::from(rank)] += 1);
            counts[0] = self.log2m.registers() as u32 - counts.iter().sum::<u32>();
        }
        counts
    }

    /// One byte for each register. This costs 2^log2m whatever the content.
    pub fn to_dense(self) -> Vec<u8> {
        let mut registers = Registers::with_capacity(self.log2m, self.log2m.registers(), Global);
        registers.raise_all(self);
        std::mem::take(registers.make_dense())
    }

    /// Keeps the higher of each register in `dense` and the one here.
    #[inline]
    pub(super) fn raise(self, dense: &mut [u8]) {
        match self.layout {
            Layout::Packed { bytes, width } => kernel().raise_packed(dense, bytes, width),
            Layout::Planes(planes) => planes.raise(dense),
            Layout::Dense(other) => kernel().raise(dense, other),
            Layout::Gaps(list) if is_worth_spreading(list.len(), dense.len()) => {
                raise_by_spreading(dense, |spread| list.set(self.log2m, spread));
            }
            Layout::Gaps(list) => list.raise(self.log2m, dense),
            Layout::Words { bytes, width } if self.is_worth_spreading_words(bytes, width) => {
                raise_by_spreading(dense, |spread| {
                    kernel().for_each_run_of_words(bytes, self.word_bits(width), |run| set_words(spread, run, width));
                });
            }
            Layout::Words { .. } | Layout::Table(_) => {
                self.for_each(|index, rank| dense[index as usize] = rank.max(dense[index as usize]))
            }
        }
    }

    /// Visits runs of one byte per register with the index of the first. This costs 2^log2m whatever the content.
    pub(super) fn for_each_block(self, mut visit: impl FnMut(usize, &[u8])) {
        match self.layout {
            Layout::Packed { bytes, width } => kernel().for_each_block(bytes, width, self.log2m.registers(), visit),
            Layout::Planes(planes) => planes.for_each_block(self.log2m.registers(), visit),
            Layout::Dense(dense) => visit(0, dense),
            Layout::Words { .. } | Layout::Gaps(_) | Layout::Table(_) => visit(0, &self.to_dense()),
        }
    }

    fn word_bits(self, width: usize) -> usize {
        usize::from(self.log2m.get()) + width
    }

    fn is_worth_spreading_words(self, bytes: &[u8], width: usize) -> bool {
        let word_bits = self.word_bits(width);
        word_bits <= MOST_WORD_BITS && is_worth_spreading(bytes.len() * 8 / word_bits, self.log2m.registers())
    }

    /// Visits the words of a SPARSE body as they lie. A word whose value is 0 may be padding, and sets nothing.
    #[inline]
    fn for_each_word(self, bytes: &[u8], width: usize, mut visit: impl FnMut(u32, u8)) {
        let word_bits = self.word_bits(width);
        for position in 0..bytes.len() * 8 / word_bits {
            host::poll(position);
            let word = bits::read(bytes, position, word_bits);
            let rank = (word & ((1 << width) - 1)) as u8;
            if rank != 0 {
                visit((word >> width) as u32, rank);
            }
        }
    }

    #[inline]
    fn words_ascend(self, bytes: &[u8], width: usize) -> bool {
        let (mut ascend, mut next) = (true, 0);
        self.for_each_word(bytes, width, |index, _| {
            ascend &= index >= next;
            next = index + 1;
        });
        ascend
    }

    /// Other writers may repeat a register, and then its last word wins.
    #[cold]
    fn replay_words(self, bytes: &[u8], width: usize, visit: &mut dyn FnMut(u32, u8)) {
        let mut registers = Registers::with_capacity(self.log2m, 0, Global);
        self.for_each_word(bytes, width, |index, rank| registers.set(index, rank));
        registers.as_ref().for_each(visit);
    }
}

/// Raising a register takes a load and a store that wait for each other. So many are quicker to store into an array of
/// zeros, which a kernel then unites in bulk.
fn raise_by_spreading(dense: &mut [u8], set: impl FnOnce(&mut [u8])) {
    let mut spread = memory::zeroed(dense.len(), Global);
    set(&mut spread);
    kernel().raise(dense, &spread);
}

fn is_worth_spreading(entries: usize, registers: usize) -> bool {
    entries >= 32 + registers / 64
}

/// The last word of a register wins, and one whose value is 0 sets nothing.
fn set_words(dense: &mut [u8], words: &[u32], width: usize) {
    let (mask, last) = ((1 << width) - 1, dense.len().checked_sub(1).expect("there are registers"));
    let set = |&word: &u32| dense[(word >> width) as usize & last] = (word & mask) as u8;
    // With no early exit, this test is vectorised.
    if words.iter().fold(true, |all, word| all & (word & mask != 0)) {
        words.iter().for_each(set);
    } else {
        words.iter().filter(|&word| word & mask != 0).for_each(set);
    }
}
