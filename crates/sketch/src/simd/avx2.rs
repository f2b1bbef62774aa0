//! The kernels in AVX2, 32 registers to a vector.

use std::arch::x86_64::*;

use super::{Band, Counts, Kernel, MOST_WORD_BITS, planes, portable};

/// The kernel, if this processor can run it.
pub fn detect() -> Option<&'static Kernel> {
    static KERNEL: Kernel = Kernel {
        name: "avx2",
        // SAFETY: the kernel is handed out only where AVX2 was detected.
        raise_packed: |dense, packed, width| unsafe { unpack::<true>(dense, packed, width) },
        // SAFETY: as above.
        unpack: |dense, packed, width| unsafe { unpack::<false>(dense, packed, width) },
        // SAFETY: as above.
        unpack_sparse: |words, packed, word_bits| unsafe { unpack_sparse(words, packed, word_bits) },
        // SAFETY: as above.
        pack: |dense, width, packed| unsafe { pack(dense, width, packed) },
        // SAFETY: as above.
        count: |dense, counts| unsafe { count(dense, counts) },
        // SAFETY: as above.
        raise: |dense, other| unsafe { raise(dense, other) },
        // SAFETY: as above.
        above: |dense, floor, masks| unsafe { above(dense, floor, masks) },
        // SAFETY: as above.
        raise_planes: |dense, planes, band, escaped| unsafe { raise_planes(dense, planes, band, escaped) },
        // SAFETY: as above.
        split_planes: |dense, band, planes| unsafe { split_planes(dense, band, planes) },
        // SAFETY: as above.
        find_escapes: |planes, band, escapes| unsafe { find_escapes(planes, band, escapes) },
    };
    is_x86_feature_detected!("avx2").then_some(&KERNEL)
}

#[inline]
#[target_feature(enable = "avx2")]
fn load(bytes: &[u8; 32]) -> __m256i {
    // SAFETY: the array is 32 readable bytes, and the load needs no alignment.
    unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) }
}

#[inline]
#[target_feature(enable = "avx2")]
fn store(bytes: &mut [u8; 32], vector: __m256i) {
    // SAFETY: the array is 32 writable bytes, and the store needs no alignment.
    unsafe { _mm256_storeu_si256(bytes.as_mut_ptr().cast(), vector) }
}

/// For each width, a vector whose two halves both hold `$value` for `$byte` from 0 to 15.
macro_rules! patterns {
    (|$width:ident, $byte:ident| $value:expr) => {
        const {
            let (mut patterns, mut position) = ([[0u8; 32]; 9], 32);
            while position < 9 * 32 {
                let ($width, $byte) = (position / 32, position % 16);
                patterns[$width][position % 32] = ($value) as u8;
                position += 1;
            }
            patterns
        }
    };
}

/// How many vectors of packed registers can be moved as two 16-byte halves without passing `bytes`.
/// Vector v has its halves at bytes `4·width·v` and `2·width` further.
fn whole_vectors(registers: usize, bytes: usize, width: usize) -> usize {
    let within = (bytes + 2 * width).saturating_sub(16) / (4 * width);
    within.min(registers / 32)
}

