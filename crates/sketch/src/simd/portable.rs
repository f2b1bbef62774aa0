//! The kernels in plain Rust. They also finish the tails of the AVX2 loops.
//!
//! Each loop is in a form that the compiler turns into the 16-byte vectors which every 64-bit processor has: one
//! simple step over a whole array. A step that has no such form, like a load from an odd place, gets a loop of its own.

use super::{Counts, Kernel, MOST_WORD_BITS, packed_len, planes};

pub static KERNEL: Kernel = Kernel {
    name: "portable",
    raise_packed: unpack::<true>,
    unpack: unpack::<false>,
    unpack_sparse,
    pack,
    count,
    raise,
    above,
    raise_planes: planes::raise,
    split_planes: planes::split,
    find_escapes: planes::find_escapes,
};

/// Groups of eight registers that go through each loop together. A group is one word.
const GROUPS: usize = 32;
const RUN: usize = 8 * GROUPS;

/// Masks of the low `4·width`, `2·width` and `width` bits of each 64-, 32- and 16-bit lane.
#[inline(always)]
fn lane_masks(width: usize) -> [u64; 3] {
    let low = |bits: usize| (1u64 << bits) - 1;
    [low(4 * width), low(2 * width) * 0x0000_0001_0000_0001, low(width) * 0x0001_0001_0001_0001]
}

#[inline(always)]
fn bytes_at<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("a word can be read at each group")
}

/// Overwrites the dense registers with the packed ones, or with `RAISE` keeps the higher of each.
pub fn unpack<const RAISE: bool>(dense: &mut [u8], packed: &[u8], width: usize) {
    match width {
        5 => unpack_pairs::<RAISE, 5>(dense, packed),
        6 => unpack_pairs::<RAISE, 6>(dense, packed),
        _ => unpack_runs::<RAISE>(dense, packed, width, |bytes, run| unpack_words(bytes, width, run)),
    }
}

#[inline(always)]
fn unpack_runs<const RAISE: bool>(
    dense: &mut [u8],
    packed: &[u8],
    width: usize,
    mut unpack_run: impl FnMut(&[u8], &mut [u8; RUN]),
) {
    // The bytes of a run, and enough more to read a whole word at its last group.
    let (len, mut run, mut padded) = (GROUPS * width + 8, [0; RUN], [0; RUN + 8]);
    let write = |dense: &mut [u8], run: &[u8]| if RAISE { raise(dense, run) } else { dense.copy_from_slice(run) };
    for (position, dense) in dense.chunks_mut(RUN).enumerate() {
        let rest = &packed[position * GROUPS * width..];
        let bytes = rest.get(..len).unwrap_or_else(|| {
            padded[..rest.len()].copy_from_slice(rest);
            &padded
        });
        unpack_run(&bytes[..len], &mut run);
        match dense.first_chunk_mut::<RUN>() {
            Some(whole) => write(whole, &run),
            None => write(dense, &run[..dense.len()]),
        }
    }
}

/// Any width. Each group is halved three times, and each time its later half moves to the upper half of its lane.
#[inline(always)]
fn unpack_words(bytes: &[u8], width: usize, run: &mut [u8; RUN]) {
    let ([fours, twos, ones], words) = (lane_masks(width), run.as_chunks_mut().0);
    for (group, word) in words.iter_mut().enumerate() {
        *word = u64::from_be_bytes(bytes_at(bytes, group * width)).to_le_bytes();
    }
    for bytes in words {
        let word = u64::from_le_bytes(*bytes);
        let word = word >> (64 - 4 * width) | (word >> (64 - 8 * width) & fours) << 32;
        let word = word >> (2 * width) & twos | (word & twos) << 16;
        *bytes = (word >> width & ones | (word & ones) << 8).to_le_bytes();
    }
}

