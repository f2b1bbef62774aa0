//! An import is the sketch that the same values build here.

use sha2::{Digest, Sha256};
use sketch::hll::{Contents, Family, Log2m};
use sketch::interop::{ForeignValue, Format, hash_value, import};

use crate::{build, extreme_hashes, imported, integers, stored, vectors};

#[test]
fn every_vector_imports_with_its_producers_registers() {
    for vector in vectors::all() {
        let sketch = import(&vector.bytes, vector.format).unwrap();
        let header = sketch.header();
        let mut theirs = vec![0; header.shape.log2m.registers()];
        if let Contents::Registers(registers) = sketch.as_ref().contents() {
            registers.for_each(|index, rank| theirs[header.family.position(index, header.shape.log2m) as usize] = rank);
        }
        assert_eq!(hex::encode(Sha256::digest(theirs)), vector.case["registers_sha256"], "{}", vector.name);
    }
}

#[test]
fn every_vector_imports_as_the_sketch_of_its_values() {
    for vector in vectors::all() {
        let built = build(vector.format.family(), &vector.parameters(), &vector.hashes());
        assert!(imported(&vector.bytes, vector.format) == stored(&built), "{}", vector.name);
    }
}

#[test]
fn the_sketch_that_bigquery_published_holds_its_two_customers() {
    // In base64, CHAQAhgCIAuCBw0QAhgKIA8yBfnkAc0I.
    let bytes = hex::decode("087010021802200b82070d1002180a200f3205f9e401cd08").unwrap();
    let hashes =
        [b"customer_id_1", b"customer_id_2"].map(|id| hash_value(Family::BigQuery, ForeignValue::Text(id)).unwrap());
    assert_eq!(imported(&bytes, Format::BigQuery(None)), stored(&build(Family::BigQuery, &[10], &hashes)));
}

#[test]
fn beams_sketch_of_no_bytes_is_empty() {
    assert_eq!(imported(&[], Format::BigQuery(None)), stored(&build(Family::BigQuery, &[], &[])));
}

#[test]
fn a_system_is_known_by_its_own_name() {
    let names = [("Presto", "trino"), ("athena", "trino"), ("DATABRICKS", "datasketches"), ("valkey", "redis")];
    for (name, family) in names {
        assert_eq!(Family::from_name(name.as_bytes()).unwrap().name(), family);
        assert_eq!(Format::from_name(name.as_bytes()).unwrap().family().name(), family);
    }
    assert_eq!(Format::from_name(b"druid"), Ok(Format::DataSketches));
    assert!(Family::from_name(b"druid").is_err());
}

#[test]
fn unknown_bigquery_fields_are_skipped() {
    let bytes = vectors::named("bigquery p15_text3_sparse");
    // Fields 9 to 12: a varint, 8 bytes, a string and 4 bytes.
    let extended =
        [hex::decode("48ff01 510102030405060708 5a026869 6501020304".replace(' ', "")).unwrap(), bytes.clone()];
    assert_eq!(imported(&extended.concat(), Format::BigQuery(None)), imported(&bytes, Format::BigQuery(None)));
}

#[test]
fn trinos_old_dense_form_reads_as_the_new_one() {
    let old = |new: &[u8], end: &[u8]| imported(&[&[1], &new[1..], end].concat(), Format::Trino);

    // It ends with a count of 1, an index and an overflow.
    let new = vectors::named("trino p8_int_list_dense_overflow");
    let (start, end) = new.split_at(new.len() - 5);
    assert_eq!(old(start, &end[2..]), imported(&new, Format::Trino));

    let new = vectors::named("trino p12_int5000_dense");
    for no_overflow in [[0xff, 0xff, 7], [0, 0, 0], [0, 0, 0xff]] {
        assert_eq!(old(&new[..new.len() - 2], &no_overflow), imported(&new, Format::Trino));
    }
}

#[test]
fn redis_runs_may_be_split_more_than_they_need_be() {
    let empty = vectors::named("redis p14_text0_sparse");
    assert_eq!(imported(&[&empty[..16], &[0; 16384]].concat(), Format::Redis), imported(&empty, Format::Redis));
}

#[test]
fn trino_hashes_all_nans_alike_and_the_two_zeros_apart() {
    let hash = |double| hash_value(Family::Trino, ForeignValue::Double(double));
    assert_eq!(hash(-f64::NAN), hash_value(Family::Trino, ForeignValue::Integer(0x7ff8 << 48)));
    assert_ne!(hash(0.0), hash(-0.0));
}

#[test]
fn a_fold_is_the_sketch_built_at_the_lower_precision() {
    for family in Format::ALL.map(Format::family) {
        // Alone, each extreme hash decides its register. Together, the highest ranks would hide the others.
        let extreme = extreme_hashes(family);
        let many = integers(family, 5000);
        for hashes in extreme.chunks(1).chain([&many[..]]) {
            for (from, to, regwidth) in [(30, 4, 6), (21, 12, 6), (12, 11, 6), (12, 5, 5), (12, 8, 4)] {
                let folded = build(family, &[from, regwidth], hashes).as_ref().fold(Log2m::new(to as i32).unwrap());
                let built = build(family, &[to, regwidth], hashes);
                assert!(stored(&folded.unwrap()) == stored(&built), "{family:?} {from} to {to}: {:x}", hashes[0]);
            }
        }
    }
}
