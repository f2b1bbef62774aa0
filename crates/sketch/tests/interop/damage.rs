//! Bytes that are not a sketch are refused with their cause, and never with a panic.

use sketch::hash::xxh3;
use sketch::hll::HllRef;
use sketch::interop::{Error, Format, Mistake, Reader, import};

use crate::{exported, imported, stored, vectors};

fn mistake(bytes: &[u8], format: Format) -> Option<Mistake> {
    match import(bytes, format) {
        Err(Error::Malformed { mistake, .. }) => mistake,
        _ => panic!("{} bytes were not refused as {format}", bytes.len()),
    }
}

#[test]
fn a_truncated_vector_is_refused() {
    for vectors::Vector { format, name, bytes, .. } in vectors::all() {
        for len in (0..bytes.len()).filter(|&len| len < 100 || len + 100 > bytes.len() || len % 97 == 0) {
            // The size of an unused table of exceptions is not written, so a smaller one is as valid.
            let unused_table = name.ends_with("hll4_updatable") && [32, 48].contains(&(bytes.len() - len));
            // Java may leave out a compact table of exceptions that no register needs, and Beam writes no bytes.
            let stale_table = name.ends_with("offheap_copy_compact") && len + 4 == bytes.len();
            let is_valid = unused_table || stale_table || len == 0 && format == Format::BigQuery(None);
            assert_eq!(import(&bytes[..len], format).is_ok(), is_valid, "{name} cut to {len} bytes");
        }
    }
}

#[test]
fn a_padded_vector_is_refused() {
    for vectors::Vector { format, name, bytes, .. } in vectors::all() {
        for padding in [&[0][..], &[0; 2], &[0; 4], &[0; 8], b" ", b"  ", &[0xff; 4], &bytes] {
            let is_its_table = name.ends_with("without_table") && padding.len() == 4 * usize::from(bytes[36]);
            let result = import(&[&bytes, padding].concat(), format);
            assert_eq!(result.is_ok(), is_its_table, "{name} and {} bytes", padding.len());
        }
        for line_break in [&b"\n"[..], b"\r\n"] {
            assert_eq!(mistake(&[&bytes, line_break].concat(), format), Some(Mistake::LineBreak), "{name}");
        }
    }
}

#[test]
fn a_vector_in_another_format_is_named() {
    for vector in vectors::all() {
        let native = imported(&vector.bytes, vector.format);
        for format in Format::ALL {
            if format != vector.format {
                assert_eq!(
                    mistake(&vector.bytes, format),
                    Some(Mistake::OtherReader(Reader::HllImport(vector.format))),
                    "{}",
                    vector.name
                );
            }
            assert_eq!(mistake(&native, format), Some(Mistake::OtherReader(Reader::Hll)), "{}", vector.name);
        }
    }
}

/// No format has a checksum, so damage may leave another valid sketch.
#[test]
fn a_damaged_vector_is_refused_or_is_a_valid_sketch() {
    let mut draws = 0u64;
    let mut below = |bound: usize| {
        draws += 1;
        xxh3(&draws.to_le_bytes()) as usize % bound
    };
    for vectors::Vector { format, name, bytes, .. } in vectors::all() {
        let mut refused = 0;
        for _ in 0..400 {
            let mut damaged = bytes.clone();
            for _ in 0..=below(3) {
                // Most of the structure is at the two ends.
                let (len, near) = (damaged.len(), below(damaged.len().min(48)));
                let at = [near, len - 1 - near, below(len)][below(3)];
                match below(6) {
                    0 => damaged.insert(at, below(256) as u8),
                    1 => drop(damaged.remove(at)),
                    2 => damaged[at] = [0, 0x7f, 0x80, 0xff][below(4)],
                    3 => damaged[at] = below(32) as u8,
                    _ => damaged[at] ^= 1 << below(8),
                }
            }
            let Ok(sketch) = import(&damaged, format) else {
                refused += 1;
                continue;
            };
            let before = stored(&sketch);
            assert!(HllRef::parse(&before).unwrap().estimate().unwrap().unwrap().is_finite());
            if (*format.precisions().start()..=16).contains(&sketch.header().shape.log2m.get()) {
                assert!(imported(&exported(&sketch, format).unwrap(), format) == before, "{name}");
            }
        }
        assert!(refused > 0, "{name}");
    }
}

