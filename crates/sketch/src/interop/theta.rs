//! The compact Theta sketch of Apache DataSketches. Numbers are little-endian.
//!
//! | Byte | Content |
//! | --- | --- |
//! | 0 | In its low 6 bits, the header's length in words of 8 bytes |
//! | 1, 2 | The version, and the kind of sketch |
//! | 3, 4 | In version 4, the bits of a gap and the bytes of the count |
//! | 5 | Flags |
//! | 6, 7 | A hash of the seed |
//!
//! In version 3, a second word has the count and a third has θ. Whole hashes follow. With no second word there is one
//! hash, or none. In version 4, a second word has θ. The count follows, and then the differences between ascending
//! hashes, packed from the highest bit.
//!
//! Versions 1 and 2 are laid out as version 3 is. Version 1 always has three words, and no hash of the seed.

use super::cursor::Cursor;
use super::{Defect, Format, datasketches};
use crate::key::KeyKind;
use crate::memory::{self, Buffer, Global, Vec};
use crate::theta::{ALL, Error, Family, Header, Log2k, Member, Result, ThetaRef, format};
use crate::{host, names};

const UNSEEDED: u8 = 1;
const SEEDED: u8 = 2;
const PLAIN: u8 = 3;
const COMPRESSED: u8 = 4;
const KIND_THETA: u8 = 3;
const KIND_HLL: u8 = 7;

const BIG_ENDIAN: u8 = 1;
const READ_ONLY: u8 = 2;
const EMPTY: u8 = 4;
const COMPACT: u8 = 8;
const ASCENDING: u8 = 16;

/// What stands for the seed 9001.
const SEED_HASH: [u8; 2] = [0xcc, 0x93];
/// The θ that stands for all hashes. DataSketches keeps neither this hash nor 0.
const THEIR_ALL: u64 = ALL - 1;

/// Refuses the name of any format but DataSketches'.
pub fn check_format(name: &[u8]) -> Result<()> {
    if Format::from_name(name) == Ok(Format::DataSketches) {
        return Ok(());
    }
    let valid = "datasketches, spark, databricks or druid";
    Err(Error::parameter("format", valid, format_args!("\"{}\"", names::shown(name))))
}

/// Our stored form, with tallies of 1. The bytes do not tell their k, so it has `log2k`, or more if its hashes need it.
pub fn import<B: Buffer>(bytes: &[u8], log2k: Log2k) -> Result<B> {
    Error::check_size(bytes.len())?;
    let mut cursor = Cursor(bytes);
    let [words, version, kind, gap_bits, count_bytes, flags, seed @ ..] = cursor.array::<8>("the header")?;
    match kind {
        KIND_THETA if flags & BIG_ENDIAN != 0 => return Err(Defect::Other("it is marked as big-endian").into()),
        KIND_THETA => {}
        KIND_HLL => return Err(Error::ForeignHll),
        _ => return Err(other_kind(kind)),
    }
    let is_marked_empty = version != UNSEEDED && flags & EMPTY != 0;
    let (count, theta) = read_count_and_theta(&mut cursor, version, words & 63, count_bytes, is_marked_empty)?;
    let is_empty = is_marked_empty || (count, theta) == (0, THEIR_ALL);
    if !is_empty && version != UNSEEDED && seed != SEED_HASH {
        return Err(Error::Seed);
    }
    let bits = match (version, gap_bits) {
        (UNSEEDED | SEEDED | PLAIN, _) => 64,
        (_, 1..=63) => usize::from(gap_bits),
        _ => return Err(Defect::field("the bits of a gap", "between 1 and 63", gap_bits).into()),
    };
    let body = cursor.rest((count * bits).div_ceil(8), "the hashes")?;
    let mut header = Header::exact(Family::DataSketches, KeyKind::None, log2k.raised_to_hold(count)?);

    let mut members: Vec<Member> = memory::with_capacity(count, Global);
    if version != COMPRESSED {
        members.extend(body.as_chunks().0.iter().map(|&hash| (u64::from_le_bytes(hash), 1)));
        if flags & ASCENDING == 0 {
            host::sort_by_key(&mut members, |member| member.0);
        }
    } else {
        members.extend(sums(body, bits).take(count).map(|hash| (hash, 1)));
    }
    check_hashes(&members, theta)?;
    match (is_empty, count) {
        (true, 1..) => return Err(Defect::Other("it is marked as empty, but holds values").into()),
        (false, _) if theta != THEIR_ALL => header.theta = theta,
        _ => {}
    }
    format::encode(header, &members)
}

