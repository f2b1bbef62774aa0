//! Time zones and intervals, for timestamps that count microseconds from the year 2000.

use std::ffi::{CStr, CString};
use std::ops::Range;

use pgrx::pg_sys::{self, Datum};

use super::value::Value;
use crate::pg::ffi::guard::pg;

pub const SECOND: i64 = 1_000_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;

/// About the years 1800 to 2200. No arithmetic on such times overflows.
pub const ORDINARY_TIMES: Range<i64> = -73_000 * DAY..73_000 * DAY;

/// From 1970 to 2000.
pub const EPOCH_SECONDS: i64 = 946_684_800;

#[derive(Clone, Copy)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub microseconds: i64,
}

impl Interval {
    pub fn of(value: Value<'_>) -> Self {
        let bytes = value.fixed::<16>();
        let field = |at: usize| i32::from_ne_bytes(std::array::from_fn(|byte| bytes[at + byte]));
        Self {
            microseconds: i64::from_ne_bytes(std::array::from_fn(|byte| bytes[byte])),
            days: field(8),
            months: field(12),
        }
    }

    pub fn negated(self) -> Option<Self> {
        let (months, days) = (self.months.checked_neg()?, self.days.checked_neg()?);
        Some(Self { months, days, microseconds: self.microseconds.checked_neg()? })
    }

    /// Its microseconds with a day as 24 hours, if it has no months.
    pub fn fixed_length(self) -> Option<i64> {
        i64::from(self.days).checked_mul(DAY)?.checked_add(self.microseconds).filter(|_| self.months == 0)
    }

    /// `None` if it has months or days.
    pub fn only_microseconds(self) -> Option<i64> {
        (self.months == 0 && self.days == 0).then_some(self.microseconds)
    }
}

/// `timestamp + interval` for so many months, within a century of one of the [`ORDINARY_TIMES`].
pub fn months_later(timestamp: i64, months: i32) -> Option<i64> {
    const TIMESTAMP_PL_INTERVAL: pg_sys::Oid = pg_sys::Oid::from_u32(2032);
    let term = pg_sys::Interval { time: 0, day: 0, month: months };
    let is_safe = ORDINARY_TIMES.contains(&timestamp) && (-1200..=1200).contains(&months);
    // SAFETY: the function takes a `timestamp` and an `interval`.
    is_safe.then(|| unsafe {
        let term = Datum::from(&raw const term);
        pg!(OidFunctionCall2Coll(TIMESTAMP_PL_INTERVAL, pg_sys::InvalidOid, timestamp.into(), term)).value() as i64
    })
}

/// PostgreSQL keeps each zone that it has loaded until the process ends.
#[derive(Clone, Copy, PartialEq)]
pub struct Zone(*const pg_sys::pg_tz);

impl Zone {
    pub fn of_session() -> Self {
        // SAFETY: a backend has one thread.
        Self(unsafe { pg_sys::session_timezone })
    }

    /// The zone that has a name such as `Europe/Paris`, `UTC+2` or `-03:00`. `None` for a name that is likely an
    /// abbreviation, and for a zone with leap seconds.
    pub fn named(name: &[u8]) -> Option<Self> {
        let is_from_utc = name.split_at_checked(3).is_some_and(|(start, offset)| {
            [b"UTC", b"GMT"].iter().any(|utc| start.eq_ignore_ascii_case(*utc))
                && matches!(offset, [] | [b'+' | b'-', ..])
        });
        let is_zone = name.len() < 64 && (name.contains(&b'/') || name.contains(&b':') || is_from_utc);
        is_zone.then(|| Self::load(name)).flatten()
    }

    /// The zone that `SET TimeZone` would take this name for.
    pub fn load(name: &[u8]) -> Option<Self> {
        let name = CString::new(name).ok()?;
        // SAFETY: the name is terminated, and the result is null or a zone.
        unsafe {
            let zone = pg!(pg_tzset(name.as_ptr()));
            (!zone.is_null() && pg!(pg_tz_acceptable(zone))).then_some(Self(zone))
        }
    }