/// At widths 5 and 6, two registers lie within two bytes. Those become a 16-bit lane, and a multiplication shifts each
/// lane by its own amount, which puts the pair on top. That takes half the steps of halving.
#[inline(always)]
fn unpack_pairs<const RAISE: bool, const WIDTH: usize>(dense: &mut [u8], packed: &[u8]) {
    // If it saw the factors, the compiler would shift instead, and few vectors can do that lane by lane.
    let factors = std::hint::black_box([[0, 1, 2, 3].map(|pair| 1u16 << (2 * WIDTH * pair % 8)); GROUPS]);
    let (mut firsts, mut seconds) = ([[0; 4]; GROUPS], [[0; 4]; GROUPS]);
    let unpack_run = |bytes: &[u8], run: &mut [u8; RUN]| {
        for (group, (first, second)) in firsts.iter_mut().zip(&mut seconds).enumerate() {
            (*first, *second) = (bytes_at(bytes, group * WIDTH), bytes_at(bytes, group * WIDTH + WIDTH - 4));
        }
        // At width 5 the pairs start in bytes 0, 1, 2 and 3 of their group, and at width 6 in 0, 1, 3 and 4.
        if WIDTH == 6 {
            for (first, second) in firsts.iter_mut().zip(&mut seconds) {
                let (from_0, from_2) = (u32::from_le_bytes(*first), u32::from_le_bytes(*second));
                *first = (from_0 & 0xffff | from_2 << 8 & 0xffff_0000).to_le_bytes();
                *second = (from_0 >> 8 & 0xffff | from_2 & 0xffff_0000).to_le_bytes();
            }
        }
        let lanes = firsts.as_flattened().iter().zip(seconds.as_flattened()).zip(factors.as_flattened());
        for (pair, ((&first, &second), &factor)) in run.as_chunks_mut().0.iter_mut().zip(lanes) {
            let top = (u16::from(first) << 8 | u16::from(second)).wrapping_mul(factor);
            *pair = (top >> (16 - WIDTH) | top << (2 * WIDTH - 8) & ((1 << WIDTH) - 1) << 8).to_le_bytes();
        }
    };
    unpack_runs::<RAISE>(dense, packed, WIDTH, unpack_run);
}

pub fn pack(dense: &[u8], width: usize, packed: &mut [u8]) {
    match width {
        5 => pack_runs(dense, 5, packed),
        6 => pack_runs(dense, 6, packed),
        _ => pack_runs(dense, width, packed),
    }
}

#[inline(always)]
fn pack_runs(dense: &[u8], width: usize, packed: &mut [u8]) {
    for (position, dense) in dense.chunks(RUN).enumerate() {
        let rest = &mut packed[position * GROUPS * width..];
        if let (Some(run), Some(bytes)) = (dense.first_chunk(), rest.get_mut(..GROUPS * width + 8)) {
            pack_run(run, width, bytes);
        } else {
            let (mut run, mut bytes, len) = ([0; RUN], [0; RUN + 8], packed_len(dense.len(), width));
            run[..dense.len()].copy_from_slice(dense);
            pack_run(&run, width, &mut bytes);
            rest[..len].copy_from_slice(&bytes[..len]);
        }
    }
}

/// Joins neighbours three times, each time at the top of their lane, with stray bits below them.
#[inline(always)]
fn pack_run(run: &[u8; RUN], width: usize, bytes: &mut [u8]) {
    let (pairs, mut words) = (lane_masks(width)[1] << (16 - 2 * width), [[0; 8]; GROUPS]);
    for (joined, &pair) in words.as_flattened_mut().as_chunks_mut().0.iter_mut().zip(run.as_chunks().0) {
        let lane = u16::from_le_bytes(pair);
        let later = if width >= 4 { lane >> (2 * width - 8) } else { lane >> 8 << (16 - 2 * width) };
        *joined = (lane << (16 - width) | later).to_le_bytes();
    }
    for joined in &mut words {
        let word = u64::from_le_bytes(*joined);
        let word = (word & pairs) << 16 | (word >> 16 & pairs) << (16 - 2 * width);
        *joined = (word << 32 | word >> (4 * width)).to_le_bytes();
    }
    // A whole word is written for each group, and the next overwrites the excess.
    for (group, &word) in words.iter().enumerate() {
        bytes[group * width..][..8].copy_from_slice(&u64::from_le_bytes(word).to_be_bytes());
    }
}

