//! The names that PostgreSQL's functions have for lengths of time.

use sketch::bucket::Step;

use super::operation::{Chain, Coarseness, add, count_of};
use crate::pg::datum::time::{DAY, HOUR, MINUTE, SECOND};

/// That of the year 2000.
pub const FIRST_MONDAY: i64 = 2 * DAY;

pub struct Unit {
    /// From the local time to a number that changes wherever the unit does.
    pub number: Chain,
    pub coarseness: Coarseness,
}

pub fn count_of_months() -> Chain {
    [count_of(DAY), vec![Step::Month]].concat()
}

impl Unit {
    /// One of `date_trunc`.
    pub fn named(name: &str) -> Option<Self> {
        let weeks = || [vec![add(-FIRST_MONDAY)], count_of(7 * DAY)].concat();
        let months = |count| [count_of_months(), count_of(count)].concat();
        let (number, units) = match name.strip_suffix('s').unwrap_or(name) {
            "second" => (count_of(SECOND), 1.0),
            "minute" => (count_of(MINUTE), 1.0),
            "hour" => (count_of(HOUR), 1.0),
            "day" => (count_of(DAY), 1.0),
            "week" => (weeks(), 1.0),
            "isoyear" => (weeks(), 52.0),
            "month" => (count_of_months(), 1.0),
            "quarter" => (months(3), 1.0),
            "year" => (months(12), 1.0),
            "decade" | "century" | "millennium" => (months(12), 10.0),
            _ => return None,
        };
        Some(Self { number, coarseness: Coarseness::of(units) })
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
            () if has(&["d", "i", "j", "w"]) => "day",
            () => "month",
        })
    }
}
