//! How sets overlap: the three parts of a pair, and the intersection of several.

use super::likelihood::{Likelihood, Rates};
use super::operand::{Operand, Operands, count_common, estimate};
use crate::hll::{Error, HashesRef, HllRef, Registers, Result};
use crate::host;
use crate::memory::Global;

/// The most sets that intersect. Each one more doubles the work, and adds to the error.
const MAX_SETS: usize = 8;

/// The sizes of the three parts of two sets. None is negative, or above the cardinality of a set that holds it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Overlap {
    pub only_left: f64,
    pub only_right: f64,
    pub both: f64,
}

impl Overlap {
    /// Exact if both sketches are. `None` is the empty set as an argument, and undefined as the result.
    pub fn of(left: Option<HllRef<'_>>, right: Option<HllRef<'_>>) -> Result<Option<Self>> {
        Ok(match Operands::new(&[left, right])? {
            Operands::Undefined => None,
            Operands::Exact(sets) => Some(Self::exact([sets[0], sets[1]])),
            Operands::Estimated(sets) => Some(Self::estimated(&sets[0], &sets[1])?),
        })
    }

    /// The share of the union that is in both sets, or `None` if both are empty.
    pub fn jaccard(self) -> Option<f64> {
        let union = self.only_left + self.only_right + self.both;
        (union > 0.0).then(|| self.both / union)
    }

    pub(super) fn exact(sets: [Option<HashesRef<'_>>; 2]) -> Self {
        let both = count_common(&sets);
        let [only_left, only_right] = sets.map(|set| (set.map_or(0, HashesRef::count) - both) as f64);
        Self { only_left, only_right, both: both as f64 }
    }

    pub(super) fn estimated(left: &Operand<'_>, right: &Operand<'_>) -> Result<Self> {
        if left.hashes.is_some() && right.hashes.is_some() {
            return Ok(Self::exact([left.hashes, right.hashes]));
        }
        let (shape, a, b) = (left.shape, left.cardinality, right.cardinality);
        let disjoint = Self { only_left: a, only_right: b, both: 0.0 };
        let smaller = a.min(b);
        if smaller == 0.0 {
            return Ok(disjoint);
        }
        let likelihood = Likelihood::new(shape, &left.registers, &right.registers);
        let exceeds = likelihood.exceeding().map(|registers| registers > 0);
        let [only_left, only_right, both] = likelihood.maximize(starting_rates(left, right)?);
        // Where a set is whole in one part, that part is its cardinality, so that the two agree to the last digit.
        Ok(match exceeds {
            [false, false] => Self { only_left: 0.0, only_right: 0.0, both: smaller },
            [false, true] => Self { only_left: 0.0, only_right: only_right.min(b), both: smaller },
            [true, false] => Self { only_left: only_left.min(a), only_right: 0.0, both: smaller },
            [true, true] if both == 0.0 => disjoint,
            [true, true] => {
                Self { only_left: only_left.min(a), only_right: only_right.min(b), both: both.min(smaller) }
            }
        })
    }
}

/// Inclusion–exclusion, kept about a standard error away from 0, where a logarithm would stick. Neither set is empty.
pub(super) fn starting_rates(left: &Operand<'_>, right: &Operand<'_>) -> Result<Rates> {
    let (shape, a, b) = (left.shape, left.cardinality, right.cardinality);
    let union = estimate(shape, &left.united_with(&right.registers))?;
    let error = shape.log2m.standard_error();
    let parts = [(union - b, a), (union - a, b), (a + b - union, a.min(b))];
    Ok(parts.map(|(part, whole)| part.clamp(error * whole, whole)))
}

/// Refuses a number of sets that cannot be intersected.
pub fn check_set_count(sets: usize) -> Result<()> {
    match sets {
        2..=MAX_SETS => Ok(()),
        _ => Err(Error::parameter("the number of sketches to intersect", "between 2 and 8", sets)),
    }
}

/// How many values are in all of the sets. `None` is as in [`Overlap::of`].
///
/// Beyond two sets this is inclusion–exclusion, held between 0 and the smallest overlap of a pair.
pub fn intersection(sketches: &[Option<HllRef<'_>>]) -> Result<Option<f64>> {
    check_set_count(sketches.len())?;
    let mut sets = match Operands::new(sketches)? {
        Operands::Undefined => return Ok(None),
        Operands::Exact(sets) => return Ok(Some(count_common(&sets) as f64)),
        Operands::Estimated(sets) => sets,
    };
    // With the largest first, a set that holds a later one takes exactly nothing away.
    sets.sort_by(|one, other| other.cardinality.total_cmp(&one.cardinality));
    let mut limit = f64::INFINITY;
    for (i, left) in sets.iter().enumerate() {
        for right in &sets[i + 1..] {
            limit = limit.min(Overlap::estimated(left, right)?.both);
        }
    }
    if sets.len() == 2 || limit == 0.0 {
        return Ok(Some(limit));
    }
    let nothing = Registers::with_capacity(sets[0].shape.log2m, 0, Global);
    Ok(Some(common_outside(&sets, &nothing, 0.0)?.clamp(0.0, limit)))
}

/// How many values are in all of `sets` and not in `excluded`, a set of `size` values.
///
/// Of what the other sets share, take away what the first lacks. This is inclusion–exclusion, grouped so that the
/// terms of identical and nested sets cancel exactly.
fn common_outside(sets: &[Operand<'_>], excluded: &Registers, size: f64) -> Result<f64> {
    let Some((first, others)) = sets.split_first() else { return Ok(0.0) };
    host::check_interrupts();
    let union = first.united_with(excluded);
    let union_size = estimate(first.shape, &union)?;
    if others.is_empty() {
        return Ok(union_size - size);
    }
    Ok(common_outside(others, excluded, size)? - common_outside(others, &union, union_size)?)
}
