//! Scalars that make a sketch from sketches and hashes. One that would change nothing returns its argument.

use sketch::hll::{Family, Header, HllRef, Log2m, Rule, Sparsity};

use super::settings;
use crate::error::Result;
use crate::pg::call::convert::ShapeArgs;
use crate::pg::{Output, Stored, Varlena, sql_function};

fn empty(parameters: ShapeArgs<'_>) -> Result<Varlena> {
    let header = Header::new(Family::Murmur3, settings::shape(parameters.values())?);
    Ok(HllRef::empty(header).encode(Sparsity::Auto)?)
}

fn add(stored: Stored<'_>, hash: u64) -> Result<Output<'_>> {
    let sketch = HllRef::parse(stored.bytes)?;
    Ok(stored.replaced_by(sketch.encode_with(sketch.header_for_hashes()?, &[hash], settings::sparsity())?))
}

fn combine<'a>(left: Stored<'a>, right: Stored<'a>, rule: Rule, sparsity: Sparsity) -> Result<Output<'a>> {
    let sketch = rule.combine(HllRef::parse(left.bytes)?, HllRef::parse(right.bytes)?)?;
    let bytes: Varlena = sketch.as_ref().encode(sparsity)?;
    Ok(if *bytes == *left.bytes { left.original } else { right.replaced_by(bytes) })
}

sql_function! {
    fn hll_empty0(parameters: ShapeArgs<'_>) -> Result<Varlena> { empty(parameters) }
    fn hll_empty1(parameters: ShapeArgs<'_>) -> Result<Varlena> { empty(parameters) }
    fn hll_empty2(parameters: ShapeArgs<'_>) -> Result<Varlena> { empty(parameters) }
    fn hll_empty3(parameters: ShapeArgs<'_>) -> Result<Varlena> { empty(parameters) }
    fn hll_empty4(parameters: ShapeArgs<'_>) -> Result<Varlena> { empty(parameters) }

    fn hll_add(sketch: Stored<'_>, hash: u64) -> Result<Output<'_>> {
        add(sketch, hash)
    }

    fn hll_add_rev(hash: u64, sketch: Stored<'_>) -> Result<Output<'_>> {
        add(sketch, hash)
    }

    /// postgresql-hll's symbol, which its catalogs declare `STRICT`.
    fn hll_union<'a>(left: Stored<'a>, right: Stored<'a>) -> Result<Output<'a>> {
        combine(left, right, Rule::Union, settings::sparsity())
    }

    /// `hll_union(hll, hll)`: NULL is the empty set, except that beside version 1 it gives postgresql-hll's NULL.
    fn hll_union_nullable<'a>(left: Option<Stored<'a>>, right: Option<Stored<'a>>) -> Result<Option<Output<'a>>> {
        match (left, right) {
            (Some(left), Some(right)) => combine(left, right, Rule::Union, settings::sparsity()).map(Some),
            (Some(only), None) | (None, Some(only)) => match HllRef::parse(only.bytes)?.header().version() {
                1 => Ok(None),
                _ => Ok(Some(only.original)),
            },
            (None, None) => Ok(None),
        }
    }

    /// `hll_merge(hll, hll)`: a union that skips NULL and folds to the lower precision.
    fn hll_merge<'a>(left: Option<Stored<'a>>, right: Option<Stored<'a>>) -> Result<Option<Output<'a>>> {
        match (left, right) {
            (Some(left), Some(right)) => combine(left, right, Rule::Merge, Sparsity::Auto).map(Some),
            (Some(only), None) | (None, Some(only)) => {
                HllRef::parse(only.bytes)?;
                Ok(Some(only.original))
            }
            (None, None) => Ok(None),
        }
    }

    /// `hll_fold(hll, log2m)`: the same sketch at a lower precision.
    fn hll_fold(stored: Stored<'_>, log2m: i32) -> Result<Output<'_>> {
        let folded = HllRef::parse(stored.bytes)?.fold(Log2m::new(log2m)?)?;
        Ok(stored.replaced_by(folded.as_ref().encode(Sparsity::Auto)?))
    }

    /// `hll_compact(hll)`: the same sketch in fewer bytes.
    fn hll_compact(stored: Stored<'_>) -> Result<Output<'_>> {
        let sketch = HllRef::parse(stored.bytes)?;
        if sketch.header().compact {
            return Ok(stored.original);
        }
        Ok(stored.replaced_by(sketch.compact()?.as_ref().encode(Sparsity::Auto)?))
    }
}
