//! An ascending list of indexes, each with a rank: a SHORT or GAPS body.
//!
//! The gaps between the indexes are in a Rice code. Its parts lie apart, so that no read waits for another:
//!
//! | Part | Holds |
//! | --- | --- |
//! | Length | The bytes of the next part, in LEB128 |
//! | Highs | Each gap without its low bits, in unary |
//! | Lows | The low bits of each gap. How many follows from the number of entries. |
//! | Ranks | Each rank less 1, in unary |

use super::{lows, unary};
use crate::bit_string::{BitWriter, word};
use crate::hll::{Defect, Log2m};
use crate::host;
use crate::memory::Vec;

/// The entries that are read at a time.
const BATCH: usize = 1024;

/// A shorter list is read one entry at a time.
const FEWEST_FOR_BATCHES: usize = 200;

/// What a list's header says about it.
#[derive(Clone, Copy)]
pub struct Listing {
    /// The bits in an index.
    log2m: Log2m,
    /// How far an index is from the last one at a gap of 0.
    step: u8,
}

impl Listing {
    #[inline]
    pub fn of_registers(log2m: Log2m) -> Self {
        Self { log2m, step: 1 }
    }

    /// Short hashes may share an index.
    #[inline]
    pub fn of_hashes(log2m: Log2m) -> Self {
        Self { log2m, step: 0 }
    }

    /// The logarithm of the mean distance between entries, rounded down.
    #[inline]
    fn low_bits(self, entries: usize) -> usize {
        let rounded_up = (2 * entries).saturating_sub(1).checked_ilog2().unwrap_or(0);
        usize::from(self.log2m.get()).saturating_sub(rounded_up as usize)
    }
}

/// A valid list of at least one entry.
#[derive(Clone, Copy)]
pub struct List<'a> {
    /// The highs, the lows and the ranks.
    bytes: &'a [u8],
    len: u32,
    lows_at: u32,
    /// Whether it is worth reading in batches, and each part of an entry fits a byte.
    has_batches: bool,
}

impl<'a> List<'a> {
    /// Validates a body, which is within the limit on stored values.
    #[inline]
    pub fn parse(body: &'a [u8], listing: Listing, top_rank: u8) -> Result<Self, Defect> {
        let cut = Defect::Coded("its parts do not fit its length");
        let (lows_at, bytes) = split_length(body).filter(|(len, rest)| *len < rest.len()).ok_or(cut)?;
        let small_highs = unary::survey(bytes, 0..lows_at, unary::MOST_IN_BATCHES);
        let surveyed = small_highs.or_else(|| unary::survey(bytes, 0..lows_at, usize::MAX));
        let (len, highs) = surveyed.filter(|(len, _)| *len > 0).ok_or(cut)?;
        let low_bits = listing.low_bits(len);
        let ranks = lows_at + (len * low_bits).div_ceil(8)..bytes.len();
        if ranks.is_empty() {
            return Err(cut);
        }
        let used = len * low_bits % 8;
        if used > 0 && bytes[ranks.start - 1] >> used != 0 {
            return Err(Defect::Coded("a bit is set after the last gap"));
        }
        if unary::survey(bytes, ranks, usize::from(top_rank) - 1).is_none_or(|(ranks, _)| ranks != len) {
            return Err(Defect::Coded("it must have one rank for each index, and none too high"));
        }

        let has_batches = len >= FEWEST_FOR_BATCHES && small_highs.is_some() && low_bits <= lows::MOST_BITS;
        let list = Self { bytes, len: len as u32, lows_at: lows_at as u32, has_batches };
        let (mut lows, mut least) = (0, usize::MAX);
        if has_batches {
            list.for_each_batch_of_lows(low_bits, |batch| {
                // So many add up within 16 bits, and more of those fit a vector.
                let sum = |some: &[u8]| usize::from(some.iter().map(|&low| u16::from(low)).sum::<u16>());
                lows += batch.chunks(512).map(sum).sum::<usize>();
                if listing.step == 0 && batch.contains(&0) {
                    least = 0;
                }
            });
        } else {
            list.for_each_low(low_bits, |low| (lows, least) = (lows + low, least.min(low)));
        }
        let last = (highs << low_bits) + lows + (len - 1) * usize::from(listing.step);
        if last >= listing.log2m.registers() {
            return Err(Defect::Coded("an index is too high"));
        }
        if listing.step == 0 && least == 0 && !list.ascends(listing) {
            return Err(Defect::Coded("a hash is not above the one before it"));
        }
        Ok(list)
    }

