//! Bytes that are not a sketch, in our form and in DataSketches'.

use proptest::prelude::*;
use sketch::interop::theta::{export, import};
use sketch::theta::{Defect, Error, Log2k, ThetaRef};

use crate::model::{Model, storable};
use crate::seeded;

#[test]
fn each_defect_is_named() {
    // Gaps of 3 bits and tallies of 2, in one byte each.
    let valid = Model::of(4, &[(2 * 5, 3), (2 * 6, 1)]).bytes().unwrap();
    let cases = [
        (0, 0xc1, Defect::Format(0xc1)),
        (1, 2, Defect::Family(2)),
        (1, 3, Defect::Kind(1)),
        (2, 0, Defect::Kind(0)),
        (3, 25, Defect::Range("log2k")),
        (4, 0, Defect::Range("number of bits for a gap")),
        (4, 4, Defect::Packing("gaps")),
        (5, 64, Defect::Range("number of bits for a tally")),
        (5, 4, Defect::Packing("tallies")),
        (6, 17, Defect::Range("number of hashes")),
        (6, 3, Defect::Length { expected: 21, actual: 20 }),
        (10, 1, Defect::Range("theta")),
        (17, 0, Defect::Range("theta")),
        (18, valid[18] | 0x80, Defect::Packing("gaps")),
        (19, valid[19] | 0x80, Defect::Packing("tallies")),
    ];
    for (at, byte, defect) in cases {
        let mut bytes = valid.clone();
        bytes[at] = byte;
        assert_eq!(ThetaRef::parse(&bytes).err(), Some(defect.into()), "byte {at}");
    }
    let low_theta = [&valid[..10], &6u64.to_le_bytes(), &valid[18..]].concat();
    assert_eq!(ThetaRef::parse(&low_theta).err(), Some(Defect::AboveTheta(1).into()));
}

fn imported(hex: &str) -> Result<Vec<u8>, Error> {
    import(&hex::decode(hex.replace(' ', "")).unwrap(), Log2k::DEFAULT)
}

#[test]
fn each_defect_of_an_import_is_named() {
    let (one, two) = ("0100000000000000", "0200000000000000");
    for (hex, message) in [
        ("010303".into(), "ends within the header"),
        ("01030200001ecc93".into(), "the kind of sketch"),
        ("02010704030c0008".into(), "it is an HLL sketch"),
        ("01030900001ecc93".into(), "it is a Tuple sketch"),
        ("0201100b0006cc93".into(), "it is a CPC sketch"),
        ("01050300001ecc93".into(), "the version"),
        ("01010300001ecc93".into(), "3 in version 1"),
        (format!("01020300001acc93 {one}"), "8 extra bytes"),
        (format!("02020300001acc94 {one} {one}"), "another seed"),
        ("01030300001acc93 01".into(), "ends within the hashes"),
        ("04030300001ecc93".into(), "the header length"),
        ("01030300001fcc93".into(), "big-endian"),
        ("01030300001ecc93 00".into(), "1 extra byte"),
        (format!("01030300001acc94 {one}"), "another seed"),
        (format!("02030300001ecc93 {one} {one}"), "marked as empty"),
        (format!("02030300001acc93 {two} {two} {one}"), "out of order"),
        (format!("02030300000acc93 {two} {two} {two}"), "repeated"),
        (format!("03030300001acc93 {one} {two} {two}"), "not below theta"),
        (format!("03030300001acc93 {one} 0000000000000080 {two}"), "theta must be"),
        ("01030300001acc93 0000000000000000".into(), "a hash is 0"),
        ("02030300001acc93 ffffffff00000000".into(), "ends within the hashes"),
        ("01040300041acc93 ffffffff".into(), "the bits of a gap"),
        ("01040301051acc93 0100000000".into(), "the bytes of the count"),
        ("01040304011acc93 02 10".into(), "repeated"),
    ] {
        let error = imported(&hex).unwrap_err().to_string();
        assert!(error.contains(message), "{hex}: {error}");
    }
    // An empty sketch has hashed nothing, so its seed does not matter.
    let unseeded = "0301030000000000 0000000000000000 ffffffffffffff7f";
    for empty in ["01030300001e0000", "01030300000a0000", "01020300000a0000", unseeded] {
        assert_eq!(imported(empty).unwrap(), imported("01030300001ecc93").unwrap(), "{empty}");
    }
    let unordered = imported(&format!("02030300000acc93 {two} {two} {one}")).unwrap();
    assert_eq!(unordered, imported("01040304011acc93 02 11").unwrap());
}

#[test]
fn an_import_of_more_hashes_than_any_sketch_keeps_is_refused() {
    let count = (1 << 24) + 8;
    let bytes =
        [&[1, 4, 3, 1, 4, 0x1a, 0xcc, 0x93][..], &(count as u32).to_le_bytes(), &vec![0xff; count / 8]].concat();
    assert_eq!(import::<Vec<u8>>(&bytes, Log2k::DEFAULT), Err(Error::TooManyHashes(count)));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn damaged_bytes_are_taken_only_if_they_are_what_their_members_encode_to(
        model in storable(),
        at in any::<prop::sample::Index>(),
        bit in 0..8,
    ) {
        let mut bytes = model.bytes()?;
        prop_assert!(ThetaRef::open(&bytes[..at.index(bytes.len())]).is_err());
        *at.get_mut::<u8>(&mut bytes) ^= 1u8 << bit;
        let rewritten = ThetaRef::open(&bytes).and_then(|sketch| sketch.filter::<Vec<u8>>(0..=i64::MAX));
        prop_assert_eq!(ThetaRef::parse(&bytes).is_ok(), rewritten.as_ref() == Ok(&bytes));
        prop_assert!(rewritten.iter().all(|bytes| ThetaRef::parse(bytes).is_ok()));
    }

    #[test]
    fn an_export_leaves_out_only_the_hashes_that_datasketches_cannot_hold(model in storable()) {
        let mut bytes = model.bytes()?;
        bytes[1..3].copy_from_slice(&[3, 0]);
        let again: Vec<u8> = import(&export::<Vec<u8>>(ThetaRef::parse(&bytes)?)?, Log2k::DEFAULT)?;
        let kept = model.tallies.keys().filter(|&hash| (1..i64::MAX as u64).contains(hash)).map(|&hash| (hash, 1));
        prop_assert!(ThetaRef::parse(&again)?.members().eq(kept));
    }
}
