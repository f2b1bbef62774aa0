//! Every kernel against a naive oracle, at every width and tail length.

use super::*;
use crate::hash::xxh3;

/// Every length through several vectors, and those around the edges of a portable run and of a block.
fn lengths() -> impl Iterator<Item = usize> {
    (0..=330).chain(500..=530).chain(BLOCK - 33..=BLOCK + 33).chain([3 * BLOCK])
}

fn random(len: usize, width: usize, seed: usize) -> Vec<u8> {
    let value = |i: usize| xxh3(&(i << 8 | seed << 4 | width).to_le_bytes()) >> (64 - width);
    (0..len).map(|i| value(i) as u8).collect()
}

fn pack_bit_by_bit(dense: &[u8], width: usize) -> Vec<u8> {
    let mut packed = vec![0; (dense.len() * width).div_ceil(8)];
    for bit in 0..dense.len() * width {
        let set = dense[bit / width] >> (width - 1 - bit % width) & 1;
        packed[bit / 8] |= set << (7 - bit % 8);
    }
    packed
}

fn for_each_case(check: impl Fn(&Kernel, usize, &[u8], &[u8])) {
    for width in 1..=8 {
        for len in lengths() {
            let (a, b) = (random(len, width, 1), random(len, width, 2));
            Kernel::available().for_each(|kernel| check(kernel, width, &a, &b));
        }
    }
}

#[test]
fn packing_equals_packing_bit_by_bit() {
    for_each_case(|kernel, width, dense, _| {
        let mut packed = vec![0xaa; packed_len(dense.len(), width)];
        kernel.pack(dense, width, &mut packed);
        assert_eq!(packed, pack_bit_by_bit(dense, width), "{} at width {width}", kernel.name);
    });
}

#[test]
fn raising_keeps_the_higher_register() {
    for_each_case(|kernel, width, a, b| {
        let expected: Vec<u8> = a.iter().zip(b).map(|(a, b)| *a.max(b)).collect();
        let (mut from_packed, mut from_dense) = (a.to_vec(), a.to_vec());
        kernel.raise_packed(&mut from_packed, &pack_bit_by_bit(b, width), width);
        kernel.raise(&mut from_dense, b);
        assert_eq!(from_packed, expected, "{} at width {width}", kernel.name);
        assert_eq!(from_dense, expected, "{}", kernel.name);
    });
}

#[test]
fn blocks_hold_the_packed_registers_in_order() {
    for_each_case(|kernel, width, dense, _| {
        let mut seen = Vec::new();
        kernel.for_each_block(&pack_bit_by_bit(dense, width), width, dense.len(), |start, block| {
            assert_eq!(start, seen.len());
            seen.extend_from_slice(block);
        });
        assert_eq!(seen, dense, "{} at width {width}", kernel.name);
    });
}

#[test]
fn runs_hold_the_words_in_order() {
    for (word_bits, len) in
        (1..=MOST_WORD_BITS).flat_map(|bits| (0..=90).chain([1600, 3333]).map(move |len| (bits, len)))
    {
        let packed = random(len, 8, word_bits % 16);
        let bit = |bit: usize| u32::from(packed[bit / 8] >> (7 - bit % 8) & 1);
        let word = |position| (0..word_bits).fold(0, |word, place| word << 1 | bit(position * word_bits + place));
        let expected: Vec<_> = (0..len * 8 / word_bits).map(word).collect();
        for kernel in Kernel::available() {
            let mut seen = Vec::new();
            kernel.for_each_run_of_words(&packed, word_bits, |run| seen.extend_from_slice(run));
            assert_eq!(seen, expected, "{} with {word_bits} bits", kernel.name);
        }
    }
}

#[test]
fn counting_equals_counting_one_by_one() {
    for_each_case(|kernel, width, dense, _| {
        // The complement puts the band of values at the top of a byte.
        for dense in [dense.to_vec(), dense.iter().map(|value| !value).collect()] {
            let (mut expected, mut counts) = ([1; 256], [1; 256]);
            dense.iter().for_each(|&value| expected[usize::from(value)] += 1);
            kernel.count(&dense, &mut counts);
            assert_eq!(counts, expected, "{} at width {width}", kernel.name);
        }
    });
}

