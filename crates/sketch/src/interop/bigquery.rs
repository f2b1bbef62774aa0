//! The HyperLogLog++ sketch of BigQuery's `HLL_COUNT` functions and of ZetaSketch: a protocol buffer.
//!
//! Dense data is one byte for each register. Sparse data is ascending entries, each stored as its distance from
//! the one before. With p = log2m and s the sparse precision, an entry is the hash's high s bits, which give both
//! index and rank. Where the s − p bits after the index are all 0 they give no rank, and the entry is a flag, the
//! index, and 6 bits for the rest of the rank.

use super::cursor::Cursor;
use super::incoming::Incoming;
use super::outgoing::{Outgoing, concat};
use super::protobuf::{self, Head};
use super::{BigQueryType, Defect, Format};
use crate::hll::{Family, Header, Histogram, Sketch};
use crate::memory::{Buffer, Global};

// The fields of the outer message.
const AGGREGATOR: u64 = 1;
const VALUES: u64 = 2;
const VERSION: u64 = 3;
const VALUE_TYPE: u64 = 4;
/// Both the aggregator's number and the field that holds its state.
const HLL_PLUS_PLUS: u64 = 112;

// The fields of the state.
const SPARSE_COUNT: u64 = 2;
const LOG2M: u64 = 3;
const SPARSE_PRECISION: u64 = 4;
const DENSE: u64 = 5;
const SPARSE: u64 = 6;

const CURRENT_VERSION: u64 = 2;
const MAX_SPARSE_PRECISION: u64 = 25;

pub fn read(bytes: &[u8]) -> Result<Sketch, Defect> {
    // Beam's sketch of no values is no bytes.
    if bytes.is_empty() {
        return Ok(Sketch::new(Header::new(Family::BigQuery, Family::BigQuery.default_shape()), Global));
    }
    let ([aggregator, values, version, value_type], [state]) =
        protobuf::read(bytes, [AGGREGATOR, VALUES, VERSION, VALUE_TYPE], [HLL_PLUS_PLUS])?;
    match aggregator.ok_or(Defect::Other("the type of aggregator is missing"))? {
        HLL_PLUS_PLUS => {}
        other => return Err(Defect::field("the type of aggregator", "112 (HyperLogLog++)", other)),
    }
    values.ok_or(Defect::Other("the number of values is missing"))?;
    match version.ok_or(Defect::Other("the encoding version is missing"))? {
        CURRENT_VERSION => {}
        other => return Err(Defect::field("the encoding version", "2", other)),
    }
    // Values of other types are hashed from other bytes than any of ours, so they would be counted twice.
    let known = [BigQueryType::Int64 as u64, BigQueryType::String as u64];
    if let Some(other) = value_type.filter(|number| !known.contains(number)) {
        return Err(Defect::ValueType(other));
    }

    let state = state.ok_or(Defect::Other("the HyperLogLog++ state is missing"))?;
    let ([count, log2m, precision], data) =
        protobuf::read(state, [SPARSE_COUNT, LOG2M, SPARSE_PRECISION], [DENSE, SPARSE])?;
    let sketch = Incoming::new(Format::BigQuery(None), log2m.unwrap_or(0), "between 4 and 24")?;
    match data.map(Option::unwrap_or_default) {
        [[], sparse] => read_sparse(sketch, precision.unwrap_or(0), count, Cursor(sparse)),
        [dense, []] => sketch.dense(Cursor(dense).rest(sketch.registers(), "the registers")?),
        _ => Err(Defect::Other("it has both dense and sparse data")),
    }
}

fn read_sparse(sketch: Incoming, s: u64, count: Option<u64>, mut cursor: Cursor<'_>) -> Result<Sketch, Defect> {
    let p = u64::from(sketch.log2m().get());
    if !((p..=MAX_SPARSE_PRECISION).contains(&s) || s == 0 && cursor.0.is_empty()) {
        return Err(Defect::field("the sparse precision", "between log2m and 25", s));
    }
    let (extra, flag) = (s.saturating_sub(p) as u32, 1 << s.max(p + 6));
    let mut entries = sketch.sparse(cursor.0.len() / 2);
    let mut entry: u64 = 0;
    while !cursor.0.is_empty() {
        entry = match protobuf::varint(&mut cursor)? {
            0 => return Err(Defect::Other("its sparse entries do not ascend")),
            distance => entry.saturating_add(distance),
        };
        // A rank of 0 stands for an entry that gives none, and is refused.
        let (index, rank) = match entry.checked_sub(flag) {
            Some(flagged) => (flagged >> 6, if flagged & 63 == 0 { 0 } else { extra + (flagged & 63) as u32 }),
            None => (entry >> extra, (entry & ((1 << extra) - 1)).checked_ilog2().map_or(0, |bit| extra - bit)),
        };
        if index >= sketch.registers() as u64 {
            return Err(Defect::Other("a sparse entry is out of range"));
        }
        entries.add(index as u32, rank as u8)?;
    }
    count.map_or(Ok(()), |count| Defect::check_count("sparse entries", count, entries.count()))?;
    Ok(entries.finish())
}

/// Writes dense data, since sparse entries hold bits of the hash that we do not keep.
pub fn write<B: Buffer>(sketch: Outgoing<'_>, value_type: Option<BigQueryType>) -> B {
    // The number of values added is required, and the estimate is the nearest that we know.
    let (values, data, data_len) = match sketch.registers {
        None => (0, SPARSE, 0),
        Some(registers) => {
            let estimate = Histogram::of(sketch.shape, registers).expect("log2m is at least 10").estimate();
            (estimate.round() as i64, DENSE, sketch.shape.log2m.registers())
        }
    };
    let log2m = u64::from(sketch.shape.log2m.get());
    let state = Head::default().number(LOG2M, log2m).number(SPARSE_PRECISION, MAX_SPARSE_PRECISION.min(log2m + 5));
    let state = state.open(data, data_len);

    let mut outer = Head::default().number(AGGREGATOR, HLL_PLUS_PLUS);
    outer = outer.number(VALUES, values as u64).number(VERSION, CURRENT_VERSION);
    if let Some(value_type) = value_type {
        outer = outer.number(VALUE_TYPE, value_type as u64);
    }
    let head = [outer.open(HLL_PLUS_PLUS, state.0.len() + data_len).0, state.0].concat();
    if data == DENSE { sketch.after(&head) } else { concat(&[&head]) }
}
