//! Numbers of a few bits each, lowest bit first, spread into bytes eight at a time.

use crate::bit_string::word;

pub const MOST_BITS: usize = 7;

/// Fills `numbers`, whose length is a multiple of 8. Each eight take `bits` bytes, and start within `packed`.
pub fn unpack(packed: &[u8], bits: usize, numbers: &mut [u8]) {
    type Spread = fn(&[u8], &mut [u8]);
    const FROM_BITS: [Spread; MOST_BITS + 1] =
        [spread::<0>, spread::<1>, spread::<2>, spread::<3>, spread::<4>, spread::<5>, spread::<6>, spread::<7>];
    FROM_BITS[bits](packed, numbers);
}

fn spread<const BITS: usize>(packed: &[u8], numbers: &mut [u8]) {
    // The lowest so many numbers, in each lane of a word.
    let lowest = |count: usize, lanes: u64| ((1 << (count * BITS)) - 1) * lanes;
    // Each step moves the upper half of each lane's numbers to the upper half of that lane.
    let halve = |word: u64, count: usize, mask: u64| word & mask | (word >> (count * BITS) & mask) << (8 * count);
    let spread = |word: u64| {
        let twos = halve(halve(word, 4, lowest(4, 1)), 2, lowest(2, 0x0000_0001_0000_0001));
        halve(twos, 1, lowest(1, 0x0001_0001_0001_0001)).to_le_bytes()
    };
    if BITS == 0 {
        return numbers.fill(0);
    }
    // All but the last eight have their bytes for certain. With no test in it, that loop is vectorised.
    let (last, others) = numbers.as_chunks_mut().0.split_last_mut().expect("there are numbers");
    for (eight, bytes) in others.iter_mut().zip(packed.chunks_exact(BITS)) {
        let mut word = [0; 8];
        word[..BITS].copy_from_slice(bytes);
        *eight = spread(u64::from_le_bytes(word));
    }
    *last = spread(word(packed, others.len() * BITS));
}