#[target_feature(enable = "avx2")]
fn unpack<const RAISE: bool>(dense: &mut [u8], packed: &[u8], width: usize) {
    if !dense.len().is_multiple_of(32) || packed.len() < 16 {
        return portable::unpack::<RAISE>(dense, packed, width);
    }
    // Each register goes to a 16-bit lane with the two bytes that it may span. A multiplication shifts every
    // lane left by its own amount, which puts the register on top, and one shift brings them all down.
    let first = load(&patterns!(|width, byte| byte / 2 * width / 8 + 1 - byte % 2)[width]);
    let second = _mm256_add_epi8(first, _mm256_set1_epi8(width as i8));
    let align = load(&patterns!(|width, byte| (1 - byte % 2) << (byte / 2 * width % 8))[width]);
    let down = _mm_cvtsi32_si128(16 - width as i32);
    // `bytes` has 16 registers in each half, after `skipped` other bytes.
    let write = |registers: &mut [u8; 32], bytes, skipped| {
        let [first, second] = [first, second].map(|shuffle| {
            let lanes = _mm256_shuffle_epi8(bytes, _mm256_add_epi8(shuffle, skipped));
            _mm256_srl_epi16(_mm256_mullo_epi16(lanes, align), down)
        });
        let values = _mm256_packus_epi16(first, second);
        store(registers, if RAISE { _mm256_max_epu8(load(registers), values) } else { values });
    };

    let vectors = whole_vectors(dense.len(), packed.len(), width);
    for (vector, registers) in dense.as_chunks_mut().0[..vectors].iter_mut().enumerate() {
        // SAFETY: `whole_vectors` keeps both 16-byte loads inside `packed`.
        let bytes = unsafe {
            let low = packed.as_ptr().add(vector * 4 * width);
            _mm256_loadu2_m128i(low.add(2 * width).cast(), low.cast())
        };
        write(registers, bytes, _mm256_setzero_si256());
    }
    // Near the end, a half is loaded from earlier so that it stays inside.
    for (vector, registers) in dense.as_chunks_mut().0.iter_mut().enumerate().skip(vectors) {
        let [(low, low_skipped), (high, high_skipped)] = [2 * vector, 2 * vector + 1].map(|half| {
            let from = (half * 2 * width).min(packed.len() - 16);
            // SAFETY: those 16 bytes are inside `packed`.
            (
                unsafe { _mm_loadu_si128(packed.as_ptr().add(from).cast()) },
                _mm_set1_epi8((half * 2 * width - from) as i8),
            )
        });
        write(registers, _mm256_set_m128i(high, low), _mm256_set_m128i(high_skipped, low_skipped));
    }
}

/// For each size of word, the shuffle that gives each of eight words a lane with its four bytes, the first on top. Then
/// the bits that precede each word there. The upper half of the vector starts at the byte of the fifth word.
const WORD_PATTERNS: [([u8; 32], [u8; 32]); MOST_WORD_BITS + 1] = {
    let (mut patterns, mut position) = ([([0; 32], [0; 32]); MOST_WORD_BITS + 1], 0);
    while position < 32 * (MOST_WORD_BITS + 1) {
        let (word_bits, word, byte) = (position / 32, position % 32 / 4, position % 4);
        let first_bit = word * word_bits - word / 4 * (word_bits / 2 * 8);
        patterns[word_bits].0[position % 32] = (first_bit / 8 + 3 - byte) as u8;
        patterns[word_bits].1[4 * word] = (first_bit % 8) as u8;
        position += 1;
    }
    patterns
};

#[target_feature(enable = "avx2")]
fn unpack_sparse(words: &mut [u32], packed: &[u8], word_bits: usize) {
    let (shuffle, skipped_bits) = (load(&WORD_PATTERNS[word_bits].0), load(&WORD_PATTERNS[word_bits].1));
    let down = _mm_cvtsi32_si128(32 - word_bits as i32);
    let mut vectors = 0;
    for eight in words.as_chunks_mut::<8>().0 {
        let Some(bytes) = packed[vectors * word_bits..].get(..word_bits / 2 + 16) else { break };
        // SAFETY: `bytes` has 16 from either start, and `eight` is 32 writable ones. Neither needs an alignment.
        unsafe {
            let halves = _mm256_loadu2_m128i(bytes.as_ptr().add(word_bits / 2).cast(), bytes.as_ptr().cast());
            let on_top = _mm256_sllv_epi32(_mm256_shuffle_epi8(halves, shuffle), skipped_bits);
            _mm256_storeu_si256(eight.as_mut_ptr().cast(), _mm256_srl_epi32(on_top, down));
        }
        vectors += 1;
    }
    portable::unpack_sparse(&mut words[8 * vectors..], &packed[vectors * word_bits..], word_bits);
}

