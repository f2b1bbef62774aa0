//! Airlift's HyperLogLog, which Trino, Presto and Athena cast to `varbinary`. Numbers are little-endian.
//!
//! Byte 0 is the form and byte 1 is log2m. The sparse form has a 16-bit count of ascending 32-bit entries: the
//! hash's high 26 bits, above the number of zeros that follow them. The dense forms have a base, and a nibble for
//! each register, high nibble first. What a register exceeds the base and a full nibble by is its *overflow*.

use super::cursor::Cursor;
use super::incoming::Incoming;
use super::outgoing::{Outgoing, concat};
use super::{Defect, Format, ranks};
use crate::hll::Sketch;
use crate::memory::{self, Buffer, Global};

/// It ends with room for one overflow: a signed 16-bit index and a signed byte.
const OLD_DENSE: u8 = 1;
const SPARSE: u8 = 2;
/// It ends with a 16-bit count of overflows, their 16-bit indexes, and a byte for each.
const DENSE: u8 = 3;

const FULL_NIBBLE: u8 = 15;
/// The bits of the hash in a sparse entry.
const PREFIX_BITS: u32 = 26;

pub fn read(bytes: &[u8]) -> Result<Sketch, Defect> {
    let mut cursor = Cursor(bytes);
    let [form, log2m] = cursor.array("the header")?;
    if !(OLD_DENSE..=DENSE).contains(&form) {
        return Err(Defect::field("the form", "1, 2 or 3", form));
    }
    let sketch = Incoming::new(Format::Trino, log2m, "between 4 and 16")?;
    if form == SPARSE { read_sparse(sketch, cursor) } else { read_dense(sketch, form, cursor) }
}

fn read_sparse(sketch: Incoming, mut cursor: Cursor<'_>) -> Result<Sketch, Defect> {
    let count = usize::from(u16::from_le_bytes(cursor.array("the count")?));
    let words = cursor.rest(4 * count, "the entries")?.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
    if !words.clone().is_sorted_by(|a, b| a < b) {
        return Err(Defect::Other("its entries do not ascend"));
    }
    let p = u32::from(sketch.log2m().get());
    let mut entries = sketch.sparse(count);
    for entry in words {
        let (after_index, zeros) = ((entry & !63) << p, entry & 63);
        if zeros > 64 - PREFIX_BITS {
            return Err(Defect::field("the number of zeros in an entry", "at most 38", zeros));
        }
        let zeros = if after_index == 0 { PREFIX_BITS - p + zeros } else { after_index.leading_zeros() };
        entries.add(entry >> (32 - p), zeros as u8 + 1)?;
    }
    Ok(entries.finish())
}

fn read_dense(sketch: Incoming, form: u8, mut cursor: Cursor<'_>) -> Result<Sketch, Defect> {
    let [base] = cursor.array("the base")?;
    Format::Trino.check_rank(base, sketch.log2m())?;
    let mut ranks = ranks::from_nibbles::<true>(cursor.take(sketch.registers() / 2, "the registers")?, base);
    let count = if form == DENSE { u16::from_le_bytes(cursor.array("the count of overflows")?).into() } else { 1 };
    let indexes = cursor.words(count, "the indexes of the overflows")?;
    for (&index, &overflow) in indexes.iter().zip(cursor.rest(count, "the overflows")?) {
        let unused = form == OLD_DENSE && (i16::from_le_bytes(index) < 0 || overflow as i8 <= 0);
        match ranks.get_mut(usize::from(u16::from_le_bytes(index))) {
            _ if unused => {}
            Some(rank) if *rank == base + FULL_NIBBLE && overflow > 0 => *rank = rank.saturating_add(overflow),
            Some(_) if form == OLD_DENSE => {}
            _ => return Err(Defect::Other("an overflow does not match its register")),
        }
    }
    sketch.dense(&ranks)
}

/// Writes the dense form, since sparse entries hold bits of the hash that we do not keep.
pub fn write<B: Buffer>(sketch: Outgoing<'_>) -> B {
    let log2m = sketch.shape.log2m.get();
    if sketch.registers.is_none() {
        return concat(&[&[SPARSE, log2m, 0, 0]]);
    }
    let ranks = sketch.ranks();
    let base = ranks.iter().fold(u8::MAX, |lowest, &rank| rank.min(lowest));
    let nibble = |rank: u8| FULL_NIBBLE.min(rank - base);
    let mut nibbles = memory::with_capacity(ranks.len() / 2, Global);
    nibbles.extend(ranks.as_chunks().0.iter().map(|&[first, second]| nibble(first) << 4 | nibble(second)));

    let (mut indexes, mut overflows) = (memory::Vec::new(), memory::Vec::new());
    for (index, &rank) in ranks.iter().enumerate().filter(|&(_, &rank)| rank > base + FULL_NIBBLE) {
        memory::push(&mut indexes, (index as u16).to_le_bytes());
        memory::push(&mut overflows, rank - base - FULL_NIBBLE);
    }
    // One register is at the base, so even 2^16 of them have a count that fits.
    let count = (overflows.len() as u16).to_le_bytes();
    concat(&[&[DENSE, log2m, base], &nibbles, &count, indexes.as_flattened(), &overflows])
}