    /// Whether `AT TIME ZONE` with this zone's name adds `offset` to one of the [`ORDINARY_TIMES`]. It looks for an
    /// abbreviation first, and those depend on the session.
    pub fn is_meant_by_its_name(self, time: i64, offset: i64) -> bool {
        const AT_TIME_ZONE: pg_sys::Oid = pg_sys::Oid::from_u32(1159);
        // SAFETY: the function takes a `text` and a `timestamptz`.
        let local = unsafe {
            let name = pg!(cstring_to_text(pg!(pg_get_timezone_name(self.0.cast_mut()))));
            pg!(OidFunctionCall2Coll(AT_TIME_ZONE, pg_sys::InvalidOid, name.into(), time.into()))
        };
        local.value() as i64 == time + offset
    }

    /// Lends the name and the [`Self::offsets`] of each zone that this server has a file for, in no order.
    pub fn offsets_of_each(times: Range<i64>, mut visit: impl FnMut(&CStr, &[(i64, i64)])) {
        // SAFETY: each zone lasts until the next is asked for.
        unsafe {
            let files = pg!(pg_tzenumerate_start());
            while let Some(zone) = pg!(pg_tzenumerate_next(files)).as_ref() {
                let name = CStr::from_ptr(pg!(pg_get_timezone_name(std::ptr::from_ref(zone).cast_mut())));
                visit(name, &Self(zone).offsets(times.clone()));
            }
            pg!(pg_tzenumerate_end(files));
        }
    }

    /// The offset from UTC that it has at the start of these times, and each that it changes to, with when it does.
    pub fn offsets(self, times: Range<i64>) -> Vec<(i64, i64)> {
        let mut offsets = Vec::new();
        let mut time = times.start;
        while time < times.end
            && let Some((offset, next_change)) = self.offset_at(time)
        {
            offsets.push((time, offset));
            time = next_change;
        }
        offsets.dedup_by_key(|&mut (_, offset)| offset);
        offsets
    }

    /// The zone's offset from UTC at one of the [`ORDINARY_TIMES`], and when its rules next change.
    pub fn offset_at(self, time: i64) -> Option<(i64, i64)> {
        let seconds = time.div_euclid(SECOND) + EPOCH_SECONDS;
        let (mut offset, mut change) = (0, 0);
        // SAFETY: it is a zone, and the result of the second call is null or a static structure.
        let (found, local) = unsafe {
            let found = pg!(pg_next_dst_boundary(&seconds, &mut offset, &mut 0, &mut change, &mut 0, &mut 0, self.0));
            (found, pg!(pg_localtime(&seconds, self.0)).as_ref()?.tm_gmtoff)
        };
        let change = if found == 0 { i64::MAX } else { (change - EPOCH_SECONDS).saturating_mul(SECOND) };
        (found >= 0 && offset == local && change > time).then_some((offset * SECOND, change))
    }
}

/// The `timestamptz` that the session's zone makes of a `timestamp`, if that is one of the [`ORDINARY_TIMES`].
pub fn in_session_zone(timestamp: i64) -> Option<i64> {
    const TIMESTAMP_TO_TIMESTAMPTZ: pg_sys::Oid = pg_sys::Oid::from_u32(2028);
    // SAFETY: the function takes a `timestamp`.
    let convert =
        || unsafe { pg!(OidFunctionCall1Coll(TIMESTAMP_TO_TIMESTAMPTZ, pg_sys::InvalidOid, Datum::from(timestamp))) };
    ORDINARY_TIMES.contains(&timestamp).then(|| convert().value() as i64)
}

/// `clock_timestamp()`.
pub fn now() -> i64 {
    // SAFETY: it reads the clock.
    unsafe { pg!(GetCurrentTimestamp()) }
}

/// `timestamptz - interval`, by the session's calendar.
pub fn before(time: i64, interval: Value<'_>) -> i64 {
    const TIMESTAMPTZ_MI_INTERVAL: pg_sys::Oid = pg_sys::Oid::from_u32(1190);
    assert!(interval.layout().oid == pg_sys::INTERVALOID, "it is no interval");
    // SAFETY: the function takes a `timestamptz` and an `interval`.
    unsafe { pg!(OidFunctionCall2Coll(TIMESTAMPTZ_MI_INTERVAL, pg_sys::InvalidOid, time.into(), interval.datum())) }
        .value() as i64
}