    #[inline]
    pub fn len(self) -> usize {
        self.len as usize
    }

    /// Visits each index and its rank, in order.
    #[inline(always)]
    pub fn for_each(self, listing: Listing, mut visit: impl FnMut(u32, u8)) {
        let mut next_rank = self.ranks(listing);
        self.for_each_index(
            listing,
            #[inline(always)]
            |index| visit(index, next_rank()),
        );
    }

    /// Keeps the higher of each dense register and its rank here. On its own, the loop keeps its state in registers.
    #[inline(never)]
    pub fn raise(self, log2m: Log2m, dense: &mut [u8]) {
        self.for_each(Listing::of_registers(log2m), |index, rank| {
            dense[index as usize] = rank.max(dense[index as usize])
        });
    }

    /// Writes each rank over its register.
    pub fn set(self, log2m: Log2m, dense: &mut [u8]) {
        let listing = Listing::of_registers(log2m);
        if !self.has_batches {
            return self.for_each(listing, |index, rank| dense[index as usize] = rank);
        }
        let low_bits = listing.low_bits(self.len());
        let mut highs = unary::Batches::<BATCH>::new(self.bytes);
        let mut ranks = unary::Batches::<BATCH>::new(&self.bytes[self.ranks_at(listing)..]);
        let (mut index, mut distances) = (usize::MAX, [0_u16; BATCH]);
        self.for_each_batch_of_lows(low_bits, |lows| {
            for ((distance, &high_len), &low) in distances.iter_mut().zip(highs.next_lens(lows.len())).zip(lows) {
                *distance = ((u16::from(high_len) - 1) << low_bits | u16::from(low)) + 1;
            }
            index = set_along(dense, index, &distances, ranks.next_lens(lows.len()));
        });
    }

    #[inline(always)]
    fn ranks_at(self, listing: Listing) -> usize {
        self.lows_at as usize + (self.len() * listing.low_bits(self.len())).div_ceil(8)
    }

    /// Up to [`BATCH`] at a time.
    fn for_each_batch_of_lows(self, low_bits: usize, mut visit: impl FnMut(&[u8])) {
        let mut batch = [0; BATCH];
        for first in (0..self.len()).step_by(BATCH) {
            host::poll(first + BATCH - 1);
            let count = BATCH.min(self.len() - first);
            lows::unpack(
                &self.bytes[self.lows_at as usize + first / 8 * low_bits..],
                low_bits,
                &mut batch[..count.next_multiple_of(8)],
            );
            visit(&batch[..count]);
        }
    }

    /// Gives the rank of each entry in turn.
    #[inline(always)]
    pub fn ranks(self, listing: Listing) -> impl FnMut() -> u8 {
        let mut ranks = unary::Reader::new(self.bytes, self.ranks_at(listing));
        #[inline(always)]
        move || ranks.next_len() as u8
    }

    #[inline(always)]
    pub fn for_each_index(self, listing: Listing, mut visit: impl FnMut(u32)) {
        let (low_bits, mut highs) = (listing.low_bits(self.len()), unary::Reader::new(self.bytes, 0));
        let step = u32::from(listing.step);
        let mut index = step.wrapping_neg();
        self.for_each_low(
            low_bits,
            #[inline(always)]
            |low| {
                index = index.wrapping_add(((highs.next_len() - 1) << low_bits | low) as u32 + step);
                visit(index);
            },
        );
    }

