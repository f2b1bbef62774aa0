//! The HLL sketch of Apache DataSketches, which Spark writes. Numbers are little-endian.
//!
//! | Byte | Content |
//! | --- | --- |
//! | 0 | The header's length in words of 4 bytes |
//! | 1, 2 | The version, and the kind of sketch |
//! | 3, 4 | log2m, and log2 of the slots in a table of coupons |
//! | 5 | Flags |
//! | 6 | The coupons in a list, or the base of 4-bit registers |
//! | 7 | 2 bits for the width of a register, above 2 for the mode: list, set or array |
//!
//! A *coupon* is a rank above 26 bits of hash. Lists and sets are tables of coupons, and so are the exceptions
//! to 4-bit registers. A compact table has as many slots as its count says. An array's header goes on with three doubles and two
//! counts, which a reader can work out again but for the last: the number of exceptions.

use super::cursor::Cursor;
use super::incoming::Incoming;
use super::outgoing::{Outgoing, concat};
use super::{Defect, Format, ranks};
use crate::hll::Sketch;
use crate::memory::{self, Buffer};

const VERSION: u8 = 1;
const KIND_HLL: u8 = 7;

const EMPTY: u8 = 4;
const COMPACT: u8 = 8;
/// Tells a reader to ignore the running estimate, which only the order of the values could give.
const OUT_OF_ORDER: u8 = 16;

const LIST: u8 = 0;
const SET: u8 = 1;
const ARRAY: u8 = 2;
/// The words in the header of each mode.
const HEADER_WORDS: [u8; 3] = [2, 3, 10];

const HLL_4: u8 = 0;
const HLL_6: u8 = 1;
const HLL_8: u8 = 2;

/// The nibble of a register whose rank is among the exceptions.
const EXCEPTION: u8 = 15;

pub fn read(bytes: &[u8]) -> Result<Sketch, Defect> {
    let mut cursor = Cursor(bytes);
    let [words, version, kind, log2m, log2_slots, flags, count_or_base, layout] = cursor.array("the header")?;
    if kind != KIND_HLL {
        return Err(other_kind(kind));
    }
    if version != VERSION {
        return Err(Defect::field("the version", "1", version));
    }
    let (mode, width) = (layout & 3, layout >> 2);
    if mode > ARRAY || width > HLL_8 {
        return Err(Defect::field("the mode byte", "0 to 2, 4 to 6 or 8 to 10", layout));
    }
    if words != HEADER_WORDS[usize::from(mode)] {
        return Err(Defect::field("the header length", "2 for a list, 3 for a set and 10 for an array", words));
    }
    let incoming = Incoming::new(Format::DataSketches, log2m, "between 4 and 21")?;
    let table = |count: u32| Table { count, log2_slots: (flags & COMPACT == 0).then_some(log2_slots) };
    let sketch = match mode {
        LIST => read_coupons(incoming, table(count_or_base.into()), cursor),
        SET => read_coupons(incoming, table(u32::from_le_bytes(cursor.array("the count")?)), cursor),
        _ => {
            let [.., a, b, c, d] = cursor.array::<32>("the header of the array")?;
            let m = incoming.registers();
            match width {
                HLL_4 => read_nibbles(incoming, count_or_base, table(u32::from_le_bytes([a, b, c, d])), cursor),
                // A spare byte follows the registers.
                HLL_6 => incoming.dense(&ranks::from_sixes(&cursor.rest(m / 4 * 3 + 1, "the registers")?[..m / 4 * 3])),
                _ => incoming.dense(cursor.rest(m, "the registers")?),
            }
        }
    }?;
    if flags & EMPTY != 0 && !sketch.as_ref().is_empty() {
        return Err(Defect::Other("it is marked as empty, but holds values"));
    }
    Ok(sketch)
}

fn other_kind(kind: u8) -> Defect {
    kind_name(kind).map_or(Defect::field("the kind of sketch", "7", kind), Defect::OtherSketch)
}

/// The name of another of DataSketches' sketches that count distinct values, by the number in its byte 2.
pub(super) fn kind_name(kind: u8) -> Option<&'static str> {
    match kind {
        3 => Some("Theta"),
        9 => Some("Tuple"),
        16 => Some("CPC"),
        _ => None,
    }
}

