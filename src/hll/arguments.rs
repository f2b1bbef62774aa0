//! A stored sketch as a function's argument.

use sketch::hll::{Envelope, HllRef};

use crate::error::Result;
use crate::pg::Output;
use crate::pg::call::FromVarlena;
use crate::pg::ffi::memory::{PAGE, prefetch};

impl<'a> FromVarlena<'a> for HllRef<'a> {
    const CLASS: &'static str = "hll";

    #[inline]
    fn from_varlena(sketch: Output<'a>) -> Result<Self> {
        let bytes = sketch.bytes();
        // A page is filled from its end, so in a scan the next row's sketch lies just below this one.
        if bytes.len() <= PAGE / 4 {
            prefetch(bytes.as_ptr().wrapping_sub(bytes.len()), bytes.len());
        }
        Ok(HllRef::parse(bytes)?)
    }
}

/// A valid `hll` of which only the header is wanted. Of SPARSE or FULL ones that are TOASTed, only the start is fetched.
impl FromVarlena<'_> for Envelope {
    const CLASS: &'static str = "hll";

    fn from_varlena(sketch: Output<'_>) -> Result<Self> {
        if sketch.in_place().is_none() {
            let (start, len) = sketch.start(Envelope::MAX_LEN);
            let envelope = Envelope::parse(start, len)?;
            if envelope.representation.takes_any_bytes() {
                return Ok(envelope);
            }
        }
        let bytes = sketch.bytes();
        HllRef::parse(bytes)?;
        Ok(Envelope::parse(bytes, bytes.len())?)
    }
}
