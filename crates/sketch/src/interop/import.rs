//! Another system's bytes to a sketch, or to an error that says what they seem to be.

use super::{Defect, Error, Format, Mistake, Reader, Result, barebones, bigquery, datasketches, redis, trino};
use crate::hll::Sketch;

/// The sketch that adding the same values here would have built.
pub fn import(bytes: &[u8], format: Format) -> Result<Sketch> {
    format.check_size(bytes.len())?;
    read(bytes, format).map_err(|defect| Error::Malformed {
        format,
        defect,
        mistake: Mistake::find(bytes, Reader::HllImport(format)),
    })
}

pub(super) fn read(bytes: &[u8], format: Format) -> Result<Sketch, Defect> {
    match format {
        Format::Redis => redis::read(bytes),
        Format::DataSketches => datasketches::read(bytes),
        Format::BigQuery(_) => bigquery::read(bytes),
        Format::Trino => trino::read(bytes),
        Format::BareBones => barebones::read(bytes),
    }
}