/// What a header says of the table of coupons that ends the sketch.
struct Table {
    count: u32,
    /// `None` if the table is compact.
    log2_slots: Option<u8>,
}

impl Table {
    /// The index and rank of each coupon.
    fn read(self, cursor: Cursor<'_>, registers: usize) -> Result<impl Iterator<Item = (u32, u8)> + Clone, Defect> {
        let slots = match self.log2_slots {
            None => self.count as usize,
            Some(log2 @ ..=21) => 1 << log2,
            Some(log2) => return Err(Defect::field("log2 of the slots", "at most 21", log2)),
        };
        let slots = cursor.rest(4 * slots, "the coupons")?.as_chunks().0;
        let coupons = slots.iter().map(|&slot| u32::from_le_bytes(slot)).filter(|&coupon| coupon != 0);
        Ok(coupons.map(move |coupon| (coupon & (registers as u32 - 1), (coupon >> 26) as u8)))
    }
}

fn read_coupons(sketch: Incoming, table: Table, cursor: Cursor<'_>) -> Result<Sketch, Defect> {
    let count = table.count;
    let mut coupons = table.read(cursor, sketch.registers())?;
    Defect::check_count("coupons", count.into(), coupons.clone().count())?;
    let mut entries = sketch.sparse(count as usize);
    coupons.try_for_each(|(index, rank)| entries.add(index, rank))?;
    Ok(entries.finish())
}

fn read_nibbles(sketch: Incoming, base: u8, mut table: Table, mut cursor: Cursor<'_>) -> Result<Sketch, Defect> {
    Format::DataSketches.check_rank(base, sketch.log2m())?;
    let mut ranks = ranks::from_nibbles::<false>(cursor.take(sketch.registers() / 2, "the registers")?, base);
    match table.log2_slots {
        // A table that was never used is written without its size. It has at least 4 slots.
        Some(0) => table.log2_slots = Some((cursor.0.len() / 4).max(4).ilog2() as u8),
        // One that was given up is left out, though its count may be there still.
        None if cursor.0.is_empty() => table.count = 0,
        _ => {}
    }

    // Off the heap, Java leaves an exception in the table when the base has risen to take it in, and never lowers
    // their count. So the nibbles decide: only a marked register has an exception, and each must have one.
    let marked = base + EXCEPTION;
    let mut used = memory::Vec::new();
    for (index, rank) in table.read(cursor, ranks.len())? {
        if rank >= marked && ranks[index as usize] == marked {
            ranks[index as usize] = 0;
            memory::push(&mut used, (index, rank));
        }
    }
    if ranks::highest(&ranks) == marked {
        return Err(Defect::Other("a register's exception is missing"));
    }
    used.into_iter().for_each(|(index, rank)| ranks[index as usize] = rank);
    sketch.dense(&ranks)
}

/// Writes a compact array of 8-bit registers, or an empty list.
pub fn write<B: Buffer>(sketch: Outgoing<'_>) -> B {
    let header = |mode: u8, log2_slots: u8, flags: u8| {
        let (words, log2m) = (HEADER_WORDS[usize::from(mode)], sketch.shape.log2m.get());
        [words, VERSION, KIND_HLL, log2m, log2_slots, COMPACT | flags, 0, HLL_8 << 2 | mode]
    };
    let Some(registers) = sketch.registers else { return concat(&[&header(LIST, 3, EMPTY)]) };

    // The reader estimates from these sums of 2^−rank. They are split at 32 so that each is exact.
    let counts = registers.counts();
    let sum = |ranks: std::ops::Range<usize>| {
        ranks.fold(0.0, |sum, rank| sum + f64::from(counts[rank]) / (1u64 << rank) as f64).to_le_bytes()
    };
    let (running_estimate, exceptions) = (0f64.to_le_bytes(), 0u32.to_le_bytes());
    let fields: [&[u8]; 6] = [
        &header(ARRAY, 0, OUT_OF_ORDER),
        &running_estimate,
        &sum(0..32),
        &sum(32..64),
        &counts[0].to_le_bytes(),
        &exceptions,
    ];
    sketch.after(&fields.concat())
}
