//! The interval for one part of a pair of sets, from the profile of their joint likelihood.
//!
//! The profile at a rate λ of that part is the highest log-likelihood ℓ that the other two parts allow. Its usual
//! interval ends where 2ℓ has fallen by z². Two things are changed here.
//!
//! **A set has a size, not a rate.** The likelihood lets the size vary as a Poisson count does, by its square root.
//! For a set that is small beside its registers, that is several times the true error. The saddle point of the
//! Poisson mixture takes it out again: λ speaks for the size n = λ·(1 + ℓ′), and the fall at n is that at λ less the
//! deviance of n under a Poisson rate of λ.
//!
//! **A few events are not normal.** That a small set has values outside a large one shows only in the few registers
//! which they raise. With none raised, the usual interval allows for 1.92 of them, and 15% of such sets raise none.
//! So whatever moves an end outward is credited with a part of one more event.

use super::Confidence;
use super::likelihood::{Likelihood, Point, Rates};

/// The part of an event. With it, the 95% interval after no event allows for 3.0, which give none 5% of the time.
const CREDIT: f64 = 1.0 / 3.0;
/// What the other parts are credited with, only to keep their logarithms where Newton's method can move them.
const TRACE: f64 = 1e-3;
/// How far from the top the logarithm of the rate is followed. No count is so many times another.
const FARTHEST: f64 = 48.0;
const BISECTIONS: usize = 5;

/// A place on the profile.
#[derive(Clone, Copy)]
struct Place {
    /// The distance from the top, in the logarithm of the rate.
    distance: f64,
    rates: Rates,
    size: f64,
    /// The root of twice the fall in log-likelihood: so many standard errors.
    errors: f64,
}

/// The lowest and the highest size of a part. `start` has positive rates, and `stride` is a small relative error.
pub fn interval(likelihood: &Likelihood, start: Rates, part: usize, stride: f64, confidence: Confidence) -> [f64; 2] {
    [-1.0, 1.0].map(|direction| {
        let credits = std::array::from_fn(|i| if (i == part) == (direction > 0.0) { CREDIT } else { TRACE });
        let top = likelihood.climb(start, credits, None);
        Profile { likelihood, part, direction, credits, top }.end(stride, confidence.z)
    })
}

/// One side of a profile.
struct Profile<'a> {
    likelihood: &'a Likelihood,
    part: usize,
    direction: f64,
    credits: Rates,
    top: Point,
}

impl Profile<'_> {
    /// The size that is `z` standard errors from the top.
    fn end(&self, stride: f64, z: f64) -> f64 {
        let rates = self.top.rates;
        let mut inside = Place { distance: 0.0, rates, size: rates[self.part], errors: 0.0 };
        let mut outside = self.at(stride, inside);
        while outside.errors < z {
            if outside.distance >= FARTHEST {
                return outside.size;
            }
            inside = outside;
            let factor = (1.1 * z / inside.errors).clamp(1.5, 4.0);
            outside = self.at((inside.distance * factor).min(FARTHEST), inside);
        }
        for _ in 0..BISECTIONS {
            let middle = self.at(inside.distance.midpoint(outside.distance), inside);
            *(if middle.errors < z { &mut inside } else { &mut outside }) = middle;
        }
        inside.size + (outside.size - inside.size) * (z - inside.errors) / (outside.errors - inside.errors)
    }

    fn at(&self, distance: f64, near: Place) -> Place {
        let (mut rates, rate) = (near.rates, self.top.rates[self.part] * (self.direction * distance).exp());
        rates[self.part] = rate;
        let point = self.likelihood.climb(rates, self.credits, Some(self.part));
        let slope = point.slope[self.part].max(f64::EPSILON - 1.0);
        let deviance = rate * ((1.0 + slope) * slope.ln_1p() - slope);
        let fall = self.top.value - point.value - deviance;
        Place { distance, rates: point.rates, size: rate * (1.0 + slope), errors: (2.0 * fall).max(0.0).sqrt() }
    }
}
