//! How many values it takes to set a few registers.
//!
//! While few are set, a count is off only by the values that fell on a register that was set already. They are a
//! small whole number with a long tail, which no normal curve describes: 14 values in 4,096 registers have such
//! a collision one time in 45, though that is six standard errors from none.

/// Beyond this many collisions on average, they are as good as normal.
const MANY: f64 = 500.0;

/// The collisions before the value that sets one more register.
///
/// With i of m registers set, the collisions before the next are geometric, with a chance of i/m for each. Their
/// sum is taken as the negative binomial of the same mean and variance, which is Poisson where m is large.
pub struct Collisions {
    mean: f64,
    /// 1 − mean/variance.
    excess: f64,
}

impl Collisions {
    /// `None` where so many registers are set that their ranks say more than their number, or a normal curve does.
    pub fn after(filled: usize, registers: usize) -> Option<Self> {
        if 3 * filled > registers {
            return None;
        }
        // The sums of x/(1 − x) and x/(1 − x)² over x = i/m, for i from 1 to `filled`, as integrals.
        let m = registers as f64;
        let sum = |integral: fn(f64) -> f64| m * (integral((filled as f64 + 0.5) / m) - integral(0.5 / m));
        let mean = sum(|x| -(-x).ln_1p() - x);
        let variance = sum(|x| (-x).ln_1p() + x / (1.0 - x));
        (mean <= MANY).then(|| Self { mean, excess: (1.0 - mean / variance).max(f64::EPSILON) })
    }

    /// Those among so many pairs of hashes, if a pair is equal one time in `odds`. `None` if they are many.
    pub fn among(pairs: f64, odds: usize) -> Option<Self> {
        let mean = pairs / odds as f64;
        (mean <= MANY).then_some(Self { mean, excess: f64::EPSILON })
    }

    /// The least number that the collisions stay within with this chance.
    pub fn quantile(&self, chance: f64) -> i64 {
        let rate = self.mean * (1.0 - self.excess);
        let mut exactly = (rate * (-self.excess).ln_1p() / self.excess).exp();
        let (mut collisions, mut at_most) = (0.0, exactly);
        // Rounding may keep the sum short of a chance that is nearly 1.
        while at_most < chance && exactly > at_most * f64::EPSILON {
            exactly *= (rate + self.excess * collisions) / (collisions + 1.0);
            at_most += exactly;
            collisions += 1.0;
        }
        collisions as i64
    }
}
