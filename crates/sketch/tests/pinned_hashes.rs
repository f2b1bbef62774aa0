//! Hashes are stored data, so they are the same on every processor. These tests need no server, and run on ARM too.

use sketch::hash::{murmur3, xxh3};
use sketch::key::{self, Decimal, Items, KeyKind};
use sketch::memory::Vec;

const PINNED: &str = include_str!("../../../tests/expected/pinned_hashes.out");

fn numeric(negative: bool, weight: i16, digits: &[u16]) -> u64 {
    let (digits, mut form): (Vec<_>, _) = (digits.iter().map(|digit| digit.to_le_bytes()).collect(), Vec::new());
    Decimal::Finite { negative, weight, digits: &digits }.write(&mut form);
    xxh3(&form)
}

/// An array of one dimension, from 1.
fn array(elements: &[Option<i32>]) -> u64 {
    let write = |items: &mut Items| {
        items.list(KeyKind::Array, 3 + elements.len());
        [1, elements.len() as i32, 1].into_iter().for_each(|number| items.integer(number));
        for element in elements {
            match element {
                Some(number) => items.integer(*number),
                None => items.null(),
            }
        }
        Ok::<_, ()>(())
    };
    Items::default().hash(write).unwrap()
}

#[test]
fn values_have_the_hashes_that_the_server_pins() {
    let cases = [
        (xxh3(&(-1i64).to_le_bytes()), "integer '-1'::int2"),
        (xxh3(&(1i64 << 32).to_le_bytes()), "integer '4294967296'::int8"),
        (xxh3(b""), "text ''::text"),
        (xxh3(b"a"), "text 'a'::text"),
        (xxh3("naïve ☃".as_bytes()), "text 'naïve ☃'::text"),
        (xxh3(&[b'x'; 17]), "text 'xxxxxxxxxxxxxxxxx'::text"),
        (xxh3(&key::float(-0.0)), "float '-0'::float8"),
        (xxh3(&key::float(0.1)), "float '0.1'::float8"),
        // The processors differ in the sign of the NaN that arithmetic makes.
        (xxh3(&key::float(std::hint::black_box(0.0) * f64::INFINITY)), "float 'NaN'::float8"),
        (xxh3(&key::interval(1, -29, 0)), "interval '+1 months -29 days +0 seconds'::interval"),
        (numeric(false, 1, &[1, 2345, 6789]), "numeric '12345.6789'::numeric"),
        (numeric(true, 0, &[1]), "numeric '-1'::numeric"),
        (array(&[Some(1), None]), "array ARRAY['1'::int4, NULL]::int4[]"),
    ];
    for (hash, value) in cases {
        let line = format!("{hash:016x} {value}");
        assert!(PINNED.lines().any(|pinned| pinned == line), "{line} is not pinned");
    }
}

/// From the reference library, through the Python package xxhash 4.1.0. Above 240 bytes, XXH3 uses vectors.
#[test]
fn xxh3_is_the_reference_hash_on_each_of_its_paths() {
    let cases = [
        (3, 0x5f42_99fc_161c_9cbb),
        (8, 0x3a1c_2d7c_85af_88f8),
        (16, 0x8355_e3a6_f617_70db),
        (128, 0x85c6_174c_7ff4_c46b),
        (240, 0x375a_384d_957f_e865),
        (241, 0x2e8_cd95_421c_6d02),
        (1_024, 0xe5d7_8baf_a45b_2aa5),
        (1_025, 0xe95c_4228_8f28_186e),
        (100_000, 0x42c2_3aee_ad96_750d),
    ];
    for (len, hash) in cases {
        let bytes: Vec<u8> = (0..len).map(|i| (i % 251) as u8).collect();
        assert_eq!(xxh3(&bytes), hash, "{len} bytes");
    }
}

#[test]
fn murmur3_has_its_well_known_values() {
    assert_eq!(murmur3(b"hello", 0), 0xcbd8_a7b3_41bd_9b02);
    assert_eq!(murmur3(b"The quick brown fox jumps over the lazy dog", 0), 0xe34b_bc7b_bc07_1b6c);
}
