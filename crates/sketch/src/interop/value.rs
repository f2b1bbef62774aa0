//! Values, hashed as each of the other systems hashes them.

use crate::hash;
use crate::hll::Family;

/// Redis's seed for MurmurHash64A.
const REDIS_SEED: u64 = 0xadc8_3b19;
/// DataSketches' default seed for MurmurHash3, the only one that its HLL sketches use, and the only one known here.
const DATASKETCHES_SEED: u32 = 9001;
/// The one NaN that Java's `Double.doubleToLongBits` gives.
const JAVA_NAN: u64 = 0x7ff8_0000_0000_0000;

/// A value of a type that other systems have too.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ForeignValue<'a> {
    Integer(i64),
    /// UTF-8.
    Text(&'a [u8]),
    Bytes(&'a [u8]),
    /// Only for a family that [`hashes_doubles`].
    Double(f64),
}

/// Whether the family's system has one way to hash a floating-point number.
pub fn hashes_doubles(family: Family) -> bool {
    matches!(family, Family::Trino | Family::DataSketches)
}

/// The hash that a sketch of a foreign family takes for `value`, or `None` where its system skips the value.
///
/// # Panics
/// On `xxh3` and `murmur3`, which hash a value by its PostgreSQL type.
#[inline]
pub fn hash_value(family: Family, value: ForeignValue<'_>) -> Option<u64> {
    match value {
        ForeignValue::Integer(integer) if family == Family::Redis => {
            hash_bytes(family, itoa::Buffer::new().format(integer).as_bytes())
        }
        ForeignValue::Integer(integer) => hash_bytes(family, &integer.to_le_bytes()),
        ForeignValue::Text(bytes) | ForeignValue::Bytes(bytes) => hash_bytes(family, bytes),
        ForeignValue::Double(double) => hash_bytes(family, &double_bytes(family, double)),
    }
}

/// The hash of which DataSketches' Theta sketch takes the high 63 bits, or `None` where it skips the value.
#[inline]
pub fn theta_hash(value: ForeignValue<'_>) -> Option<u64> {
    match value {
        ForeignValue::Integer(integer) => Some(hash::murmur3(&integer.to_le_bytes(), DATASKETCHES_SEED)),
        ForeignValue::Text(bytes) | ForeignValue::Bytes(bytes) => {
            (!bytes.is_empty()).then(|| hash::murmur3(bytes, DATASKETCHES_SEED))
        }
        ForeignValue::Double(double) => {
            Some(hash::murmur3(&double_bytes(Family::DataSketches, double), DATASKETCHES_SEED))
        }
    }
}

/// Both systems have one NaN. DataSketches has one zero too, where Trino tells −0 from 0.
#[inline]
fn double_bytes(family: Family, double: f64) -> [u8; 8] {
    let bits = if double.is_nan() {
        JAVA_NAN
    } else if double == 0.0 && family == Family::DataSketches {
        0
    } else {
        double.to_bits()
    };
    bits.to_le_bytes()
}

#[inline]
fn hash_bytes(family: Family, bytes: &[u8]) -> Option<u64> {
    Some(match family {
        Family::Redis => hash::murmur64a(bytes, REDIS_SEED),
        Family::DataSketches if bytes.is_empty() => return None,
        Family::DataSketches => {
            let (first, second) = mur3::murmurhash3_x64_128(bytes, DATASKETCHES_SEED);
            Family::datasketches_hash(first, second)
        }
        Family::BigQuery => hash::fingerprint2011(bytes),
        Family::Trino => hash::murmur3(bytes, 0),
        Family::BareBones => xxhash_rust::xxh64::xxh64(bytes, 0),
        Family::Murmur3 | Family::Xxh3 => unreachable!("{} is not a foreign family", family.name()),
    })
}