fn other_kind(kind: u8) -> Error {
    match datasketches::kind_name(kind) {
        Some(name) => Error::ForeignOther(name),
        None => Defect::field("the kind of sketch", "3, a compact Theta sketch", kind).into(),
    }
}

fn read_count_and_theta(
    cursor: &mut Cursor<'_>,
    version: u8,
    words: u8,
    count_bytes: u8,
    is_marked_empty: bool,
) -> Result<(usize, u64), Defect> {
    // Some writers leave the flag off the empty sketch.
    let has_one_hash = !is_marked_empty && !cursor.0.is_empty();
    let mut word = |part| cursor.array(part).map(u64::from_le_bytes);
    let (count, theta) = match (version, words) {
        (SEEDED, 1) => (0, THEIR_ALL),
        (PLAIN, 1) => (u32::from(has_one_hash), THEIR_ALL),
        (SEEDED | PLAIN, 2) => (word("the count")? as u32, THEIR_ALL),
        (UNSEEDED | SEEDED | PLAIN, 3) => (word("the count")? as u32, word("theta")?),
        (COMPRESSED, 1 | 2) if count_bytes <= 4 => {
            let theta = if words == 2 { word("theta")? } else { THEIR_ALL };
            let count = cursor.take(count_bytes.into(), "the count")?;
            (count.iter().rev().fold(0, |count, &byte| count << 8 | u32::from(byte)), theta)
        }
        (COMPRESSED, 1 | 2) => return Err(Defect::field("the bytes of the count", "at most 4", count_bytes)),
        (UNSEEDED, _) => return Err(Defect::field("the header length", "3 in version 1", words)),
        (SEEDED | PLAIN, _) => return Err(Defect::field("the header length", "1 to 3 in versions 2 and 3", words)),
        (COMPRESSED, _) => return Err(Defect::field("the header length", "1 or 2 in version 4", words)),
        _ => return Err(Defect::field("the version", "between 1 and 4", version)),
    };
    match theta {
        1..=THEIR_ALL => Ok((count as usize, theta)),
        _ => Err(Defect::field("theta", "between 1 and 2^63 - 1", theta)),
    }
}

/// The running sums of numbers of this width, which are packed from the highest bit.
fn sums(bytes: &[u8], bits: usize) -> impl Iterator<Item = u64> {
    let (mut bytes, mut pending, mut pending_bits, mut sum) = (bytes.iter(), 0u128, 0, 0u64);
    (0..).map_while(move |step| {
        host::poll(step);
        while pending_bits < bits {
            (pending, pending_bits) = (pending << 8 | u128::from(*bytes.next()?), pending_bits + 8);
        }
        pending_bits -= bits;
        sum = sum.saturating_add((pending >> pending_bits) as u64 & ((1 << bits) - 1));
        Some(sum)
    })
}

fn check_hashes(members: &[Member], theta: u64) -> Result<(), Defect> {
    if !members.is_sorted_by(|one, next| one.0 < next.0) {
        Err(Defect::Other("a hash is repeated or out of order"))
    } else if members.first().is_some_and(|first| first.0 == 0) || members.last().is_some_and(|last| last.0 >= theta) {
        Err(Defect::Other("a hash is 0, or is not below theta"))
    } else {
        Ok(())
    }
}

/// Writes version 3, in ascending order. The tallies are left behind.
pub fn export<B: Buffer>(sketch: ThetaRef<'_>) -> Result<B> {
    let Header { family, theta, .. } = sketch.header();
    if family != Family::DataSketches && !sketch.is_empty() {
        return Err(Error::Unexportable(family));
    }
    let theta = theta.min(THEIR_ALL);
    let hashes = || sketch.members().map(|(hash, _)| hash).filter(|hash| (1..theta).contains(hash));
    let count = hashes().count();
    let (words, empty) = match (theta, count) {
        (THEIR_ALL, 0) => (1, EMPTY),
        (THEIR_ALL, 1) => (1, 0),
        (THEIR_ALL, _) => (2, 0),
        _ => (3, 0),
    };
    let flags = READ_ONLY | COMPACT | ASCENDING | empty;
    let first = u64::from_le_bytes([words as u8, PLAIN, KIND_THETA, 0, 0, flags, SEED_HASH[0], SEED_HASH[1]]);
    let mut buffer = B::zeroed(8 * (words + count));
    let all = [first, count as u64, theta].into_iter().take(words).chain(hashes());
    buffer.as_chunks_mut().0.iter_mut().zip(all).for_each(|(bytes, word)| *bytes = word.to_le_bytes());
    Ok(buffer)
}
