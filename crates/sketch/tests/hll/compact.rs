//! A compact sketch has the bytes that the format says, and answers as the plain one does.

use std::collections::BTreeSet;

use proptest::prelude::*;
use sha2::{Digest, Sha256};
use sketch::hash::xxh3;
use sketch::hll::{Accumulator, HllRef, Sparsity};
use sketch::hll::{Contents, Defect, Error, Expthresh, Family, Header, Log2m, Registers, Rule, Sketch, Window};
use sketch::memory::Global;
use sketch::statistics::{Bounds, Confidence, Overlap, intersection};

use crate::compact_model::compacted;
use crate::sketches::{aggregate, built, bytes, parse};
use crate::{any_hashes, any_shape, header, seeded, shape};

fn compact(plain: &[u8]) -> Vec<u8> {
    bytes(parse(plain).compact().unwrap().as_ref())
}

/// The plain sketch of its registers.
fn registers(sketch: &[u8]) -> Vec<u8> {
    let mut header = Header { compact: false, ..parse(sketch).header() };
    (header.shape.expthresh, header.shape.sparseon) = (Expthresh::NEVER, true);
    bytes(Sketch::convert(parse(sketch), header, Global).as_ref())
}

fn usual() -> Header {
    header(Family::Xxh3, Family::Xxh3.default_shape())
}

/// The hashes of `count` consecutive integers, which no other trial has.
fn trial(number: u64, count: u64) -> Vec<u64> {
    (0..count).map(|i| xxh3(&(number << 32 | i).to_le_bytes())).collect()
}

fn slices(sketches: &[Vec<u8>]) -> Vec<&[u8]> {
    sketches.iter().map(Vec::as_slice).collect()
}

fn any_family() -> impl Strategy<Value = Family> {
    prop::sample::select(Family::ALL[1..].to_vec())
}

fn any_header(log2m: std::ops::RangeInclusive<i64>) -> impl Strategy<Value = Header> {
    (any_family(), any_shape(log2m)).prop_map(|(family, shape)| header(family, shape))
}

