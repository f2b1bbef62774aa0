//! Scalars that make a sketch from sketches. NULL is the empty set. One that would change nothing returns its argument.

use sketch::theta::{Error, ThetaRef};

use crate::error::Result;
use crate::pg::{Call, Output, Stored, Varlena, sql_function};

type Combine = for<'s> fn(ThetaRef<'s>, ThetaRef<'s>) -> Result<Varlena, Error>;

fn apply<'a>(left: Stored<'a>, right: Stored<'a>, operation: Combine) -> Result<Output<'a>> {
    Ok(left.replaced_by(operation(ThetaRef::open(left.bytes)?, ThetaRef::open(right.bytes)?)?))
}

/// The empty set as a sketch, since a result is NULL only if both arguments are.
fn emptied<'a>(call: Call<'a>, sketch: Stored<'a>) -> Result<Output<'a>> {
    Ok(ThetaRef::open(sketch.bytes)?.emptied::<Varlena>()?.into_output(call))
}

sql_function! {
    /// `a || b`: the members of either. Tallies add.
    fn theta_union<'a>(left: Option<Stored<'a>>, right: Option<Stored<'a>>) -> Result<Option<Output<'a>>> {
        let (Some(left), Some(right)) = (left, right) else { return Ok(left.or(right).map(|only| only.original)) };
        apply(left, right, |left, right| left.union(right)).map(Some)
    }

    /// `a & b`: the members of `a` that are in `b`, with the tallies of `a`.
    fn theta_intersect<'a>(call: Call<'a>, left: Option<Stored<'a>>, right: Option<Stored<'a>>) -> Result<Option<Output<'a>>> {
        match (left, right) {
            (Some(left), Some(right)) => apply(left, right, |left, right| left.intersect(right)).map(Some),
            _ => left.or(right).map(|only| emptied(call, only)).transpose(),
        }
    }

    /// `a - b`: the members of `a` that are not in `b`, with their tallies.
    fn theta_except<'a>(call: Call<'a>, left: Option<Stored<'a>>, right: Option<Stored<'a>>) -> Result<Option<Output<'a>>> {
        match (left, right) {
            (Some(left), Some(right)) => apply(left, right, |left, right| left.except(right)).map(Some),
            (Some(left), None) => Ok(Some(left.original)),
            (None, right) => right.map(|right| emptied(call, right)).transpose(),
        }
    }

    /// `theta_filter(sketch, lowest, highest)`: as in a range, an end that is NULL sets no limit.
    fn theta_filter(stored: Option<Stored<'_>>, lowest: Option<i64>, highest: Option<i64>) -> Result<Option<Output<'_>>> {
        let Some(stored) = stored else { return Ok(None) };
        let tallies = lowest.unwrap_or(0)..=highest.unwrap_or(i64::MAX);
        Ok(Some(stored.replaced_by(ThetaRef::open(stored.bytes)?.filter(tallies)?)))
    }
}