#[target_feature(enable = "avx2")]
fn pack(dense: &[u8], width: usize, packed: &mut [u8]) {
    if width == 8 {
        return packed.copy_from_slice(dense);
    }
    // Join neighbours three times, into eight registers per 64-bit lane, then put its bytes in big-endian order.
    let twos = _mm256_set1_epi16(0x100 | 1 << width);
    let fours = _mm256_set1_epi32(0x1_0000 | 1 << (2 * width));
    let eights = _mm256_set1_epi64x(1 << (4 * width));
    let order = load(&patterns!(|width, byte| byte / width * 8 + width - 1 - byte % width)[width]);

    let vectors = whole_vectors(dense.len(), packed.len(), width);
    let (body, tail) = dense.split_at(vectors * 32);
    for (vector, registers) in body.as_chunks().0.iter().enumerate() {
        let joined = _mm256_madd_epi16(_mm256_maddubs_epi16(twos, load(registers)), fours);
        let joined = _mm256_or_si256(_mm256_mul_epu32(joined, eights), _mm256_srli_epi64::<32>(joined));
        let bytes = _mm256_shuffle_epi8(joined, order);
        // SAFETY: `whole_vectors` keeps both 16-byte stores inside `packed`. Each one's excess is overwritten
        // by the next store, or by the tail.
        unsafe {
            let low = packed.as_mut_ptr().add(vector * 4 * width);
            _mm_storeu_si128(low.cast(), _mm256_castsi256_si128(bytes));
            _mm_storeu_si128(low.add(2 * width).cast(), _mm256_extracti128_si256::<1>(bytes));
        }
    }
    portable::pack(tail, width, &mut packed[vectors * 4 * width..]);
}

/// Nearly all registers lie within 16 values of the lowest. Those are counted 32 registers at a time, in fields of a
/// byte that widen before they can overflow: two bits for 3 vectors, four bits for 15, and then a byte.
#[target_feature(enable = "avx2")]
fn count(dense: &[u8], counts: &mut Counts) {
    const BAND: u8 = 16;
    const TRIPLE: usize = 3 * 32;
    assert!(dense.len() <= 85 * TRIPLE, "a tally is one byte");
    let lowest = dense.iter().fold(u8::MAX, |lowest, &value| lowest.min(value));
    let past_band = lowest.wrapping_add(BAND);

    // Table t has a 1 in field f for the value 4t + f.
    let tables = patterns!(|table, value| if value / 4 + 1 == table { 1 << (2 * (value % 4)) } else { 0 });
    let tables: [__m256i; 4] = std::array::from_fn(|table| load(&tables[table + 1]));
    let (zero, base) = (_mm256_setzero_si256(), _mm256_set1_epi8(lowest as i8));
    let low_bits = |vector, mask: u8| _mm256_and_si256(vector, _mm256_set1_epi8(mask as i8));
    let add_triple = |nibbles: &mut [__m256i; 8], triple: &[u8; TRIPLE]| {
        // Past the band, the sum sets the top bit, and then a shuffle gives 0.
        let [a, b, c] = [0, 1, 2].map(|vector| {
            _mm256_adds_epu8(_mm256_sub_epi8(load(&triple.as_chunks().0[vector]), base), _mm256_set1_epi8(0x70))
        });
        for (nibbles, &table) in nibbles.as_chunks_mut::<2>().0.iter_mut().zip(&tables) {
            let pairs = _mm256_add_epi8(_mm256_shuffle_epi8(table, a), _mm256_shuffle_epi8(table, b));
            let pairs = _mm256_add_epi8(pairs, _mm256_shuffle_epi8(table, c));
            nibbles[0] = _mm256_add_epi8(nibbles[0], low_bits(pairs, 0x33));
            nibbles[1] = _mm256_add_epi8(nibbles[1], low_bits(_mm256_srli_epi16::<2>(pairs), 0x33));
        }
    };

    let (triples, tail) = dense.as_chunks::<TRIPLE>();
    let mut padded = [[past_band; TRIPLE]];
    padded[0][..tail.len()].copy_from_slice(tail);
    let mut tallies = [zero; BAND as usize];
    for run in triples.chunks(5).chain([&padded[..]]) {
        let mut nibbles = [zero; 8];
        run.iter().for_each(|triple| add_triple(&mut nibbles, triple));
        for (position, &nibbles) in nibbles.iter().enumerate() {
            let value = position / 2 * 4 + position % 2;
            tallies[value] = _mm256_add_epi8(tallies[value], low_bits(nibbles, 0x0f));
            tallies[value + 2] = _mm256_add_epi8(tallies[value + 2], low_bits(_mm256_srli_epi16::<4>(nibbles), 0x0f));
        }
    }

    let mut uncounted = dense.len();
    for (count, &tally) in counts[usize::from(lowest)..].iter_mut().zip(&tallies) {
        let sums = _mm256_sad_epu8(tally, zero);
        let sums = _mm_add_epi64(_mm256_castsi256_si128(sums), _mm256_extracti128_si256::<1>(sums));
        let sum = _mm_cvtsi128_si64(_mm_add_epi64(sums, _mm_srli_si128::<8>(sums)));
        *count += sum as u32;
        uncounted -= sum as usize;
    }
    if uncounted > 0 {
        count_from(past_band, uncounted, dense, counts);
    }
}