/// Hashes with few bits set, which have the highest ranks and share their indexes.
fn odd_hashes() -> impl Strategy<Value = Vec<u64>> {
    prop::collection::vec((0..4u64, 0..64u32, 0..2u64, 0..64u32).prop_map(|(a, i, b, j)| a << i | b << j), 0..6)
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn compacting_writes_what_the_format_says(header in any_header(0..=12), hashes in any_hashes(15), odd in odd_hashes()) {
        let plain = built(header, &[hashes, odd].concat());
        let small = compact(&plain);
        prop_assert_eq!(&small, &compacted(&plain));
        prop_assert!(small.len() <= plain.len());
        prop_assert_eq!(registers(&small), registers(&plain));
        prop_assert_eq!(bytes(parse(&small)), small);
    }

    #[test]
    fn high_precisions_are_compacted_by_their_content(mut header in any_header(13..=30), hashes in any_hashes(10), odd in odd_hashes()) {
        header.shape.sparseon = true;
        let plain = built(header, &[hashes, odd].concat());
        let small = compact(&plain);
        prop_assert_eq!(&small, &compacted(&plain));
        prop_assert_eq!(registers(&small), registers(&plain));
    }

    /// Other systems' sketches, and damaged ones, have registers that no real hashes would leave.
    #[test]
    fn any_registers_are_kept(shape in any_shape(8..=13), base in any::<u8>(), spread in 1..9u8, one_in in 2..40u64, seed in any::<u32>()) {
        let (max_rank, mut dense) = (shape.regwidth.max_rank(), Registers::with_capacity(shape.log2m, 0, Global));
        for (index, random) in (0..).zip(trial(seed.into(), 1 << shape.log2m.get())) {
            let near = (base & max_rank).saturating_add(random as u8 % spread).min(max_rank);
            dense.set(index, if (random >> 8) % one_in == 0 { (random >> 56) as u8 & max_rank } else { near });
        }
        let plain = bytes(Sketch::from_registers(header(Family::Redis, shape), dense, Global).as_ref());
        let small = compact(&plain);
        prop_assert_eq!(&small, &compacted(&plain));
        prop_assert_eq!(registers(&small), registers(&plain));
    }

    #[test]
    fn every_reader_answers_as_for_the_plain_sketch(header in any_header(4..=13), a in any_hashes(14), b in any_hashes(14), lower in 0..6i32) {
        let plain = [built(header, &a), built(header, &[&a[..a.len() / 2], &b].concat())];
        let small = plain.each_ref().map(|plain| compact(plain));
        let ([a, b], [small_a, small_b]) = (plain.each_ref().map(|bytes| parse(bytes)), small.each_ref().map(|bytes| parse(bytes)));
        prop_assert_eq!((small_a.estimate(), small_a.classic_estimate()), (a.estimate(), a.classic_estimate()));
        let confidence = Confidence::new(0.95).unwrap();
        prop_assert_eq!(Bounds::of(small_a, confidence), Bounds::of(a, confidence));
        for other in [b, small_b] {
            prop_assert_eq!(Overlap::of(Some(small_a), Some(other)), Overlap::of(Some(a), Some(b)));
            prop_assert_eq!(intersection(&[a, other, small_a].map(Some)), intersection(&[a, b, a].map(Some)));
        }
        if let Contents::Registers(_) = a.contents() {
            prop_assert_eq!(small_a.print(), a.print());
        }
        let log2m = Log2m::new((i32::from(header.shape.log2m.get()) - lower).max(4)).unwrap();
        prop_assert_eq!(bytes(small_a.fold(log2m).unwrap().as_ref()), compact(&bytes(a.fold(log2m).unwrap().as_ref())));
    }

    #[test]
    fn a_compact_sketch_takes_values_and_stays_compact(header in any_header(4..=10), old in any_hashes(12), new in any_hashes(2)) {
        let small = compact(&built(header, &old));
        let sketch = parse(&small);
        let added: Vec<u8> = sketch.encode_with(sketch.header_for_values(header.kind).unwrap(), &new, Sparsity::Auto).unwrap();
        prop_assert_eq!(added, compact(&built(header, &[old, new].concat())));
    }

    #[test]
    fn one_compact_input_gives_the_compacted_union(header in any_header(0..=12), parts in prop::collection::vec((any_hashes(12), any::<bool>()), 1..6), first in 0..6usize, split in 0..6usize) {
        let stored = |(i, (hashes, small)): (usize, &(Vec<u64>, bool))| {
            if *small || i == first % parts.len() { compact(&built(header, hashes)) } else { built(header, hashes) }
        };
        let inputs: Vec<_> = parts.iter().enumerate().map(stored).collect();
        let all: Vec<u64> = parts.iter().flat_map(|(hashes, _)| hashes.clone()).collect();
        prop_assert_eq!(aggregate(&slices(&inputs), split.min(inputs.len()), Rule::Union).unwrap(), compact(&built(header, &all)));
    }

    #[test]
    fn merging_compact_sketches_is_compacting_the_merge(family in any_family(), parts in prop::collection::vec((any_shape(8..=18), any_hashes(9)), 1..5), split in 0..5usize) {
        let plain: Vec<_> = parts.iter().map(|(shape, hashes)| built(header(family, *shape), hashes)).collect();
        let small: Vec<_> = plain.iter().rev().map(|plain| compact(plain)).collect();
        let merged = aggregate(&slices(&small), split.min(small.len()), Rule::Merge).unwrap();
        prop_assert_eq!(merged, compact(&aggregate(&slices(&plain), 0, Rule::Merge).unwrap()));
    }

    #[test]
    fn a_window_is_compact_while_a_compact_row_is_in_it(header in any_header(4..=10), rows in prop::collection::vec((any_hashes(12), any::<bool>()), 1..10), frame in 1..4usize) {
        let stored = |(hashes, small): &(Vec<u64>, bool)| if *small { compact(&built(header, hashes)) } else { built(header, hashes) };
        let (rows, mut window): (Vec<_>, _) = (rows.iter().map(stored).collect(), Window::new(Global));
        for (position, row) in rows.iter().enumerate() {
            window.push(parse(row));
            if position >= frame {
                window.pop();
            }
            let expected = aggregate(&slices(&rows[(position + 1).saturating_sub(frame)..=position]), 0, Rule::Union);
            prop_assert_eq!(window.read(Rule::Union, |union| Ok(bytes(union))).unwrap(), expected.ok());
        }
    }
}

#[test]
fn short_hashes_that_collide_at_the_threshold_leave_no_trace_of_the_order() {
    // The twin differs in a bit that log2m 15 keeps and log2m 14 does not. With it, they are one too many there.
    let (fine, coarse) = (header(Family::Xxh3, shape([15, 5, -1, 1])), usual());
    let hashes = trial(1, 1280);
    let twin = hashes.iter().find(|&&hash| hash >> 25 & 1 == 1).unwrap() ^ 1 << 26;
    let [a, b, c] =
        [built(fine, &hashes), built(fine, &[twin]), built(coarse, &hashes[..1])].map(|plain| compact(&plain));
    assert_eq!(parse(&aggregate(&[&a, &b], 0, Rule::Merge).unwrap()).estimate(), Ok(Some(1281.0)));
    for order in [[&a, &b, &c], [&a, &c, &b], [&c, &b, &a], [&b, &c, &a]] {
        for split in 0..3 {
            let merged = aggregate(&order.map(Vec::as_slice), split, Rule::Merge).unwrap();
            assert_eq!(merged, compact(&built(coarse, &hashes)));
        }
    }
}

