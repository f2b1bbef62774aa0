//! The byte forms of `tsvector` and `tsquery`, read in place as `tsearch/ts_type.h` lays them out.
//!
//! Each is a count, that many entries of one size, and then the strings that the entries point to.

use sketch::key::KeyKind;

use super::stored::{u16_at, u32_at};
use super::text::{self, Order};
use super::writer::Writer;
use crate::error::Result;
use crate::pg::ffi::encoding::Encoding;

fn entries_and_strings<const N: usize>(payload: &[u8]) -> (&[[u8; N]], &[u8]) {
    let (entries, strings) = payload[4..].split_at(N * u32_at(payload, 0) as usize);
    (entries.as_chunks().0, strings)
}

/// From the low end, an entry has 1 bit for whether positions follow the lexeme, 11 for the lexeme's length and 20
/// for its offset.
pub fn write_vector(payload: &[u8], encoding: Encoding, out: &mut Writer<'_>) -> Result<()> {
    let (entries, strings) = entries_and_strings::<4>(payload);
    let lexemes = entries.iter().map(|&entry| {
        let entry = u32::from_le_bytes(entry) as usize;
        let (start, end) = (entry >> 12, (entry >> 12) + (entry >> 1 & 0x7ff));
        let positions: &[u8] = match (entry & 1, end.next_multiple_of(2)) {
            (0, _) => &[],
            (_, count_at) => &strings[count_at + 2..][..2 * usize::from(u16_at(strings, count_at))],
        };
        (&strings[start..end], positions.as_chunks().0)
    });
    out.items.list(KeyKind::TsVector, entries.len());
    text::in_utf8_order(encoding, Order::Bytes, lexemes, |lexeme, positions| {
        out.items.list(KeyKind::Row, 1 + positions.len());
        out.items.scalar(KeyKind::Text, lexeme);
        positions.iter().for_each(|&position| out.items.integer(u16::from_le_bytes(position)));
        Ok(())
    })
}

/// The entries are the query's tree in prefix order, with right operands first. Equality ignores an operand's
/// weights and its mark as a prefix.
pub fn write_query(payload: &[u8], encoding: Encoding, out: &mut Writer<'_>) -> Result<()> {
    const OPERAND: u8 = 1;
    const PHRASE: u8 = 4;
    let (entries, strings) = entries_and_strings::<12>(payload);
    out.items.list(KeyKind::TsQuery, entries.len());
    for entry in entries {
        match *entry {
            [OPERAND, ..] => {
                // The lexeme's length is in the low 12 bits, and its offset above them.
                let place = u32_at(entry, 8) as usize;
                out.items.scalar(KeyKind::Text, encoding.utf8(&strings[place >> 12..][..place & 0xfff], out.scratch));
            }
            [_, PHRASE, ..] => out.items.integer(u16_at(entry, 2)),
            [_, operator, ..] => out.items.integer(-i64::from(operator)),
        }
    }
    Ok(())
}