/// Counts the few registers that hold `first` or more, one by one. There are `uncounted` of them.
#[target_feature(enable = "avx2")]
fn count_from(first: u8, mut uncounted: usize, dense: &[u8], counts: &mut Counts) {
    let (vectors, tail) = dense.as_chunks::<32>();
    for vector in vectors {
        let registers = load(vector);
        let reached = _mm256_cmpeq_epi8(_mm256_max_epu8(registers, _mm256_set1_epi8(first as i8)), registers);
        let mut rest = _mm256_movemask_epi8(reached) as u32;
        while rest != 0 {
            counts[usize::from(vector[rest.trailing_zeros() as usize])] += 1;
            rest &= rest - 1;
            uncounted -= 1;
            if uncounted == 0 {
                return;
            }
        }
    }
    tail.iter().filter(|&&value| value >= first).for_each(|&value| counts[usize::from(value)] += 1);
}

/// The portable loop, which the compiler vectorises at this width.
#[target_feature(enable = "avx2")]
fn raise(dense: &mut [u8], other: &[u8]) {
    portable::raise(dense, other);
}

#[target_feature(enable = "avx2")]
fn above(dense: &[u8], floor: &[u8], masks: &mut [u64]) {
    let (words, tail) = dense.as_chunks::<64>();
    let (floors, floor_tail) = floor.as_chunks::<64>();
    for ((dense, floor), mask) in words.iter().zip(floors).zip(masks.iter_mut()) {
        let half = |half: usize| {
            let excess = _mm256_subs_epu8(load(&dense.as_chunks().0[half]), load(&floor.as_chunks().0[half]));
            u64::from(!_mm256_movemask_epi8(_mm256_cmpeq_epi8(excess, _mm256_setzero_si256())) as u32)
        };
        *mask = half(0) | half(1) << 32;
    }
    portable::above(tail, floor_tail, &mut masks[words.len()..]);
}

#[target_feature(enable = "avx2")]
fn raise_planes(dense: &mut [u8], planes: &[u8], band: Band, escaped: &[u8]) {
    planes::raise(dense, planes, band, escaped);
}

#[target_feature(enable = "avx2")]
fn split_planes(dense: &[u8], band: Band, planes: &mut [u8]) {
    planes::split(dense, band, planes);
}

#[target_feature(enable = "avx2")]
fn find_escapes(planes: &[u8], band: Band, escapes: &mut [u8]) -> usize {
    planes::find_escapes(planes, band, escapes)
}