#[test]
fn each_defect_is_named() {
    let redis = |body: &str| format!("48594c4c 01000000 0000000000000080 {body}");
    let hll4 =
        |exceptions: u8, body: &str| format!("0a01070400080002 {} {exceptions:02x}000000 {body}", "00".repeat(28));
    let bigquery = |state: &str| format!("0870 1001 1802 8207 {:02x} {state}", state.replace(' ', "").len() / 2);
    let cases = [
        ("redis", "48594c4c 02000000 0000000000000080".into(), "the encoding must be 0 or 1, not 2"),
        ("redis", redis("7f"), "it ends within the length of a run, after 0 of 1 bytes"),
        ("redis", redis("7ffe"), "the number of registers in its runs must be 16384, not 16383"),
        ("redis", redis("7ffe 81"), "a run goes past the last of the 16384 registers"),
        (
            "redis",
            format!("48594c4c {} 34 {}", "00".repeat(12), "00".repeat(12287)),
            "holds 52, but no hash gives more than 51",
        ),
        ("spark", "01030300001e0000".into(), "it is a Theta sketch, not an HLL sketch"),
        ("spark", "0202070c030c0008".into(), "the version must be 1, not 2"),
        ("spark", "02010716030c0008".into(), "log2m must be between 4 and 21, not 22"),
        ("spark", "0201070c030c0108 01000004".into(), "it is marked as empty, but holds values"),
        ("spark", "0201070c03080108 00000000".into(), "it declares 1 coupons, but holds 0"),
        ("spark", "0201070c03080108 01000000".into(), "an entry has a rank of 0"),
        ("spark", "0301070c05080009 ffffffff".into(), "it ends within the coupons, after 0 of 17179869180 bytes"),
        ("spark", "0301070cff000009 00000000".into(), "log2 of the slots must be at most 21, not 255"),
        ("spark", hll4(0, "0f00000000000000"), "a register's exception is missing"),
        ("spark", hll4(1, "0f00000000000000 01000050"), "a register's exception is missing"),
        ("spark", hll4(2, "ff00000000000000 00000050 00000050"), "a register's exception is missing"),
        ("spark", hll4(1, "0f00000000000000 00000038"), "a register's exception is missing"),
        ("spark", hll4(1, "0f00000000000000"), "a register's exception is missing"),
        ("bigquery", "0864 1000 1802".into(), "the type of aggregator must be 112 (HyperLogLog++), not 100"),
        ("bigquery", "0870 1802".into(), "the number of values is missing"),
        ("bigquery", "0870 1000 1801".into(), "the encoding version must be 2, not 1"),
        ("bigquery", "0870 1000 1802 2007".into(), "or 11 (strings and bytes), not 7 (32-bit integers)"),
        ("bigquery", "08 ffffffffffffffffff02".into(), "a number has more than 64 bits"),
        ("bigquery", "8207 ffffffffffffffffff01".into(), "after 0 of 18446744073709551615 bytes"),
        ("bigquery", bigquery("1819"), "log2m must be between 4 and 24, not 25"),
        ("bigquery", bigquery("1818 2a0101"), "it ends within the registers, after 1 of 16777216 bytes"),
        ("bigquery", bigquery("180a 320101"), "the sparse precision must be between log2m and 25, not 0"),
        ("bigquery", bigquery("180a 200f 32020100"), "its sparse entries do not ascend"),
        ("bigquery", bigquery("180a 200f 320120"), "an entry has a rank of 0"),
        ("bigquery", bigquery("180a 200f 3203818002"), "a sparse entry is out of range"),
        ("bigquery", bigquery("1002 180a 200f 320101"), "it declares 2 sparse entries, but holds 1"),
        ("bigquery", bigquery("180a 200f 2a0101 320101"), "it has both dense and sparse data"),
        ("trino", "000c0000".into(), "the form must be 1, 2 or 3, not 0"),
        ("trino", "02110000".into(), "log2m must be between 4 and 16, not 17"),
        ("trino", "020c0200 80000000 40000000".into(), "its entries do not ascend"),
        ("trino", "020c0100 27000000".into(), "the number of zeros in an entry must be at most 38, not 39"),
        ("trino", "0304ff".into(), "a register holds 255, but no hash gives more than 61"),
        ("trino", "030400 f000000000000000 0100 0000 00".into(), "an overflow does not match its register"),
        ("trino", "030400 f000000000000000 0100 0100 01".into(), "an overflow does not match its register"),
        ("trino", "030400 f000000000000000 0100 1000 01".into(), "an overflow does not match its register"),
        ("trino", "030400 f000000000000000 0100 0000 ff".into(), "holds 255, but no hash gives more than 61"),
        ("barebones", "1e06".into(), "it ends within the registers, after 0 of 858993460 bytes"),
        ("barebones", "1f06".into(), "it does not end with a log2m of 5 to 30 and a regwidth of 4 to 6"),
        ("barebones", format!("80 {} 0506", "00".repeat(27)), "a word of registers has a spare bit set"),
        ("barebones", format!("{} 01 0506", "00".repeat(27)), "a word of registers has a spare bit set"),
        ("barebones", "01000c06 00000004 00000041".into(), "an entry has a spare bit set"),
        ("barebones", "01000c06 00000001 00".into(), "the length of the entries must be a multiple of 4, not 1"),
    ];
    for (format, bytes, cause) in cases {
        let result =
            import(&hex::decode(bytes.replace(' ', "")).unwrap(), Format::from_name(format.as_bytes()).unwrap());
        let message = result.err().expect(cause).to_string();
        assert!(message.ends_with(cause), "{message}");
    }
}
