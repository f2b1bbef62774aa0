//! Confidence intervals for the intersection and the difference of two sets.

use super::likelihood::Likelihood;
use super::operand::{Operand, Operands};
use super::overlap::starting_rates;
use super::{Bounds, Confidence, Overlap, profile};
use crate::hll::{Histogram, HllRef, Result};

/// A part of the left set. The numbers are places among the likelihood's rates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    OnlyLeft = 0,
    Both = 2,
}

impl Part {
    pub fn of(self, overlap: Overlap) -> f64 {
        match self {
            Self::OnlyLeft => overlap.only_left,
            Self::Both => overlap.both,
        }
    }

    /// The estimate of [`Overlap::of`], rounded, in its interval. `None` is as there.
    pub fn bounds(
        self,
        left: Option<HllRef<'_>>,
        right: Option<HllRef<'_>>,
        confidence: Confidence,
    ) -> Result<Option<Bounds>> {
        Ok(match Operands::new(&[left, right])? {
            Operands::Undefined => None,
            Operands::Exact(sets) => Some(Bounds::exact(self.of(Overlap::exact([sets[0], sets[1]])) as i64)),
            Operands::Estimated(sets) => {
                let estimate = self.of(Overlap::estimated(&sets[0], &sets[1])?).round() as i64;
                let [lower, upper] = self.interval([&sets[0], &sets[1]], confidence)?;
                Some(Bounds { estimate, lower: lower.min(estimate), upper: upper.max(estimate) })
            }
        })
    }

    fn interval(self, sets @ [left, right]: [&Operand<'_>; 2], confidence: Confidence) -> Result<[i64; 2]> {
        let sizes @ [a, b] = [size(left, confidence)?, size(right, confidence)?];
        // With a set that is empty, or so saturated that it has no upper limit, the sizes are all there is to go by.
        if sizes.iter().any(|size| size.upper == 0 || size.upper == i64::MAX) {
            return Ok(match self {
                Self::OnlyLeft => [(a.lower - b.upper).max(0), a.upper],
                Self::Both => [0, a.upper.min(b.upper)],
            });
        }
        let likelihood = Likelihood::new(left.shape, &left.registers, &right.registers);
        let (start, stride) = (starting_rates(left, right)?, left.shape.log2m.standard_error());
        let of_part = |part| profile::interval(&likelihood, start, part, stride, confidence);
        let [raised_by_a, raised_by_b] = likelihood.exceeding().map(i64::from);
        let [least, most] = match self {
            Self::OnlyLeft => [raised_by_a.min(a.upper), a.upper],
            Self::Both => [0, (a.upper - raised_by_a).min(b.upper - raised_by_b).max(0)],
        };
        let possible = |ends: [f64; 2]| ends.map(|end| (end.round() as i64).clamp(least, most));

        // The likelihood does not know that a set has its exact size. Then its other part tells this one too, and
        // tells it better if that is the smaller.
        let direct = possible(of_part(self as usize));
        let other_part = match (self, sets.iter().position(|set| set.hashes.is_some())) {
            (Self::Both, Some(side)) => Some((side, side)),
            (Self::OnlyLeft, Some(0)) => Some((0, Self::Both as usize)),
            _ => None,
        };
        let rest = other_part.map(|(side, part)| {
            let [lower, upper] = of_part(part);
            possible([upper, lower].map(|end| sets[side].cardinality - end))
        });
        Ok(rest.filter(|rest| rest[1] - rest[0] < direct[1] - direct[0]).unwrap_or(direct))
    }
}

fn size(set: &Operand<'_>, confidence: Confidence) -> Result<Bounds> {
    if set.hashes.is_some() || set.cardinality == 0.0 {
        return Ok(Bounds::exact(set.cardinality as i64));
    }
    Ok(Bounds::around(&Histogram::of(set.shape, set.registers.as_ref())?, set.shape, confidence))
}
