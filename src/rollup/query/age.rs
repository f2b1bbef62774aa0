//! The interval `history_after`: how old a group's earliest event must be for the group to be history.

use std::ops::RangeInclusive;

use pgrx::pg_sys;

use crate::error::{Result, SqlError};
use crate::pg::datum::output::OutputFunction;
use crate::pg::datum::time::{self, DAY, ORDINARY_TIMES};
use crate::pg::ffi::memory::scoped;
use crate::pg::ffi::string;
use crate::pg::server::role::Settings;
use crate::pg::{MemoryContext, Value, ValueType};
use crate::rollup::parts::Cutoff;

/// It is in ISO 8601, which is read alike under any `IntervalStyle`.
#[derive(Clone, PartialEq)]
pub struct HistoryAfter(pub String);

impl HistoryAfter {
    pub fn new(interval: Value<'_>) -> Result<Self> {
        let print = OutputFunction::of(ValueType { oid: pg_sys::INTERVALOID, collation: pg_sys::InvalidOid });
        let text = Settings::new([("IntervalStyle", "iso_8601")]).apply(|| print.with_text(interval, string::decode));
        // One whose fields differ in their signs may be negative at some times of the year.
        if text.contains('-') {
            return Err(SqlError::parameter("history_after must not be negative")
                .hint("Give the age at which a group stops following its table, such as '30 days'."));
        }
        // The first test keeps the subtraction from an overflow. A number of years comes first in the text.
        let years = text.strip_prefix('P').and_then(|rest| rest.split_once('Y')?.0.parse::<u32>().ok());
        if years > Some(1000) || !ORDINARY_TIMES.contains(&time::before(time::now(), interval)) {
            return Err(SqlError::parameter("history_after is too long")
                .hint("For a rollup whose groups always follow its table, leave it out."));
        }
        Ok(Self(text))
    }

    pub fn interval<'a>(&self, memory: MemoryContext<'a>) -> Value<'a> {
        Value::parse(memory, pg_sys::INTERVALOID, &self.0)
    }

    /// By the clock, and in the zone of these settings.
    ///
    /// A snapshot that was taken before sees no change that was made under a later cutoff. The start of a transaction
    /// would not promise that.
    pub fn cutoff(&self, settings: &Settings) -> Cutoff {
        scoped(|memory| settings.apply(|| Cutoff(time::before(time::now(), self.interval(memory)))))
    }
}

/// The `timestamptz` that a value of that type is, or all that a `date` or `timestamp` may be in some zone.
#[inline]
pub fn instants_of(time: Value<'_>) -> RangeInclusive<i64> {
    let in_any_zone = |local: i64| local.saturating_sub(DAY)..=local.saturating_add(DAY);
    match time.layout().type_oid() {
        pg_sys::TIMESTAMPTZOID => time.signed(0)..=time.signed(0),
        pg_sys::TIMESTAMPOID => in_any_zone(time.signed(0)),
        pg_sys::DATEOID => in_any_zone(time.signed(32).saturating_mul(DAY)),
        // It is of a domain.
        _ => i64::MIN..=i64::MAX,
    }
}