    #[inline(always)]
    fn for_each_low(self, low_bits: usize, mut visit: impl FnMut(usize)) {
        let (mut at, mask, mut left) = (8 * self.lows_at as usize, (1 << low_bits) - 1, self.len());
        loop {
            for _ in 0..left.min(host::POLL_EVERY) {
                visit((word(self.bytes, at / 8) >> (at % 8)) as usize & mask);
                at += low_bits;
            }
            if left <= host::POLL_EVERY {
                return;
            }
            left -= host::POLL_EVERY;
            host::check_interrupts();
        }
    }

    #[cold]
    fn ascends(self, listing: Listing) -> bool {
        let (mut ascends, mut last) = (true, (0, 0));
        self.for_each(listing, |index, rank| ascends &= std::mem::replace(&mut last, (index, rank)) < (index, rank));
        ascends
    }
}

/// Moves on from `index` by each distance, and sets the register there. Gives the last index.
#[inline(never)]
fn set_along(dense: &mut [u8], mut index: usize, distances: &[u16], ranks: &[u8]) -> usize {
    let last = dense.len().checked_sub(1).expect("there are registers");
    for (&distance, &rank) in distances.iter().zip(ranks) {
        index = index.wrapping_add(distance.into());
        // A valid list stays within them. With no test in it, the loop is unrolled.
        dense[index & last] = rank;
    }
    index
}

/// A number in at most four bytes of LEB128, and what follows it.
#[inline]
fn split_length(bytes: &[u8]) -> Option<(usize, &[u8])> {
    let mut number = 0;
    for (position, &byte) in bytes.iter().take(4).enumerate() {
        number |= usize::from(byte & 127) << (7 * position);
        if byte < 128 {
            return Some((number, &bytes[position + 1..]));
        }
    }
    None
}

/// A list to be written.
pub struct Draft {
    /// Each entry's gap and rank.
    entries: Vec<(u32, u8)>,
    low_bits: usize,
    /// The bytes of the length, the highs, the lows and the ranks.
    parts: [usize; 4],
}

impl Draft {
    /// From indexes and ranks in ascending order. `None` if there are none.
    pub fn new(mut entries: Vec<(u32, u8)>, listing: Listing) -> Option<Self> {
        let low_bits = listing.low_bits(entries.len());
        let (mut next, mut high_bits, mut rank_bits) = (0, entries.len(), 0);
        for (position, (index, rank)) in entries.iter_mut().enumerate() {
            host::poll(position);
            (*index, next) = (*index - next, *index + u32::from(listing.step));
            high_bits += (*index >> low_bits) as usize;
            rank_bits += usize::from(*rank);
        }
        let [highs, lows, ranks] = [high_bits, entries.len() * low_bits, rank_bits].map(|bits| bits.div_ceil(8));
        let length = highs.checked_ilog2()? as usize / 7 + 1;
        Some(Self { entries, low_bits, parts: [length, highs, lows, ranks] })
    }

    pub fn len(&self) -> usize {
        self.parts.iter().sum()
    }

    pub fn write(&self, mut body: &mut [u8]) {
        let [length, highs, lows, ranks] = self.parts.map(|len| body.split_off_mut(..len).expect("it was measured"));
        for (position, byte) in length.iter_mut().enumerate() {
            let rest = highs.len() >> (7 * position);
            *byte = rest as u8 & 127 | u8::from(rest > 127) << 7;
        }
        let (mut highs, mut lows, mut ranks) =
            (unary::Writer::new(highs), BitWriter::new(lows), unary::Writer::new(ranks));
        for (position, &(gap, rank)) in self.entries.iter().enumerate() {
            host::poll(position);
            highs.push((gap >> self.low_bits) as usize);
            lows.push(u64::from(gap) & ((1 << self.low_bits) - 1), self.low_bits);
            ranks.push(usize::from(rank) - 1);
        }
        lows.finish();
    }
}