proptest! {
    #![proptest_config(seeded(3000))]

    /// The threshold is 4. The rows draw on five hashes, each with two twins that share its short hash.
    #[test]
    fn plain_and_compact_sketches_unite_alike_in_any_order_and_any_parts(
        rows in prop::collection::vec((prop::collection::vec((0..5usize, 0..3u64), 0..4), any::<bool>(), 9..11i64), 2..7),
        rule in prop::sample::select(vec![Rule::Union, Rule::Merge]),
    ) {
        let at = |log2m| header(Family::Xxh3, shape([if rule == Rule::Merge { log2m } else { 9 }, 5, 4, 1]));
        let originals = trial(1, 5);
        let hash = |&(original, twin): &(usize, u64)| originals[original] ^ twin << 62;
        let stored = |(picks, small, log2m): &(Vec<_>, bool, i64)| {
            let plain = built(at(*log2m), &picks.iter().map(hash).collect::<Vec<_>>());
            if *small { compact(&plain) } else { plain }
        };
        let mut inputs: Vec<_> = rows.iter().map(stored).collect();
        let expected = aggregate(&slices(&inputs), 0, rule).unwrap();

        let whole: BTreeSet<_> = rows.iter().filter(|row| !row.1).flat_map(|row| &row.0).collect();
        let short: BTreeSet<_> = rows.iter().flat_map(|row| &row.0).map(|pick| pick.0).collect();
        let has_registers = matches!(parse(&expected).contents(), Contents::Registers(_));
        prop_assert_eq!(has_registers, whole.len() > 4 || short.len() > 4);

        for turn in 0..2 * inputs.len() {
            if turn == inputs.len() { inputs.reverse() } else { inputs.rotate_left(1) }
            for split in 0..inputs.len() {
                prop_assert_eq!(&aggregate(&slices(&inputs), split, rule).unwrap(), &expected);
            }
            let mut window = Window::new(Global);
            inputs.iter().for_each(|row| window.push(parse(row)));
            prop_assert_eq!(&window.read(rule, |union| Ok(bytes(union))).unwrap().unwrap(), &expected);
        }
    }
}

#[test]
fn whole_hashes_that_pass_the_threshold_of_a_merge_become_registers_in_any_order() {
    let hashes = trial(1, 1280);
    let fine = built(header(Family::Xxh3, shape([15, 5, -1, 1])), &[&hashes[..], &[hashes[0] ^ 1 << 63]].concat());
    let small = compact(&built(usual(), &hashes[..1]));
    let expected = compact(&bytes(parse(&fine).fold(usual().shape.log2m).unwrap().as_ref()));
    for [left, right] in [[&fine, &small], [&small, &fine]] {
        assert_eq!(bytes(Rule::Merge.combine(parse(left), parse(right)).unwrap().as_ref()), expected);
        assert_eq!(aggregate(&[left, right], 0, Rule::Merge).unwrap(), expected);
    }
}

#[test]
fn a_state_with_whole_hashes_that_is_cut_is_refused() {
    let plain = built(usual(), &trial(1, 3));
    let mut state = Accumulator::new(usual(), Global);
    [&plain, &compact(&plain)].iter().for_each(|input| state.absorb(parse(input), Rule::Union).unwrap());
    let sent: Vec<u8> = state.serialize().unwrap();
    assert_eq!(sent[..11], [2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 3]);
    assert!((0..sent.len()).all(|len| Accumulator::deserialize(&sent[..len], Global).is_err()));
    let endless = [&sent[..3], &[0xff; 8], &sent[11..]].concat();
    assert!(matches!(Accumulator::deserialize(&endless, Global), Err(Error::MalformedState(_))));
}

#[test]
fn a_batch_whose_short_hashes_collide_at_the_threshold_keeps_them() {
    let trino = Header { compact: true, ..header(Family::Trino, shape([12, 6, 1, 1])) };
    let hashes = [1 << 63 | 1 << 20, 1 << 63 | 1 << 20 | 1];
    let (mut at_once, mut in_turn) = (Sketch::new(trino, Global), Sketch::new(trino, Global));
    at_once.add_all(&hashes);
    hashes.iter().for_each(|&hash| in_turn.add(hash));
    assert!(matches!(at_once.as_ref().contents(), Contents::Hashes(hashes) if hashes.count() == 1));
    assert_eq!(bytes(at_once.as_ref()), bytes(in_turn.as_ref()));
}

