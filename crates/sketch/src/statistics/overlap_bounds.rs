//! Confidence intervals for the intersection and the difference of two sets.

use super::collisions::Collisions;
use super::likelihood::Likelihood;
use super::operand::{Operand, Operands};
use super::overlap::starting_rates;
use super::{Bounds, Confidence, Overlap, profile};
use crate::hll::{HashesRef, Histogram, HllRef, Result};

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
            Operands::Exact(sets) => Some(self.of_hashes([sets[0], sets[1]], confidence)),
            Operands::Estimated(sets) => {
                let estimate = self.of(Overlap::estimated(&sets[0], &sets[1])?).round() as i64;
                let [lower, upper] = self.interval([&sets[0], &sets[1]], confidence)?;
                Some(Bounds { estimate, lower: lower.min(estimate), upper: upper.max(estimate) })
            }
        })
    }

    /// Exact, unless some are short: then values of one set may share a hash with each other, or with the other's.
    fn of_hashes(self, sets: [Option<HashesRef<'_>>; 2], confidence: Confidence) -> Bounds {
        let overlap @ Overlap { only_left, only_right, both } = Overlap::exact(sets);
        let estimate = self.of(overlap) as i64;
        let shortenings = sets.map(|set| set.and_then(HashesRef::shortening));
        let (Some(shortest), Some(_)) = (shortenings.into_iter().flatten().min(), sets[0]) else {
            return Bounds::exact(estimate);
        };
        let most = |pairs| {
            let collisions = Collisions::among(pairs, shortest.odds());
            collisions.map_or(i64::MAX, |collisions| collisions.quantile(1.0 - confidence.miss / 2.0))
        };
        // Each count is taken as one more, since a collision lowers the counts that would tell how likely it was.
        let false_matches = if sets[1].is_some() { (only_left + 1.0) * (only_right + 1.0) } else { 0.0 };
        let within_both = both * (both + 1.0) / 2.0;
        let within_left = (only_left + 1.0) * (both + only_left / 2.0);
        // Where the left set tells two shared values apart and the right does not, one of them is left over.
        let left_over = if shortenings[0] == Some(shortest) { 0.0 } else { within_both };
        let [too_many, too_few] = match self {
            Self::Both => [false_matches, within_both],
            Self::OnlyLeft => [left_over, false_matches + within_left],
        };
        Bounds { estimate, lower: (estimate - most(too_many)).max(0), upper: estimate.saturating_add(most(too_few)) }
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
            possible([sizes[side].lower as f64 - upper, sizes[side].upper as f64 - lower])
        });
        Ok(rest.filter(|rest| rest[1] - rest[0] < direct[1] - direct[0]).unwrap_or(direct))
    }
}

fn size(set: &Operand<'_>, confidence: Confidence) -> Result<Bounds> {
    Ok(match set.hashes {
        Some(hashes) => Bounds::of_hashes(hashes, confidence),
        None if set.cardinality == 0.0 => Bounds::exact(0),
        None => Bounds::around(&Histogram::of(set.shape, set.registers.as_ref())?, set.shape, confidence),
    })
}
