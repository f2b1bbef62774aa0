//! A sketch to another system's bytes.
//!
//! The other system gets the registers that it would have built from the same values. Where those cannot be
//! known, the export is refused, since no other system would notice.

use super::outgoing::Outgoing;
use super::{Error, Format, Obstacle, Result, barebones, bigquery, datasketches, redis, trino};
use crate::hll::{Contents, Header, HllRef, Log2m, RegistersRef, Regwidth, Shape, Sketch};
use crate::memory::{Buffer, Global};

/// Bytes that the other system counts, adds to and merges.
pub fn export<B: Buffer>(sketch: HllRef<'_>, format: Format) -> Result<B> {
    let refuse = |obstacle| Error::Unexportable { format, obstacle };
    let shape = match shape_there(sketch, format) {
        Ok(shape) => shape,
        // An EMPTY sketch must stay neutral there, and a precision meant for another hash would not be.
        Err(_) if sketch.is_empty() => format.family().default_shape(),
        Err(obstacle) => return Err(refuse(obstacle)),
    };
    if format == Format::BareBones {
        format.check_size(barebones::written_len(shape))?;
    }
    let converted = convert(sketch, format, shape).map_err(refuse)?;
    let registers = registers_of(&converted).filter(|registers| registers.filled() > 0);
    let outgoing = Outgoing { format, shape, registers };
    Ok(match format {
        Format::Redis => redis::write(outgoing),
        Format::DataSketches => datasketches::write(outgoing),
        Format::BigQuery(value_type) => bigquery::write(outgoing, value_type),
        Format::Trino => trino::write(outgoing),
        Format::BareBones => barebones::write(outgoing),
    })
}

/// The shape that the sketch has in the other system.
fn shape_there(sketch: HllRef<'_>, format: Format) -> Result<Shape, Obstacle> {
    let Header { family, shape: Shape { log2m, regwidth, .. }, .. } = sketch.header();
    let (lowest, highest) = format.precisions().into_inner();
    if family != format.family() {
        return Err(Obstacle::Family(family));
    }
    if log2m.get() < lowest {
        return Err(Obstacle::Precision { log2m, lowest });
    }
    let mut shape = family.default_shape();
    shape.log2m = log2m.min(Log2m::new(highest.into()).expect("every format's precisions are ours too"));
    if format == Format::BareBones {
        if regwidth.get() < 4 {
            return Err(Obstacle::Regwidth(regwidth.get()));
        }
        shape.regwidth = shape.regwidth.min(regwidth);
    }
    Ok(shape)
}

/// The sketch as registers that stand for those of `shape`.
fn convert(sketch: HllRef<'_>, format: Format, mut shape: Shape) -> Result<Sketch, Obstacle> {
    let (own, full_width) = (sketch.header().shape, shape.regwidth);
    match sketch.contents() {
        Contents::Undefined => return Err(Obstacle::Undefined),
        Contents::Empty | Contents::Hashes(_) => {}
        Contents::Registers(registers) => {
            let highest = registers.counts().iter().rposition(|&count| count > 0).unwrap_or(0);
            format.check_rank(highest as u8, own.log2m)?;
            shape.regwidth = full_width.min(own.regwidth);
        }
    }
    let converted = Sketch::convert(sketch, Header::new(format.family(), shape), Global);
    if let Some(registers) = registers_of(&converted).filter(|_| shape.regwidth < full_width) {
        let (regwidth, saturated) = (shape.regwidth, registers.counts()[usize::from(shape.regwidth.max_rank())]);
        if saturated as usize > harmless_saturation(regwidth, shape.log2m) {
            return Err(Obstacle::Saturated { regwidth: regwidth.get(), registers: saturated });
        }
    }
    Ok(converted)
}

/// How many narrow registers may be at their highest value, which the other system takes for the true rank.
///
/// At 5 bits, one value in 2^30 gets there, so a large sketch may have a few by chance. While they are one
/// register in 64, they lower the count by 0.006%, and no union of under 2^24 values for each register has more.
/// Narrower registers fill at everyday counts: a union of many sketches that each looked right would not be.
fn harmless_saturation(regwidth: Regwidth, log2m: Log2m) -> usize {
    if regwidth.get() == 5 { log2m.registers() / 64 } else { 0 }
}

fn registers_of(sketch: &Sketch) -> Option<RegistersRef<'_>> {
    match sketch.as_ref().contents() {
        Contents::Registers(registers) => Some(registers),
        _ => None,
    }
}