#[test]
fn version_1_is_never_compact() {
    let old = header(Family::Murmur3, usual().shape);
    for plain in [built(old, &[]), built(old, &trial(1, 3))] {
        assert_eq!(parse(&plain).compact().err(), Some(Error::CompactVersion1));
        let marked = [&[plain[0] | 8], &plain[1..]].concat();
        assert_eq!(HllRef::parse(&marked).err(), Some(Defect::Representation(marked[0] & 15).into()));
    }
    let (empty, old) = (compact(&built(usual(), &[])), built(old, &trial(1, 3)));
    assert_eq!(aggregate(&[&empty, &old], 1, Rule::Union).unwrap(), old);
}

#[test]
fn sizes_are_within_their_targets() {
    let sizes = [(3, 20, 2000), (100, 300, 200), (1280, 3100, 20), (3000, 2600, 20), (10_000, 5000, 20)];
    for (values, most, trials) in sizes {
        for number in 0..trials {
            let len = compact(&built(usual(), &trial(number, values))).len();
            assert!(len <= most, "{values} values take {len} bytes");
        }
    }
    // The distribution of the registers repeats with each doubling of the count, eight steps apart here.
    for (log2m, most) in [(14, 7200), (12, 1792)] {
        let mut sketch = Sketch::new(header(Family::Xxh3, shape([log2m, 5, -1, 1])), Global);
        let mut values = 0;
        while values < 3_000_000 {
            sketch.add_all(&trial(values, values / 11 + 50));
            values += values / 11 + 50;
            let len = compact(&bytes(sketch.as_ref())).len();
            assert!(len <= most, "{values} values take {len} bytes at log2m {log2m}");
        }
    }
}

#[test]
fn short_hashes_count_exactly_all_but_rarely_and_the_bounds_allow_for_the_rest() {
    let confidence = |level| Confidence::new(level).unwrap();
    let small = Header { compact: true, ..usual() };
    for (values, trials, most_inexact) in [(100, 20_000, 20), (1280, 3000, 60)] {
        let (mut inexact, mut missed) = (0, 0);
        for number in 0..trials {
            let mut sketch = Sketch::new(small, Global);
            sketch.add_all(&trial(number, values));
            let bounds = Bounds::of(sketch.as_ref(), confidence(0.999)).unwrap().unwrap();
            assert!(bounds.lower == bounds.estimate && bounds.estimate <= values as i64);
            // Two of 100 share a short hash in one sketch of 20,000, and two of 1,280 in one of 123.
            assert_eq!(bounds.upper - bounds.estimate, i64::from(values == 1280));
            inexact += u64::from(bounds.estimate != values as i64);
            missed += u64::from(bounds.upper < values as i64);
        }
        println!("{values} values: {inexact} of {trials} are inexact, and {missed} outside their 99.9% bounds");
        assert!(inexact <= most_inexact && missed <= trials / 1000);
        assert!(inexact > 0 || values == 100);
    }
}

/// The model shows that these are what the format says. They are here so that it cannot change along with the code.
#[test]
fn the_stored_bytes_are_pinned() {
    let (mut all, mut numbers) = (Sha256::new(), BTreeSet::new());
    for family in &Family::ALL[1..] {
        for parameters in [[14, 5, -1, 1], [16, 6, -1, 1], [10, 8, 16, 0], [6, 4, 0, 1]] {
            let sets = [0, 1, 3, 100, 1280, 3000, 10_000, 60_000].map(|values| trial(0, values));
            for hashes in sets.into_iter().chain([vec![1]]) {
                let plain = built(header(*family, shape(parameters)), &hashes);
                let small = compact(&plain);
                assert_eq!(small, compacted(&plain));
                numbers.insert(small[0] & 15);
                all.update(&small);
            }
        }
    }
    assert_eq!(numbers, (9..=15).collect());
    assert_eq!(hex::encode(all.finalize()), "b4857c5b4eb49a74ecf54fe6f2f439cfc56a006ca3b23954df865579ca5b31f4");
}

