//! What can be asked of a sketch.

use serde_json::json;
use sketch::cms::format::{self, Layout};
use sketch::cms::{CmsRef, Error, Lookup};
use sketch::key::KeyKind;

use super::input;
use crate::error::Result;
use crate::pg::call::reuse::Detoasted;
use crate::pg::call::rows::Rows;
use crate::pg::datum::output;
use crate::pg::{Any, CallSite, Output, Varlena, sql_function};
use crate::value::Hasher;

sql_function! {
    /// `cms_estimate(cms, value)`: a sketch is fetched once for all rows, and then read in place.
    fn cms_estimate<'a>(site: CallSite<'a, (Hasher, Detoasted)>, sketch: Output<'a>, value: Any) -> Result<i64> {
        let ((hasher, sketches), arguments) = site.open(|arguments| Ok((input::hasher(arguments)?, Detoasted::default())))?;
        let Some(hash) = hasher.hash(arguments.read(value))? else { return Ok(0) };
        Ok(Lookup::open(sketches.read(sketch))?.estimate(hasher.kind(), hash)? as i64)
    }

    /// `cms_top(cms, k)`: a NULL sketch has no items, and a NULL k is the sketch's `top_k`.
    fn cms_top(sketch: Option<&[u8]>, k: Option<i32>) -> Result<Rows<impl Iterator<Item = (Varlena, i64, i64)>>> {
        let leaders = sketch.map(|bytes| CmsRef::parse(bytes)?.top(k)).transpose()?;
        Ok(Rows(leaders.into_iter().flatten().map(|leader| {
            (output::text_from_utf8(leader.item), leader.estimate as i64, leader.lower_bound as i64)
        })))
    }

    /// `cms_total(cms)`: only the header is fetched.
    fn cms_total(sketch: Output<'_>) -> Result<i64, Error> {
        let (start, _) = sketch.start(format::HEADER);
        Ok(Layout::parse(start)?.header.total as i64)
    }

    fn cms_info(bytes: &[u8]) -> Result<serde_json::Value> {
        let sketch = CmsRef::parse(bytes)?;
        let header = sketch.header();
        Ok(json!({
            "version": format::VERSION,
            "hash": Hasher::own_name(),
            "key": (header.kind != KeyKind::None).then(|| header.kind.name()),
            "width": header.shape.width(),
            "depth": header.shape.depth(),
            "top_k": header.shape.top_k(),
            "total": header.total,
            "error_bound": header.error_bound(),
            "unlisted_bound": sketch.unlisted_bound()?,
            "candidates": sketch.candidate_count(),
            "bytes": bytes.len(),
        }))
    }
}
