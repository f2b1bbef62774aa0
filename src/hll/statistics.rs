//! Error bars and set operations. A NULL sketch is the empty set.

use sketch::hll::HllRef;
use sketch::statistics::{Bounds, Confidence, Overlap, Part, check_set_count, intersection};

use crate::error::Result;
use crate::pg::call::convert::Record;
use crate::pg::datum::Array;
use crate::pg::{Call, sql_function};

fn part_bounds(
    part: Part,
    [left, right]: [Option<HllRef<'_>>; 2],
    confidence: Option<f64>,
) -> Result<Option<Record<3>>> {
    let Some(confidence) = confidence.map(Confidence::new).transpose()? else { return Ok(None) };
    Ok(part.bounds(left, right, confidence)?.map(|bounds| Record([bounds.estimate, bounds.lower, bounds.upper])))
}

sql_function! {
    /// `hll_bounds(hll, confidence)`: the estimate, and the lower and upper bound.
    fn hll_bounds(sketch: Option<HllRef<'_>>, confidence: Option<f64>) -> Result<Option<Record<3>>> {
        let Some(confidence) = confidence.map(Confidence::new).transpose()? else { return Ok(None) };
        let bounds = sketch.map_or(Ok(Some(Bounds::exact(0))), |sketch| Bounds::of(sketch, confidence))?;
        Ok(bounds.map(|bounds| Record([bounds.estimate, bounds.lower, bounds.upper])))
    }

    fn hll_intersection_cardinality(left: Option<HllRef<'_>>, right: Option<HllRef<'_>>) -> Result<Option<f64>> {
        Ok(Overlap::of(left, right)?.map(|overlap| overlap.both))
    }

    /// `hll_intersection_cardinality(VARIADIC hll[])`.
    fn hll_intersection_cardinality_variadic<'a>(call: Call<'a>, array: Array<'a>) -> Result<Option<f64>> {
        let len = array.count();
        check_set_count(len)?;
        let mut sketches = Vec::with_capacity(len);
        array.for_each_element(|element| {
            sketches.push(Some(HllRef::parse(element.bytes(call.memory()))?));
            Ok(())
        })?;
        // The elements that were skipped are NULL.
        sketches.resize(len, None);
        Ok(intersection(&sketches)?)
    }

    fn hll_difference_cardinality(left: Option<HllRef<'_>>, right: Option<HllRef<'_>>) -> Result<Option<f64>> {
        Ok(Overlap::of(left, right)?.map(|overlap| overlap.only_left))
    }

    fn hll_intersection_bounds<'a>(left: Option<HllRef<'a>>, right: Option<HllRef<'a>>, confidence: Option<f64>) -> Result<Option<Record<3>>> {
        part_bounds(Part::Both, [left, right], confidence)
    }

    fn hll_difference_bounds<'a>(left: Option<HllRef<'a>>, right: Option<HllRef<'a>>, confidence: Option<f64>) -> Result<Option<Record<3>>> {
        part_bounds(Part::OnlyLeft, [left, right], confidence)
    }

    fn hll_jaccard(left: Option<HllRef<'_>>, right: Option<HllRef<'_>>) -> Result<Option<f64>> {
        Ok(Overlap::of(left, right)?.and_then(Overlap::jaccard))
    }
}
