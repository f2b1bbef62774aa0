//! PostgreSQL's functions of times, as steps.

use pgrx::pg_sys::{DATEOID, FLOAT8OID, INTERVALOID, Oid, TEXTOID, TIMESTAMPOID, TIMESTAMPTZOID};
use sketch::bucket::{Ratio, Rounding, Step};

use super::clock::{Clock, ZoneName};
use super::operation::{Chain, INEXACT, Operation, Outcome, add, base_type, count_of, multiply, ordinary_values};
use super::units::Unit;
use crate::pg::datum::time::{DAY, EPOCH_SECONDS, HOUR, Interval, MINUTE, SECOND, Zone};
use crate::pg::tree::Expr;

pub fn operation<'q>(function: &str, arguments: &[Expr<'q>]) -> Option<Operation<'q>> {
    let in_session = |time| to_local(time, ZoneName::Session);
    let giving = |operand, parts: &[Chain]| Some(Operation::giving(operand, parts.concat()));
    match (function, arguments) {
        ("date", &[time]) => giving(time, &[in_session(time)?, count_of(DAY)]),
        ("timestamp", &[time]) => giving(time, &[in_session(time)?]),
        ("timestamptz", &[time]) => giving(time, &[in_session(time)?, shift(Clock::FromLocal(ZoneName::Session))]),
        ("timezone", &[zone, time]) => giving(time, &[at_time_zone(time, zone)?]),
        ("to_timestamp", &[seconds]) if base_type(seconds) == FLOAT8OID => {
            giving(seconds, &[vec![add(-EPOCH_SECONDS), INEXACT], in_microseconds(SECOND)])
        }
        ("date_trunc", &[name, time]) => Some(cut(time, in_session(time)?, Unit::named(&text(name)?)?)),
        ("date_trunc", &[name, time, zone]) => {
            Some(cut(time, to_local(time, named_zone(zone)?)?, Unit::named(&text(name)?)?))
        }
        ("to_char", &[time, format]) => Some(cut(time, in_session(time)?, Unit::finest_in(&text(format)?)?)),
        ("extract" | "date_part", &[name, time]) => extract(&text(name)?, time),
        // It bins a `timestamptz` in no zone. Before its origin, some releases put a bin's first instant into the bin before.
        ("date_bin", &[stride, time, origin]) => {
            let (stride, origin) = (interval(stride)?.fixed_length()?, moment(origin)?);
            let number =
                vec![add(-origin), Step::Divide(Ratio::whole(stride)), Step::ToInteger(Rounding::DownOrFurther)];
            giving(time, &[number, vec![multiply(stride), add(origin)]]).filter(|_| stride > 0)
        }
        ("date_pli", &[date, days]) => giving(date, &[vec![add(days.integer()?)]]),
        ("date_mii", &[date, days]) => giving(date, &[vec![add(-days.integer()?)]]),
        ("date_mi" | "timestamp_mi" | "timestamptz_mi", &[time, since]) => giving(time, &[vec![add(-moment(since)?)]]),
        ("timestamp_pl_interval" | "timestamptz_pl_interval", &[start, length]) if is_a_multiple(length) => {
            giving(length, &[vec![add(moment(start)?)]])
        }
        ("date_pl_interval" | "timestamp_pl_interval" | "timestamptz_pl_interval", &[time, term]) => {
            giving(time, &[plus(base_type(time), interval(term)?)])
        }
        ("date_mi_interval" | "timestamp_mi_interval" | "timestamptz_mi_interval", &[time, term]) => {
            giving(time, &[plus(base_type(time), interval(term)?.negated()?)])
        }
        ("interval_mul", &[unit, count]) | ("mul_d_interval", &[count, unit]) => {
            giving(count, &[in_microseconds(interval(unit)?.only_microseconds().filter(|&unit| unit > 0)?)])
        }
        _ => None,
    }
}

/// What is computed from the local time, cut down to a unit, and from the zone's rules of that moment.
fn cut(time: Expr<'_>, to_local: Chain, unit: Unit) -> Operation<'_> {
    let count = [to_local, unit.number].concat();
    Operation { operand: time, outcome: Outcome::FunctionOf(vec![count], unit.coarseness) }
}

fn extract<'q>(field: &str, time: Expr<'q>) -> Option<Operation<'q>> {
    let in_seconds = [Step::Divide(Ratio::whole(SECOND)), INEXACT];
    let remainder = |modulus: i64| vec![Step::Remainder(Ratio::whole(modulus))];
    let since_1970 = vec![add(EPOCH_SECONDS * SECOND)];
    let local = || to_local(time, ZoneName::Session);
    let steps = match (field, base_type(time)) {
        ("epoch", INTERVALOID) => in_seconds.into(),
        ("epoch", TIMESTAMPTZOID) => [since_1970, in_seconds.into()].concat(),
        ("epoch", _) => [local()?, since_1970, in_seconds.into()].concat(),
        ("hour", _) => [local()?, count_of(HOUR), remainder(24)].concat(),
        ("minute", _) => [local()?, count_of(MINUTE), remainder(60)].concat(),
        ("second", _) => [local()?, remainder(MINUTE), in_seconds.into()].concat(),
        _ => return Some(cut(time, local()?, Unit::of_field(field)?)),
    };
    Some(Operation::giving(time, steps))
}

