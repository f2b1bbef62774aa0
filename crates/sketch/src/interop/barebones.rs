//! The sketches of the Java library BareBones-HLL. Numbers are big-endian.
//!
//! A plain sketch is its registers, then log2m and regwidth. The registers are either one string of bits or, in
//! later versions, 32-bit words that each hold as many as fit; the length tells which.
//!
//! A *plus* sketch starts with 1, its mode, log2m, regwidth and the length of its body. A dense body is words,
//! after 12 bytes of cached sums. A sparse one is 32-bit entries: the hash's high log2m + 4 bits, zeros, and the rank.

use super::cursor::Cursor;
use super::incoming::Incoming;
use super::outgoing::Outgoing;
use super::{Defect, Format, ranks};
use crate::hll::{Regwidth, Shape, Sketch};
use crate::memory::{self, Buffer, Global};
use crate::simd::{kernel, packed_len};

const PLUS: u8 = 1;
const SPARSE: u8 = 0;
const DENSE: u8 = 1;

pub fn read(bytes: &[u8]) -> Result<Sketch, Defect> {
    // A plain sketch has no header, and may start as a plus sketch does. But only its length is 2 modulo 4.
    match (read_plain(bytes), bytes) {
        (Err(_), &[PLUS, mode @ (SPARSE | DENSE), log2m @ 4..=18, width @ 4..=6, ref rest @ ..]) => {
            read_plus(incoming(log2m, width)?, mode, width.into(), Cursor(rest))
        }
        (result, _) => result,
    }
}

fn incoming(log2m: u8, width: u8) -> Result<Incoming, Defect> {
    let regwidth = Regwidth::new(width.into()).expect("the caller checked it");
    Ok(Incoming::new(Format::BareBones, log2m, "between 4 and 30")?.with_regwidth(regwidth))
}

fn words_len(registers: usize, width: usize) -> usize {
    4 * registers.div_ceil(32 / width)
}

fn read_plain(bytes: &[u8]) -> Result<Sketch, Defect> {
    let short = Defect::Truncated { part: "the parameters", expected: 2, actual: bytes.len() };
    let (body, &[log2m, width]) = bytes.split_last_chunk().ok_or(short)?;
    if !Format::BareBones.precisions().contains(&log2m) || !(4..=6).contains(&width) {
        return Err(Defect::Other("it does not end with a log2m of 5 to 30 and a regwidth of 4 to 6"));
    }
    let sketch = incoming(log2m, width)?;
    let width = width.into();
    if body.len() == packed_len(sketch.registers(), width) {
        read_packed(sketch, width, body)
    } else {
        read_words(sketch, width, Cursor(body))
    }
}

fn read_plus(sketch: Incoming, mode: u8, width: usize, mut cursor: Cursor<'_>) -> Result<Sketch, Defect> {
    let len = u32::from_be_bytes(cursor.array("the length of the body")?) as usize;
    if mode == DENSE {
        cursor.take(12, "the cached sums")?;
        return read_words(sketch, width, Cursor(cursor.rest(len, "the registers")?));
    }
    let (words, []) = cursor.rest(len, "the entries")?.as_chunks() else {
        return Err(Defect::field("the length of the entries", "a multiple of 4", len as u64));
    };
    let p = sketch.log2m().get();
    let mut entries = sketch.sparse(words.len());
    for &word in words {
        let entry = u32::from_be_bytes(word);
        let rank = entry & u32::MAX >> (p + 4);
        if rank >> width != 0 {
            return Err(Defect::Other("an entry has a spare bit set"));
        }
        entries.add(entry >> (32 - p), rank as u8)?;
    }
    Ok(entries.finish())
}

fn read_packed(sketch: Incoming, width: usize, body: &[u8]) -> Result<Sketch, Defect> {
    let mut ranks = memory::zeroed(sketch.registers(), Global);
    kernel().raise_packed(&mut ranks, body, width);
    sketch.dense(&ranks)
}

fn read_words(sketch: Incoming, width: usize, cursor: Cursor<'_>) -> Result<Sketch, Defect> {
    let m = sketch.registers();
    let body = cursor.rest(words_len(m, width), "the registers")?;
    let ranks = match width {
        4 => return read_packed(sketch, width, body),
        5 => ranks::from_words::<5>(body.as_chunks().0),
        _ => ranks::from_words::<6>(body.as_chunks().0),
    };
    match ranks {
        Some(ranks) if ranks::highest(&ranks[m..]) == 0 => sketch.dense(&ranks[..m]),
        _ => Err(Defect::Other("a word of registers has a spare bit set")),
    }
}

/// The bytes that [`write`] gives for this shape.
pub fn written_len(shape: Shape) -> usize {
    words_len(shape.log2m.registers(), shape.regwidth.get().into()) + 2
}

/// Writes a plain sketch in words.
pub fn write<B: Buffer>(sketch: Outgoing<'_>) -> B {
    let Shape { log2m, regwidth, .. } = sketch.shape;
    let (width, per_word) = (usize::from(regwidth.get()), usize::from(32 / regwidth.get()));
    let mut bytes = B::zeroed(written_len(sketch.shape));
    let (words, parameters) = bytes.as_chunks_mut::<4>();
    parameters.copy_from_slice(&[log2m.get(), regwidth.get()]);
    sketch.for_each(|index, rank| {
        let (word, shift) = (&mut words[index / per_word], (per_word - 1 - index % per_word) * width);
        *word = (u32::from_be_bytes(*word) | u32::from(rank) << shift).to_be_bytes();
    });
    bytes
}