#[test]
fn registers_above_a_floor_are_found_in_order() {
    for_each_case(|kernel, _, dense, other| {
        for floor in [None, Some(other)] {
            let is_above = |&i: &usize| dense[i] > floor.map_or(0, |floor| floor[i]);
            let expected: Vec<usize> = (0..dense.len()).filter(is_above).collect();
            let mut found = Vec::new();
            kernel.for_each_above(dense, floor, |index| found.push(index));
            assert_eq!(found, expected, "{}", kernel.name);
            assert_eq!(kernel.count_above(dense, floor), expected.len());
        }
    });
}

#[test]
fn work_continues_across_slabs() {
    let dense = random(SLAB + 77, 5, 3);
    let expected = pack_bit_by_bit(&dense, 5);
    for kernel in Kernel::available() {
        let (mut packed, mut unpacked) = (vec![0; expected.len()], vec![0; dense.len()]);
        kernel.pack(&dense, 5, &mut packed);
        kernel.raise_packed(&mut unpacked, &expected, 5);
        assert!(packed == expected && unpacked == dense, "{}", kernel.name);
    }
}

/// Registers as sketches have them: the count has a path for those near the lowest, and one for the few far above.
#[test]
fn counting_finds_the_few_that_are_far_above_the_rest() {
    for (len, lowest) in lengths().flat_map(|len| [0, 3, 236, 250].map(|lowest: u8| (len, lowest))) {
        let rank = |i: usize| xxh3(&(i << 16 | len).to_le_bytes()).trailing_zeros() as u8;
        let far = |i: usize| if i % 1000 == 7 { 19 } else { 0 };
        let dense: Vec<u8> = (0..len).map(|i| lowest.saturating_add(rank(i) + far(i))).collect();
        let mut expected = [0; 256];
        dense.iter().for_each(|&value| expected[usize::from(value)] += 1);
        for kernel in Kernel::available() {
            let mut counts = [0; 256];
            kernel.count(&dense, &mut counts);
            assert_eq!(counts, expected, "{} on {len} from {lowest}", kernel.name);
        }
    }
}

/// One plane of these bits, one for each register.
fn plane_bit_by_bit(bits: impl Iterator<Item = bool>) -> [u8; PLANE] {
    let mut plane = [0; PLANE];
    bits.enumerate().for_each(|(register, bit)| plane[register % 32] |= u8::from(bit) << (register / 32));
    plane
}

#[test]
fn planes_equal_coding_each_register_bit_by_bit() {
    for (depth, base, tiles) in [(2, 0, 1), (2, 5, 16), (3, 0, 2), (3, 4, 16), (3, 249, 3), (2, 253, 1)] {
        let band = Band { depth, base };
        let near = |seed| random(tiles * TILE, 4, seed).iter().map(|n| n.wrapping_add(base).wrapping_sub(4)).collect();
        let (dense, other): (Vec<u8>, Vec<u8>) = (near(1), near(2));
        let code = |&rank: &u8| rank.checked_sub(base).filter(|&code| code < band.escape()).unwrap_or(band.escape());
        let escapes = |rank: &u8| code(rank) == band.escape();
        let planes_of = |tile: &[u8]| -> Vec<u8> {
            (0..depth)
                .flat_map(|place| plane_bit_by_bit(tile.iter().map(|rank| code(rank) >> place & 1 == 1)))
                .collect()
        };
        let planes: Vec<u8> = dense.chunks(TILE).flat_map(planes_of).collect();
        let marks: Vec<u8> = dense.chunks(TILE).flat_map(|tile| plane_bit_by_bit(tile.iter().map(escapes))).collect();
        let raised: Vec<u8> = dense.iter().zip(&other).map(|(a, &b)| b.max(*a)).collect();
        let escaped: Vec<u8> = dense.iter().map(|rank| if escapes(rank) { *rank } else { u8::MAX }).collect();
        for kernel in Kernel::available() {
            let (mut written, mut marked, mut united) =
                (vec![0xaa; planes.len()], vec![0xaa; marks.len()], other.clone());
            kernel.split_planes(&dense, band, &mut written);
            let count = kernel.find_escapes(&planes, band, &mut marked);
            kernel.raise_planes(&mut united, &planes, band, &escaped);
            assert_eq!((&written, &marked, &united), (&planes, &marks, &raised), "{} on {band:?}", kernel.name);
            assert_eq!(count, dense.iter().copied().filter(escapes).count());
        }
    }
}
