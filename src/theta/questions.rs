//! What can be asked of a sketch. A NULL one is the empty set.

use serde_json::json;
use sketch::key::KeyKind;
use sketch::statistics::{Bounds, Confidence};
use sketch::theta::ThetaRef;
use sketch::theta::format::{self, Layout};

use crate::error::Result;
use crate::pg::call::FromVarlena;
use crate::pg::call::convert::Record;
use crate::pg::call::rows::Rows;
use crate::pg::{Output, sql_function};

/// The confidence of a histogram's intervals.
const CONFIDENCE: f64 = 0.95;

/// A sketch of which only the header is wanted. No more of it is fetched.
impl FromVarlena<'_> for Layout {
    const CLASS: &'static str = "theta";

    fn from_varlena(sketch: Output<'_>) -> Result<Self> {
        let (start, len) = sketch.start(format::HEADER);
        Ok(Layout::parse(start, len)?)
    }
}

sql_function! {
    fn theta_count(sketch: Option<Layout>) -> i64 {
        sketch.map_or(0, |sketch| sketch.estimate().round() as i64)
    }

    /// `theta_bounds(theta, confidence)`: the estimate, and the lower and upper bound.
    fn theta_bounds(sketch: Option<Layout>, confidence: Option<f64>) -> Result<Option<Record<3>>> {
        let Some(confidence) = confidence.map(Confidence::new).transpose()? else { return Ok(None) };
        let bounds = sketch.map_or(Bounds::exact(0), |sketch| sketch.bounds(confidence));
        Ok(Some(Record([bounds.estimate, bounds.lower, bounds.upper])))
    }

    /// `theta_histogram(theta, up_to)`: the bounds for each tally. A NULL `up_to` has no rows.
    fn theta_histogram(sketch: Option<ThetaRef<'_>>, up_to: Option<i32>) -> Result<Rows<impl Iterator<Item = (i64, i64, i64, i64)>>> {
        let confidence = Confidence::new(CONFIDENCE)?;
        let rows = up_to.map(|up_to| ThetaRef::histogram(sketch, up_to, confidence)).transpose()?;
        Ok(Rows(rows.into_iter().flatten().map(|(tally, bounds)| (tally, bounds.estimate, bounds.lower, bounds.upper))))
    }

    fn theta_info(sketch: Layout) -> serde_json::Value {
        let header = sketch.header;
        json!({
            "version": format::VERSION,
            "hash": header.family.name(),
            "key": (header.kind != KeyKind::None).then(|| header.kind.name()),
            "log2k": header.log2k.get(),
            "retained": sketch.retained,
            "theta": header.share(),
            "bytes": sketch.end(),
            "estimate": sketch.estimate(),
        })
    }
}
