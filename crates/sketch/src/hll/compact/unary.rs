//! Numbers in unary: n is n zeros and a one. Bits run from the lowest of the first byte upward.
//!
//! Ranks, and the high parts of gaps, halve in frequency with each step, so no code is shorter for them. And a number
//! is the distance between two ones, which can be found without waiting for the number before it.

use super::ones::Ones;
use crate::bit_string::word;
use crate::host;

/// How many numbers `bytes[range]` holds, and their sum. `None` if one is above `most`, or a byte of zeros ends them.
#[inline(always)]
pub fn survey(bytes: &[u8], range: std::ops::Range<usize>, most: usize) -> Option<(usize, usize)> {
    // `zeros` are those since the last one.
    let (mut count, mut zeros, mut at) = (0, 0, range.start);
    while at < range.end {
        let len = (range.end - at).min(8);
        let word = word(bytes, at) & u64::MAX >> (64 - 8 * len);
        host::poll((at - range.start) / 8);
        at += 8;
        if word == 0 {
            zeros += 8 * len;
            continue;
        }
        let (ones, used) = (word.count_ones() as usize, word.ilog2() as usize + 1);
        // Fifteen zeros in a row take in a whole byte, and that is rare enough to be predicted.
        let may_hold_more = if most >= 14 { has_zero_byte(word) } else { used - ones > most };
        if zeros + word.trailing_zeros() as usize > most
            || may_hold_more && most < 63 && has_run(!word << (64 - used), most + 1)
        {
            return None;
        }
        (count, zeros) = (count + ones, 8 * len - used);
    }
    (zeros < 8).then_some((count, 8 * range.len() - zeros - count))
}

#[inline]
fn has_zero_byte(word: u64) -> bool {
    word.wrapping_sub(0x0101_0101_0101_0101) & !word & 0x8080_8080_8080_8080 != 0
}

/// Whether `len` bits in a row are set.
#[inline]
fn has_run(mut word: u64, len: usize) -> bool {
    // Each bit stands for a run of `known`.
    let mut known = 1;
    while known < len {
        let step = known.min(len - known);
        word &= word >> step;
        known += step;
    }
    word != 0
}

/// Reads numbers that [`survey`] has counted, one at a time.
pub struct Reader<'a> {
    bytes: &'a [u8],
    /// Where the next word starts.
    at: usize,
    /// The ones of the current word that have not been read.
    ones: u64,
    /// The place of the last one that was read, from the start of the current word. It wraps below 0.
    last: usize,
}

impl<'a> Reader<'a> {
    #[inline(always)]
    pub fn new(bytes: &'a [u8], at: usize) -> Self {
        Self { bytes, at: at + 8, ones: word(bytes, at), last: usize::MAX }
    }

    /// The bits in the next number: one more than it.
    #[inline(always)]
    pub fn next_len(&mut self) -> usize {
        while self.ones == 0 {
            (self.ones, self.last) = (word(self.bytes, self.at), self.last.wrapping_sub(64));
            self.at += 8;
        }
        let place = self.ones.trailing_zeros() as usize;
        self.ones &= self.ones - 1;
        place.wrapping_sub(std::mem::replace(&mut self.last, place))
    }
}

pub const MOST_IN_BATCHES: usize = 254;

/// Reads numbers up to [`MOST_IN_BATCHES`] that [`survey`] has counted, up to `BATCH` at a time.
pub struct Batches<'a, const BATCH: usize> {
    bytes: &'a [u8],
    /// The bytes that have been read.
    at: usize,
    /// Places of ones, modulo 256: of the last number that was given, and of those that were read after it.
    /// The second half is room for what is read ahead.
    ends: [[u8; BATCH]; 2],
    ends_len: usize,
    lens: [u8; BATCH],
}

impl<'a, const BATCH: usize> Batches<'a, BATCH> {
    #[inline(always)]
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, at: 0, ends: [[u8::MAX; BATCH]; 2], ends_len: 1, lens: [0; BATCH] }
    }

    /// The bits in each of the next numbers: one more than it.
    pub fn next_lens(&mut self, count: usize) -> &[u8] {
        static BITS: Ones = Ones::scaled(1);
        let (lens, mut at, mut known) = (&mut self.lens[..count], self.at, self.ends_len);
        let ends = self.ends.as_flattened_mut();
        // Four bytes at a time leave the loop a quarter of its tests.
        while known <= count
            && let Some(four) = self.bytes[at..].first_chunk::<4>()
            && let Some(room) = ends[known..].first_chunk_mut::<64>()
        {
            let mut written = 0;
            for &byte in four {
                written += BITS.write(byte, (8 * at) as u8, &mut room[written & 31..]);
                at += 1;
            }
            known += written;
        }
        while known <= count {
            known += BITS.write(self.bytes[at], (8 * at) as u8, &mut ends[known..]);
            at += 1;
        }
        for ((len, end), before) in lens.iter_mut().zip(&ends[1..]).zip(&*ends) {
            *len = end.wrapping_sub(*before);
        }
        ends.copy_within(count..known, 0);
        (self.at, self.ends_len) = (at, known - count);
        lens
    }
}

/// Writes numbers over zeros.
pub struct Writer<'a> {
    bytes: &'a mut [u8],
    /// Bits written so far.
    end: usize,
}

impl<'a> Writer<'a> {
    pub fn new(bytes: &'a mut [u8]) -> Self {
        Self { bytes, end: 0 }
    }

    #[inline]
    pub fn push(&mut self, number: usize) {
        let place = self.end + number;
        self.bytes[place / 8] |= 1 << (place % 8);
        self.end = place + 1;
    }
}
