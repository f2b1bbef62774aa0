//! How coarsely an expression reads a column of times.
//!
//! `at::date` is the same from one local midnight to the next, and so is anything that is computed from it alone.
//! Such a stretch of time is a *cell*. A cell also ends wherever the zone's rules change, so no clock change lies
//! inside one.

use std::ops::RangeInclusive;

use pgrx::pg_sys;

use crate::pg::datum::time::{DAY, HOUR, MINUTE, ORDINARY_TIMES, SECOND, Zone};
use crate::pg::tree::{Expr, Syntax};

/// The clock that cells follow.
#[derive(Clone, Copy, PartialEq)]
enum Clock {
    /// The column's own numbers.
    Plain,
    Session,
    Named(Zone),
}

#[derive(Clone, Copy)]
pub struct Grain<'q> {
    pub column: Expr<'q>,
    /// The length of a cell, in the column's unit: a microsecond, or a day for a `date`.
    pub width: i64,
    /// The start of one cell, for `date_bin`.
    origin: Option<i64>,
    clock: Clock,
    /// How long the value stays the same, which may be many cells. It serves estimates only.
    pub period: f64,
    /// How many values there can be, as there are 24 hours. It serves estimates only.
    pub most_values: f64,
}

impl<'q> Grain<'q> {
    /// `None` unless the expression reads just one column, of times, and only through calls that cut it coarsely.
    /// Whatever else it does, it must be [pure](Expr::is_pure) to be the same throughout a cell.
    pub fn of(expr: Expr<'q>) -> Option<Self> {
        let variables = expr.variables();
        let &column = variables.first()?;
        let Syntax::Column(number) = column.syntax() else { return None };
        if !variables.iter().all(|other| matches!(other.syntax(), Syntax::Column(same) if same == number)) {
            return None;
        }
        // Each cut reads the column once, so they must be as many as its appearances.
        let cuts: Vec<_> = expr
            .nodes()
            .into_iter()
            .filter(|part| part.tag() != pg_sys::NodeTag::T_RelabelType)
            .filter_map(cut)
            .collect();
        let is_covered = cuts.len() == variables.len();
        let mut cuts = cuts.into_iter().filter(|_| is_covered);
        let grain = cuts.next().and_then(|first| cuts.try_fold(first, Self::with));
        if column.value_type().base().oid != pg_sys::DATEOID {
            return grain;
        }
        let (period, most_values) =
            grain.map_or((1.0, f64::INFINITY), |grain| (grain.period / DAY as f64, grain.most_values));
        Some(Self { column, width: 1, origin: None, clock: Clock::Plain, period: period.max(1.0), most_values })
    }

    /// Cells that lie within those of both.
    fn with(self, other: Self) -> Option<Self> {
        let (width, wider) = (self.width.min(other.width), self.width.max(other.width));
        let (period, most_values) = (self.period.min(other.period), self.most_values * other.most_values);
        ((self.clock, self.origin) == (other.clock, other.origin) && wider % width == 0).then_some(Self {
            width,
            period,
            most_values,
            ..self
        })
    }

    /// The cell of a time. One that is out of the ordinary, such as infinity, has a cell to itself.
    pub fn cell(&self, time: i64) -> RangeInclusive<i64> {
        self.ordinary_cell(time).unwrap_or(time..=time)
    }

    fn ordinary_cell(&self, time: i64) -> Option<RangeInclusive<i64>> {
        if !ORDINARY_TIMES.contains(&time) {
            return None;
        }
        let zone = match self.clock {
            Clock::Plain => None,
            Clock::Session => Some(Zone::of_session()),
            Clock::Named(zone) => Some(zone),
        };
        let (offset, change) = zone.map_or(Some((0, i64::MAX)), |zone| zone.offset_at(time))?;
        if matches!(self.clock, Clock::Named(zone) if !zone.is_meant_by_its_name(time, offset)) {
            return None;
        }
        let mut start = time - (time + offset - self.origin.unwrap_or(0)).rem_euclid(self.width);
        let end = change.min(start + self.width);
        if let Some(zone) = zone {
            while let (_, change) = zone.offset_at(start)?
                && change <= time
            {
                start = change;
            }
        }
        // Before its origin, some releases of `date_bin` put the first instant of a bin into the bin before.
        if self.origin.is_some_and(|origin| time + offset < origin) {
            start = Some(start + 1).filter(|&second_instant| second_instant <= time)?;
        }
        Some(start..=end - 1)
    }
}