#[test]
fn each_defect_of_a_body_is_refused() {
    let planes = |start: &str, fill: &str, end: &str| format!("2f88400200{start}{}{end}", fill.repeat(64));
    let escaping = |numbers: &str| format!("2f884002000200{}{numbers}", format!("01{}", "00".repeat(31)).repeat(2));
    // Each valid body, and then the least that spoils it.
    let cases = [
        // GAPS at log2m 4: the high part 0, the low bits 15, and the rank.
        ("2e8440020001010f01".to_owned(), "2e8440020001020f01".to_owned(), "index is too high"),
        ("2e8440020001010f00000040".into(), "2e8440020001010f00000080".into(), "none too high"),
        ("2e8440020001010f01".into(), "2e8440020001010f03".into(), "one rank for each index"),
        ("2e8440020001010f01".into(), "2e8440020001010f0100".into(), "one rank for each index"),
        ("2e8440020001010f01".into(), "2e8440020001010f".into(), "do not fit"),
        ("2e8440020001010f01".into(), "2e844002000201000f01".into(), "do not fit"),
        ("2e8440020001010f01".into(), "2e84400200000f01".into(), "do not fit"),
        ("2e8440020001010f01".into(), "2e84400200ffffff7f010f01".into(), "do not fit"),
        ("2e8440020001010f01".into(), "2e8440020001011f01".into(), "after the last gap"),
        // SHORT: one index twice, with the ranks 1 and 2, and then 1 and 1.
        ("2d8e7f0101010305000000000005".into(), "2d8e7f0101010305000000000003".into(), "not above"),
        ("2a8e7f01010000000002000001".into(), "2a8e7f01010000000006000001".into(), "not short"),
        (planes("021d", "00", ""), planes("021e", "00", ""), "do not suit"),
        (planes("0200", "00", ""), planes("0100", "00", ""), "do not suit"),
        (planes("0200", "00", ""), planes("0300", "00", ""), "do not fit"),
        (planes("0200", "00", ""), planes("0200", "00", "").replacen("88", "87", 1), "do not suit"),
        (planes("0200", "00", ""), planes("0200", "00", "01"), "one rank for each escape"),
        (escaping("01"), escaping(""), "one rank for each escape"),
        (escaping("00000010"), escaping("00000020"), "none too high"),
    ];
    for (valid, damaged, reason) in cases {
        let read = |text: &str| HllRef::parse(&hex::decode(text).unwrap()).map(drop).map_err(|error| error.to_string());
        assert_eq!(read(&valid), Ok(()), "{valid}");
        assert!(read(&damaged).is_err_and(|error| error.contains(reason)), "{damaged}: {:?}", read(&damaged));
    }
}

#[test]
fn a_body_that_is_cut_is_refused_and_one_with_a_flipped_bit_is_refused_or_whole() {
    for (parameters, values) in [([14, 5, -1, 1], 40), ([9, 5, 0, 1], 100), ([8, 5, 0, 1], 150), ([9, 4, 0, 1], 9000)] {
        let small = compact(&built(header(Family::Xxh3, shape(parameters)), &trial(0, values)));
        assert!(small[0] >= 0x2d);
        assert!((0..small.len()).all(|len| HllRef::parse(&small[..len]).is_err()));
        for bit in 0..8 * small.len() {
            let mut flipped = small.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            if let Ok(sketch) = HllRef::parse(&flipped) {
                let rewritten: Vec<u8> = sketch.encode(Sparsity::Smallest).unwrap();
                assert_eq!(registers(&rewritten), registers(&flipped));
                assert_eq!(parse(&rewritten).estimate(), sketch.estimate());
            }
        }
    }
}

/// A long list is read in batches, unless a gap or its low bits are too large for that.
#[test]
fn a_list_of_any_density_unites_as_its_plain_sketch_does() {
    for (log2m, regwidth) in [(11, 4), (14, 5), (17, 6)] {
        let header = header(Family::Xxh3, shape([log2m, regwidth, 0, 1]));
        let stored = |hashes: &[u64]| {
            let mut sketch = Sketch::new(header, Global);
            sketch.add_all(hashes);
            bytes(sketch.as_ref())
        };
        let earlier = stored(&trial(0, 1 << log2m));
        for count in (0..28).map(|step| (150.0 * 1.22_f64.powi(step)) as u64) {
            let spread = trial(count, count);
            let with_a_long_gap: Vec<_> = spread.iter().map(|hash| hash & !(1 << (log2m - 2))).collect();
            for hashes in [spread, with_a_long_gap] {
                let (plain, all) = (stored(&hashes), stored(&[trial(0, 1 << log2m), hashes].concat()));
                let union = Rule::Union.combine(parse(&earlier), parse(&compact(&plain))).unwrap();
                assert!(registers(&bytes(union.as_ref())) == all, "{count} values at log2m {log2m}");
            }
        }
    }
}
