//! SPARSE bodies as any writer may leave them, against a reader that takes one word at a time.

use sketch::hash::xxh3;
use sketch::hll::{Contents, HllRef};

fn stored(log2m: usize, width: usize, words: &[(usize, u8)]) -> Vec<u8> {
    let word_bits = log2m + width;
    let mut bytes = vec![0x13, ((width - 1) << 5 | log2m) as u8, 0x40];
    bytes.resize(3 + (words.len() * word_bits).div_ceil(8), 0);
    for (position, &(index, rank)) in words.iter().enumerate() {
        for place in 0..word_bits {
            let (bit, is_set) =
                (position * word_bits + place, (index << width | usize::from(rank)) >> (word_bits - 1 - place) & 1);
            bytes[3 + bit / 8] |= (is_set as u8) << (7 - bit % 8);
        }
    }
    bytes
}

#[test]
fn the_last_word_of_a_register_wins_wherever_it_repeats() {
    for (log2m, width) in [(11, 5), (12, 4), (14, 5), (14, 6), (20, 5), (20, 6)] {
        let rank = |index: usize| (xxh3(&index.to_le_bytes()) % 15) as u8;
        let ascending: Vec<_> = (0..1100).map(|word| ((word << log2m) / 1100, rank(word))).collect();
        // The kernel takes 512 words at a time.
        for repeated in [None, Some(1), Some(300), Some(511), Some(512), Some(1024), Some(1099)] {
            let mut words = ascending.clone();
            if let Some(position) = repeated {
                let index = words[position - 1].0;
                words[position - 1..=position].copy_from_slice(&[(index, 9), (index, 2)]);
            }
            let mut expected = vec![0; 1 << log2m];
            words.iter().filter(|&&(_, rank)| rank != 0).for_each(|&(index, rank)| expected[index] = rank);

            let bytes = stored(log2m, width, &words);
            let Contents::Registers(registers) = HllRef::parse(&bytes).unwrap().contents() else {
                panic!("it is sparse")
            };
            assert!(registers.to_dense()[..] == expected[..], "{log2m} and {width}, repeated at {repeated:?}");
        }
    }
}