/// The grain of a call that cuts a time coarsely.
fn cut(call: Expr<'_>) -> Option<Grain<'_>> {
    let (function, arguments) = call.built_in_call()?;
    let on = |time, (width, period, most_values): Unit| {
        let (column, clock) = read(time)?;
        Some(Grain { column, width, origin: None, clock, period, most_values })
    };
    match (function.as_str(), arguments.as_slice()) {
        ("date", &[time]) => on(time, unit("day")?),
        ("date_trunc", &[name, time]) => on(time, unit(&text(name)?)?),
        ("date_trunc", &[name, time, zone]) if matches!(time.syntax(), Syntax::Column(_)) => {
            Some(Grain { clock: named_clock(zone)?, ..on(time, unit(&text(name)?)?)? })
        }
        ("extract" | "date_part", &[name, time]) => on(time, field(&text(name)?)?),
        ("to_char", &[time, format]) => on(time, finest_in_format(&text(format)?)?),
        ("date_bin", &[stride, time, origin]) => {
            let stride = stride.constant()?.fixed::<16>();
            let (microseconds, rest) = stride.split_first_chunk()?;
            let (days, months) = rest.split_first_chunk()?;
            let width = i64::from(i32::from_ne_bytes(*days))
                .checked_mul(DAY)?
                .checked_add(i64::from_ne_bytes(*microseconds))?;
            let origin = Some(origin.constant()?.word() as i64).filter(|origin| ORDINARY_TIMES.contains(origin))?;
            let mut grain = on(time, (width, width as f64, f64::INFINITY))?;
            // It bins a `timestamptz` in no zone.
            if let Syntax::Column(_) = time.syntax() {
                grain.clock = Clock::Plain;
            }
            (months == [0; 4] && (1..ORDINARY_TIMES.end).contains(&width))
                .then_some(Grain { origin: Some(origin), ..grain })
        }
        _ => None,
    }
}

/// The column that a time comes from, and the clock that it is read by.
fn read(time: Expr<'_>) -> Option<(Expr<'_>, Clock)> {
    let column_type = |expr: Expr<'_>| matches!(expr.syntax(), Syntax::Column(_)).then(|| expr.value_type().base().oid);
    match column_type(time) {
        Some(pg_sys::TIMESTAMPTZOID) => return Some((time, Clock::Session)),
        Some(pg_sys::TIMESTAMPOID | pg_sys::DATEOID) => return Some((time, Clock::Plain)),
        _ => {}
    }
    let (function, arguments) = time.built_in_call()?;
    let &column = arguments.last()?;
    let clock = match (function.as_str(), arguments.as_slice(), column_type(column)?) {
        ("timezone", &[zone, _], pg_sys::TIMESTAMPTZOID) => named_clock(zone)?,
        ("timestamp", &[_], pg_sys::TIMESTAMPTZOID) => Clock::Session,
        ("timestamp" | "timestamptz", &[_], pg_sys::DATEOID) => Clock::Plain,
        _ => return None,
    };
    Some((column, clock))
}

fn named_clock(zone: Expr<'_>) -> Option<Clock> {
    Zone::named(text(zone)?.as_bytes()).map(Clock::Named)
}

/// A constant of the type `text`, in lower case.
fn text(expr: Expr<'_>) -> Option<String> {
    let value = expr.constant().filter(|_| expr.value_type().oid == pg_sys::TEXTOID)?;
    Some(value.with_bytes(|bytes| String::from_utf8_lossy(bytes).to_ascii_lowercase()))
}

/// A [`Grain`]'s width, period and most values.
type Unit = (i64, f64, f64);

/// A unit of `date_trunc`.
fn unit(name: &str) -> Option<Unit> {
    let (width, widths) = match name.strip_suffix('s').unwrap_or(name) {
        "second" => (SECOND, 1.0),
        "minute" => (MINUTE, 1.0),
        "hour" => (HOUR, 1.0),
        "day" => (DAY, 1.0),
        "week" => (DAY, 7.0),
        "month" => (DAY, 30.0),
        "quarter" => (DAY, 91.0),
        "year" | "isoyear" | "decade" | "century" | "millennium" => (DAY, 365.0),
        _ => return None,
    };
    Some((width, width as f64 * widths, f64::INFINITY))
}

/// A field of `extract`. Seconds have fractions, and are none of these.
fn field(name: &str) -> Option<Unit> {
    let (name, most_values) = match name {
        "minute" => (name, 60.0),
        "hour" => (name, 24.0),
        "dow" | "isodow" => ("day", 7.0),
        "day" => (name, 31.0),
        "doy" => ("day", 366.0),
        "week" => (name, 53.0),
        "month" => (name, 12.0),
        "quarter" => (name, 4.0),
        "year" | "isoyear" | "decade" | "century" | "millennium" => (name, f64::INFINITY),
        _ => return None,
    };
    unit(name).map(|(width, period, _)| (width, period, most_values))
}

/// A unit that is no coarser than any field in a format of `to_char`. Letters that are no field may make it finer.
fn finest_in_format(format: &str) -> Option<Unit> {
    let has = |patterns: &[&str]| patterns.iter().any(|pattern| format.contains(pattern));
    // Every pattern for seconds and their fractions has one of these.
    if has(&["ss", "ms", "us", "ff"]) {
        return None;
    }
    unit(match () {
        () if has(&["mi"]) => "minute",
        () if has(&["hh", "am", "pm", "a.m", "p.m"]) => "hour",
        () if has(&["d", "j", "w"]) => "day",
        () => "month",
    })
}
