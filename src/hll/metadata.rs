//! What a sketch says about itself.

use serde_json::json;
use sketch::hll::{Contents, Envelope, Histogram, HllRef, Shortening};
use sketch::key::KeyKind;

use crate::error::Result;
use crate::pg::call::convert::{CText, Record};
use crate::pg::{Varlena, sql_function};

sql_function! {
    fn hll_schema_version(sketch: Envelope) -> i32 {
        sketch.header.version().into()
    }

    fn hll_type(sketch: Envelope) -> i32 {
        sketch.number().into()
    }

    fn hll_log2m(sketch: Envelope) -> i32 {
        sketch.header.shape.log2m.get().into()
    }

    fn hll_regwidth(sketch: Envelope) -> i32 {
        sketch.header.shape.regwidth.get().into()
    }

    /// `hll_expthresh(hll)`: as it was given, and as it applies.
    fn hll_expthresh(sketch: Envelope) -> Record<2> {
        let shape = sketch.header.shape;
        Record([shape.expthresh.get(), shape.explicit_limit() as i64])
    }

    fn hll_sparseon(sketch: Envelope) -> i32 {
        sketch.header.shape.sparseon.into()
    }

    fn hll_print(sketch: HllRef<'_>) -> Result<CText<Vec<u8>>> {
        Ok(CText(sketch.print()?))
    }

    /// `hll_info(hll)`: all of it, as `jsonb`. What cannot be estimated is null.
    fn hll_info(bytes: &[u8]) -> Result<serde_json::Value> {
        let (sketch, envelope) = (HllRef::parse(bytes)?, Envelope::parse(bytes, bytes.len())?);
        let header = envelope.header;
        let [log2m, regwidth, expthresh, sparseon] = header.shape.parameters();
        let (estimate, standard_error, saturated) = match sketch.contents() {
            Contents::Registers(registers) => Histogram::of(header.shape, registers).map_or((None, None, false), |histogram| {
                (Some(histogram.estimate()), Some(header.shape.log2m.standard_error()), histogram.is_saturated())
            }),
            Contents::Undefined => (None, None, false),
            Contents::Empty => (sketch.estimate()?, Some(0.0), false),
            Contents::Hashes(hashes) => {
                (sketch.estimate()?, Some(hashes.shortening().map_or(0.0, Shortening::standard_error)), false)
            }
        };
        Ok(json!({
            "version": header.version(),
            "hash": header.family.name(),
            "key": (header.kind != KeyKind::None).then(|| header.kind.name()),
            "log2m": log2m,
            "regwidth": regwidth,
            "expthresh": expthresh,
            "sparseon": sparseon,
            "representation": envelope.name(),
            "bytes": bytes.len(),
            "estimate": estimate,
            "standard_error": standard_error,
            "saturated": saturated,
        }))
    }

    /// `hll_kernel()`: which code unites and counts registers in this process.
    fn hll_kernel() -> Varlena {
        Varlena::copy_of(sketch::simd::kernel().name().as_bytes())
    }
}
