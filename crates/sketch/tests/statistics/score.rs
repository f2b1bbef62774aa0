//! How estimates and their intervals fare against a true count, over many trials.

use sketch::statistics::Bounds;

#[derive(Clone, Copy, Debug)]
pub struct Score {
    pub truth: u64,
    trials: f64,
    errors: f64,
    squares: f64,
    covered: f64,
    widths: f64,
}

impl Score {
    pub fn new(truth: u64) -> Self {
        Self { truth, trials: 0.0, errors: 0.0, squares: 0.0, covered: 0.0, widths: 0.0 }
    }

    pub fn record(&mut self, Bounds { estimate, lower, upper }: Bounds) {
        let error = (estimate - self.truth as i64) as f64;
        self.trials += 1.0;
        self.errors += error;
        self.squares += error * error;
        self.covered += f64::from((lower..=upper).contains(&(self.truth as i64)));
        self.widths += (upper - lower) as f64;
    }

    /// The mean error.
    pub fn bias(self) -> f64 {
        self.errors / self.trials
    }

    /// The root of the mean squared error.
    pub fn rmse(self) -> f64 {
        (self.squares / self.trials).sqrt()
    }

    /// The share of the intervals that held the true count.
    pub fn coverage(self) -> f64 {
        self.covered / self.trials
    }

    /// The mean width of the intervals.
    pub fn width(self) -> f64 {
        self.widths / self.trials
    }

    /// That width over the 3.92 × RMSE of a normal 95% interval, where the count is at least five times its error.
    pub fn excess_width(self) -> Option<f64> {
        (self.rmse() > 0.0 && self.truth as f64 >= 5.0 * self.rmse()).then(|| self.width() / (3.92 * self.rmse()))
    }
}