/// To the `timestamp` that a time of any type stands for in the zone.
fn to_local(time: Expr<'_>, zone: ZoneName) -> Option<Chain> {
    match base_type(time) {
        TIMESTAMPTZOID => Some(shift(Clock::ToLocal(zone))),
        TIMESTAMPOID => Some(Vec::new()),
        DATEOID => Some(vec![multiply(DAY)]),
        _ => None,
    }
}

fn at_time_zone(time: Expr<'_>, zone: Expr<'_>) -> Option<Chain> {
    match (base_type(time), base_type(zone)) {
        (TIMESTAMPTZOID, TEXTOID) => Some(shift(Clock::ToLocal(named_zone(zone)?))),
        (TIMESTAMPOID, TEXTOID) => Some(shift(Clock::FromLocal(named_zone(zone)?))),
        (TIMESTAMPTZOID, INTERVALOID) => Some(vec![add(whole_seconds(zone)?)]),
        (TIMESTAMPOID, INTERVALOID) => Some(vec![add(-whole_seconds(zone)?)]),
        _ => None,
    }
}

/// The microseconds of a zone that is given as an `interval`.
fn whole_seconds(zone: Expr<'_>) -> Option<i64> {
    interval(zone)?.only_microseconds().filter(|offset| offset % SECOND == 0 && (-DAY..=DAY).contains(offset))
}

/// PostgreSQL adds the months, then the days, and then the rest. For a `timestamptz`, it adds each of the first two to
/// the session's local time.
pub fn plus(of_type: Oid, term: Interval) -> Chain {
    let days = Step::Add(Ratio::whole(i128::from(term.days) * i128::from(DAY)));
    let on_calendar = [(term.months, shift(Clock::AddMonths(term.months))), (term.days, vec![days])];
    let mut steps = Vec::from_iter((of_type == DATEOID).then(|| multiply(DAY)));
    for (_, addition) in on_calendar.into_iter().filter(|&(amount, _)| amount != 0) {
        if of_type == TIMESTAMPTZOID {
            let (there, back) = (Clock::ToLocal(ZoneName::Session), Clock::FromLocal(ZoneName::Session));
            steps.extend([shift(there), addition, shift(back)].concat());
        } else {
            steps.extend(addition.into_iter().chain(ordinary_values(TIMESTAMPOID).map(Step::Within)));
        }
    }
    steps.push(add(term.microseconds));
    steps
}

/// A clock is asked only of ordinary times.
pub fn shift(clock: Clock) -> Chain {
    ordinary_values(TIMESTAMPOID).map(Step::Within).into_iter().chain([Step::Shift(clock)]).collect()
}

/// From a float that counts units of this length.
fn in_microseconds(unit: i64) -> Chain {
    vec![multiply(unit), INEXACT, Step::ToInteger(Rounding::Nearest)]
}

/// Whether it is an `interval` times a number. If that is a step, it has no days, which a clock change would stretch.
fn is_a_multiple(length: Expr<'_>) -> bool {
    length.built_in_call().is_some_and(|(function, _)| ["interval_mul", "mul_d_interval"].contains(&function.as_str()))
}

pub fn named_zone(zone: Expr<'_>) -> Option<ZoneName> {
    Zone::named(text(zone)?.as_bytes()).map(ZoneName::Named)
}

/// A constant of the type `text`, in lower case.
fn text(expr: Expr<'_>) -> Option<String> {
    let value = expr.constant().filter(|_| base_type(expr) == TEXTOID)?;
    Some(value.with_bytes(|bytes| String::from_utf8_lossy(bytes).to_ascii_lowercase()))
}

pub fn interval(expr: Expr<'_>) -> Option<Interval> {
    expr.constant().filter(|_| base_type(expr) == INTERVALOID).map(Interval::of)
}

/// A constant `date` in days, or a time in microseconds. It lies within 100,000 years of ours.
pub fn moment(expr: Expr<'_>) -> Option<i64> {
    const MOST_DAYS: i64 = 36_500_000;
    let (number, most) = match base_type(expr) {
        DATEOID => (i64::from(expr.constant()?.word() as i32), MOST_DAYS),
        TIMESTAMPOID | TIMESTAMPTZOID => (expr.constant()?.word() as i64, MOST_DAYS * DAY),
        _ => return None,
    };
    (-most..=most).contains(&number).then_some(number)
}
