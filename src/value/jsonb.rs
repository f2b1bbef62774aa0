//! The byte form of a `jsonb`, read in place as `utils/jsonb.h` lays it out.
//!
//! A container is a word with its flags and count, a word for each child, and the children's bytes. An object
//! has all of its keys before its values. A child's word has its type, and its length or else where it ends.

use sketch::key::KeyKind;

use super::stored::{self, u32_at};
use super::text::{self, Order};
use super::writer::Writer;
use crate::error::Result;
use crate::pg::ffi::encoding::Encoding;
use crate::pg::ffi::guard::check_stack_depth;

const NUMBER_BITS: u32 = 0x0fff_ffff;
/// The container is an array that stands for its one element.
const IS_SCALAR: u32 = 0x1000_0000;
const IS_OBJECT: u32 = 0x2000_0000;
const HAS_END: u32 = 0x8000_0000;

const STRING: u32 = 0;
const NUMERIC: u32 = 1;
const FALSE: u32 = 2;
const TRUE: u32 = 3;
const NULL: u32 = 4;

pub fn write(payload: &[u8], encoding: Encoding, out: &mut Writer<'_>) -> Result<()> {
    out.items.list(KeyKind::Jsonb, 1);
    write_container(payload, encoding, out)
}

fn write_container(container: &[u8], encoding: Encoding, out: &mut Writer<'_>) -> Result<()> {
    let header = u32_at(container, 0);
    let count = (header & NUMBER_BITS) as usize;
    if header & IS_OBJECT == 0 {
        if header & IS_SCALAR == 0 {
            out.items.list(KeyKind::Array, count);
        }
        return children(container, count).try_for_each(|child| write_child(child, encoding, out));
    }
    out.items.list(KeyKind::Row, 2 * count);
    let children = children(container, 2 * count);
    let pairs = children.clone().map(|(_, key)| key).zip(children.skip(count));
    text::in_utf8_order(encoding, Order::LengthThenBytes, pairs, |key, value| {
        out.items.scalar(KeyKind::Text, key);
        write_child(value, encoding, out)
    })
}

/// The type and bytes of each child.
fn children(container: &[u8], count: usize) -> impl Iterator<Item = (u32, &[u8])> + Clone {
    let (words, data) = container[4..].split_at(4 * count);
    words.as_chunks().0.iter().scan(0, move |end: &mut usize, &word| {
        let (word, mut start) = (u32::from_le_bytes(word), *end);
        *end = (word & NUMBER_BITS) as usize + if word & HAS_END == 0 { start } else { 0 };
        let child_type = word >> 28 & 7;
        if !matches!(child_type, STRING | FALSE | TRUE | NULL) {
            start = start.next_multiple_of(4);
        }
        Some((child_type, &data[start..*end]))
    })
}

fn write_child((child_type, bytes): (u32, &[u8]), encoding: Encoding, out: &mut Writer<'_>) -> Result<()> {
    match child_type {
        STRING => out.items.scalar(KeyKind::Text, encoding.utf8(bytes, out.scratch)),
        NUMERIC => {
            // It is a whole varlena. The low bit marks a header of one byte.
            let payload = &bytes[if bytes[0] & 1 == 1 { 1 } else { 4 }..];
            out.items.scalar(KeyKind::Numeric, stored::numeric(payload, out.scratch));
        }
        FALSE | TRUE => out.items.boolean(child_type == TRUE),
        NULL => out.items.null(),
        _ => {
            check_stack_depth();
            return write_container(bytes, encoding, out);
        }
    }
    Ok(())
}
