//! The names that PostgreSQL's functions have for lengths of time.

use crate::pg::datum::time::{DAY, HOUR, MINUTE, SECOND};

/// What is known of a result for estimates, beyond the steps that it is a function of.
#[derive(Clone, Copy)]
pub struct Coarseness {
    /// For about so many results of those steps, it stays the same: a week is seven days.
    pub units: f64,
    pub most_values: f64,
}

impl Coarseness {
    pub const PLAIN: Self = Self::of(1.0);

    pub const fn of(units: f64) -> Self {
        Self { units, most_values: f64::INFINITY }
    }
}

/// A unit is made of whole stretches of this length on the local clock.
#[derive(Clone, Copy)]
pub struct Unit {
    pub length: i64,
    pub coarseness: Coarseness,
}

pub const DAYS_IN_A_MONTH: f64 = 30.4;

impl Unit {
    /// One of `date_trunc`.
    pub fn named(name: &str) -> Option<Self> {
        let (length, units) = match name.strip_suffix('s').unwrap_or(name) {
            "second" => (SECOND, 1.0),
            "minute" => (MINUTE, 1.0),
            "hour" => (HOUR, 1.0),
            "day" => (DAY, 1.0),
            "week" => (DAY, 7.0),
            "month" => (DAY, DAYS_IN_A_MONTH),
            "quarter" => (DAY, 3.0 * DAYS_IN_A_MONTH),
            "year" | "isoyear" | "decade" | "century" | "millennium" => (DAY, 365.0),
            _ => return None,
        };
        Some(Self { length, coarseness: Coarseness::of(units) })
    }

    /// A field of `extract` that the date decides.
    pub fn of_field(name: &str) -> Option<Self> {
        let (name, most_values) = match name {
            "dow" | "isodow" => ("day", 7.0),
            "day" => (name, 31.0),
            "doy" => ("day", 366.0),
            "week" => (name, 53.0),
            "month" => (name, 12.0),
            "quarter" => (name, 4.0),
            "year" | "isoyear" | "decade" | "century" | "millennium" => (name, f64::INFINITY),
            _ => return None,
        };
        Self::named(name).map(|unit| Self { coarseness: Coarseness { most_values, ..unit.coarseness }, ..unit })
    }

    /// One that is no coarser than any field in a format of `to_char`. Letters that are no field may make it finer.
    pub fn finest_in(format: &str) -> Option<Self> {
        let has = |patterns: &[&str]| patterns.iter().any(|pattern| format.contains(pattern));
        // Every pattern for seconds and their fractions has one of these.
        if has(&["ss", "ms", "us", "ff"]) {
            return None;
        }
        Self::named(match () {
            () if has(&["mi"]) => "minute",
            () if has(&["hh", "am", "pm", "a.m", "p.m"]) => "hour",
            () if has(&["d", "j", "w"]) => "day",
            () => "month",
        })
    }
}