/// Nearly all registers lie within a dozen values of the lowest. Those values are counted four at a time, by comparing
/// every register with them, and what is left one by one.
pub fn count(dense: &[u8], counts: &mut Counts) {
    const LANES: usize = 32;
    const BAND: usize = 16;
    let (vectors, tail) = dense.as_chunks::<LANES>();
    assert!(vectors.len() <= 255, "a tally is one byte");
    tail.iter().for_each(|&value| counts[usize::from(value)] += 1);

    let lowest = usize::from(vectors.as_flattened().iter().fold(u8::MAX, |lowest, &value| lowest.min(value)));
    let (mut next, mut uncounted) = (lowest, vectors.len() * LANES);
    while uncounted > vectors.len() / 16 && next < lowest + BAND && next + 4 <= counts.len() {
        let mut tallies = [[0u8; LANES]; 4];
        for vector in vectors {
            for (offset, tally) in tallies.iter_mut().enumerate() {
                for (tally, &value) in tally.iter_mut().zip(vector) {
                    *tally = tally.wrapping_add(u8::from(value == (next + offset) as u8));
                }
            }
        }
        for tally in &tallies {
            let sum = sum(tally);
            counts[next] += sum;
            (next, uncounted) = (next + 1, uncounted - sum as usize);
        }
    }
    for vector in vectors {
        if uncounted == 0 {
            return;
        }
        if vector.iter().fold(false, |any, &value| any | (value >= next as u8)) {
            for &value in vector.iter().filter(|&&value| value >= next as u8) {
                counts[usize::from(value)] += 1;
                uncounted -= 1;
            }
        }
    }
}

#[inline(never)]
fn sum(tally: &[u8]) -> u32 {
    tally.iter().map(|&lane| u32::from(lane)).sum()
}

#[inline(always)]
pub fn raise(dense: &mut [u8], other: &[u8]) {
    for (register, &value) in dense.iter_mut().zip(other) {
        *register = value.max(*register);
    }
}

/// Sets bit i of the masks where register i is above its floor.
pub fn above(dense: &[u8], floor: &[u8], masks: &mut [u64]) {
    let mut flags = [[[0; 8]; 8]; 8];
    for ((dense, floor), masks) in dense.chunks(512).zip(floor.chunks(512)).zip(masks.chunks_mut(8)) {
        let (used, unused) = flags.as_flattened_mut().as_flattened_mut().split_at_mut(dense.len());
        for ((flag, value), floor) in used.iter_mut().zip(dense).zip(floor) {
            *flag = u8::from(value > floor);
        }
        unused.fill(0);
        for (mask, groups) in masks.iter_mut().zip(&flags) {
            // The product gathers the low bits of eight bytes in its top byte.
            let gather = |bytes| (u64::from_le_bytes(bytes).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8;
            *mask = u64::from_le_bytes(groups.map(gather));
        }
    }
}

pub fn unpack_sparse(words: &mut [u32], packed: &[u8], word_bits: usize) {
    for (group, some) in words.chunks_mut(8).enumerate() {
        // Eight words are whole bytes.
        let rest = &packed[group * word_bits..];
        match (rest.first_chunk(), some.first_chunk_mut()) {
            (Some(bytes), Some(eight)) => *eight = eight_sparse_words(bytes, word_bits),
            _ => {
                let mut padded = [0; 32];
                padded[..rest.len().min(32)].copy_from_slice(&rest[..rest.len().min(32)]);
                some.copy_from_slice(&eight_sparse_words(&padded, word_bits)[..some.len()]);
            }
        }
    }
}

#[inline(always)]
fn eight_sparse_words(bytes: &[u8; 32], word_bits: usize) -> [u32; 8] {
    // With that bound, no load needs a check.
    let (mut words, word_bits) = ([0; 8], word_bits.min(MOST_WORD_BITS));
    for (position, word) in words.iter_mut().enumerate() {
        let first_bit = position * word_bits;
        let window = bytes[first_bit / 8..].first_chunk().expect("four bytes follow");
        *word = u32::from_be_bytes(*window) << (first_bit % 8) >> (32 - word_bits);
    }
    words
}
