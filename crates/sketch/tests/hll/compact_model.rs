//! The compact forms of `docs/storage.md`, followed one bit at a time.

use std::collections::BTreeSet;
use std::iter::repeat_n;

use sketch::hll::{Contents, Family, Header, HllRef};

/// The compact form of a plain sketch.
pub fn compacted(plain: &[u8]) -> Vec<u8> {
    let sketch = HllRef::parse(plain).unwrap();
    let [log2m, regwidth, ..] = sketch.header().shape.parameters().map(|parameter| parameter as usize);
    let bodies = match sketch.contents() {
        Contents::Undefined => vec![(8, vec![])],
        Contents::Empty => vec![(9, vec![])],
        Contents::Hashes(hashes) => hash_bodies(sketch.header(), &hashes.sorted()),
        Contents::Registers(registers) => {
            let mut filled = vec![];
            registers.for_each_in_order(|index, rank| filled.push((index as usize, usize::from(rank))));
            register_bodies(&filled, log2m, regwidth)
        }
    };
    let (number, body) = bodies.into_iter().min_by_key(|(_, body)| body.len()).unwrap();
    [&[0x20 | number], &plain[1..5], &body[..]].concat()
}

fn hash_bodies(header: Header, hashes: &[i64]) -> Vec<(u8, Vec<u8>)> {
    let [log2m, _, expthresh, _] = header.shape.parameters();
    let q = if expthresh == -1 { (2 * log2m - 3).clamp(25, 30) as usize } else { 30 };
    let (entries, short): (BTreeSet<_>, BTreeSet<_>) =
        hashes.iter().map(|&hash| shortened(header.family, hash as u64, q)).unzip();
    let entries: Vec<_> = entries.into_iter().collect();
    vec![(10, short.iter().flat_map(|hash| hash.to_be_bytes()).collect()), (13, list(&entries, q, 0))]
}

/// The index and the rank at precision q, and the hash with only the bits that they come from.
fn shortened(family: Family, hash: u64, q: usize) -> ((usize, usize), i64) {
    let (upward, downward): (Vec<usize>, Vec<usize>) = ((0..64).collect(), (0..64).rev().collect());
    let (index_bits, rank_bits) = match family {
        Family::BigQuery | Family::Trino => (&downward[..q], &downward[q..]),
        Family::BareBones => (&downward[..q], &upward[..64 - q]),
        _ => (&upward[..q], &upward[q..]),
    };
    let bit = |place: &usize| hash & 1 << place;
    let index = index_bits.iter().enumerate().map(|(to, from)| usize::from(bit(from) != 0) << to).sum();
    let (rank, kept) = match rank_bits.iter().position(|place| bit(place) != 0) {
        _ if family == Family::DataSketches => ((hash >> 58) as usize, hash >> 58 << 58),
        Some(zeros) => (zeros + 1, bit(&rank_bits[zeros])),
        None => (65 - q, 0),
    };
    ((index, if rank == 0 { 64 } else { rank }), (index_bits.iter().map(bit).sum::<u64>() | kept) as i64)
}

fn register_bodies(filled: &[(usize, usize)], log2m: usize, regwidth: usize) -> Vec<(u8, Vec<u8>)> {
    let m = 1 << log2m;
    let dense = || {
        let mut dense = vec![0; m];
        filled.iter().for_each(|&(index, rank)| dense[index] = rank);
        dense
    };
    let mut bodies = vec![if filled.len() * (log2m + regwidth) < m * regwidth {
        (11, from_the_top(filled.iter().map(|(index, rank)| index << regwidth | rank), log2m + regwidth))
    } else {
        (12, from_the_top(dense().into_iter(), regwidth))
    }];
    if (1..=m / 4).contains(&filled.len()) {
        bodies.push((14, list(filled, log2m, 1)));
    }
    // Planes of over 2^17 registers are far longer than the lists that the tests make there.
    if (8..=17).contains(&log2m) {
        let (dense, ranks) = (dense(), 1 << regwidth);
        for (depth, base) in [2, 3].into_iter().flat_map(|depth| (0..ranks).map(move |base| (depth, base))) {
            let band = base..base + (1 << depth) - 1;
            if band.end <= ranks && dense.iter().filter(|&rank| !band.contains(rank)).take(m / 6 + 1).count() <= m / 6 {
                bodies.push((15, planes(&dense, depth, base, ranks)));
            }
        }
    }
    bodies
}

fn list(entries: &[(usize, usize)], index_bits: usize, step: usize) -> Vec<u8> {
    let low_bits = (0..=index_bits).rfind(|bits| entries.len() << bits <= 1 << index_bits).unwrap_or(0);
    let gap = |i: usize| if i == 0 { entries[0].0 } else { entries[i].0 - entries[i - 1].0 - step };
    let gaps = || (0..entries.len()).map(gap);
    let highs = unary(gaps().map(|gap| gap >> low_bits));
    let lows = from_the_bottom(gaps().flat_map(|gap| (0..low_bits).map(move |bit| gap >> bit & 1 == 1)));
    let (mut length, mut rest) = (vec![], highs.len());
    while rest >= 128 {
        length.push(128 + (rest % 128) as u8);
        rest /= 128;
    }
    [length, vec![rest as u8], highs, lows, unary(entries.iter().map(|(_, rank)| rank - 1))].concat()
}

fn planes(dense: &[usize], depth: usize, base: usize, ranks: usize) -> Vec<u8> {
    let escape = (1 << depth) - 1;
    let band = base..base + escape;
    let mut others: Vec<usize> = (0..ranks).filter(|rank| !band.contains(rank)).collect();
    others.sort_by_key(|&rank| if rank < base { (base - rank, 1) } else { (rank + 1 - band.end, 0) });
    let (mut bits, mut numbers) = (vec![], vec![]);
    for tile in dense.chunks(256) {
        let stored = || (0..256).map(|bit| tile[bit % 8 * 32 + bit / 8]);
        for plane in 0..depth {
            bits.extend(stored().map(|rank| if band.contains(&rank) { rank - base } else { escape } >> plane & 1 == 1));
        }
        numbers.extend(stored().filter_map(|rank| others.iter().position(|&other| other == rank)));
    }
    [vec![depth as u8, base as u8], from_the_bottom(bits.into_iter()), unary(numbers.into_iter())].concat()
}

fn unary(numbers: impl Iterator<Item = usize>) -> Vec<u8> {
    from_the_bottom(numbers.flat_map(|number| repeat_n(false, number).chain([true])))
}

fn from_the_bottom(bits: impl Iterator<Item = bool>) -> Vec<u8> {
    let bits: Vec<bool> = bits.collect();
    bits.chunks(8).map(|bits| bits.iter().enumerate().map(|(place, &bit)| u8::from(bit) << place).sum()).collect()
}

fn from_the_top(words: impl Iterator<Item = usize>, bits: usize) -> Vec<u8> {
    let bits = words.flat_map(|word| (0..bits).rev().map(move |bit| word >> bit & 1 == 1));
    from_the_bottom(bits).into_iter().map(u8::reverse_bits).collect()
}
