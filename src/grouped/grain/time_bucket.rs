//! TimescaleDB's `time_bucket`, as steps. Each of its forms is known by its symbol in that library.

use pgrx::pg_sys::{DATEOID, Oid, TIMESTAMPOID, TIMESTAMPTZOID};
use sketch::bucket::Step;

use super::calendar::{interval, moment, named_zone, plus, shift};
use super::clock::Clock;
use super::operation::{Chain, Coarseness, Operation, Outcome, add, base_type, count_of, multiply, ordinary_values};
use super::units::{FIRST_MONDAY, count_of_months};
use crate::pg::catalog;
use crate::pg::datum::time::{DAY, Interval, ORDINARY_TIMES};
use crate::pg::tree::{Expr, Syntax};

pub fn operation<'q>(function: Oid, arguments: &[Expr<'q>]) -> Option<Operation<'q>> {
    let symbol = catalog::time_bucket_symbol(function)?;
    let &[width, operand, ref options @ ..] = arguments else { return None };
    let of_type = base_type(operand);
    let outcome = match (symbol.as_str(), options) {
        ("ts_int16_bucket" | "ts_int32_bucket" | "ts_int64_bucket", [] | [_]) => {
            let offset = options.first().map_or(Some(0), |offset| offset.integer())?;
            of_integers(of_type, width.integer()?, offset)?
        }
        ("ts_timestamp_bucket" | "ts_timestamptz_bucket" | "ts_date_bucket", [] | [_]) => {
            let unit = if of_type == DATEOID { DAY } else { 1 };
            let origin = options.first().map_or(Some(FIRST_MONDAY), |&origin| Some(moment(origin)? * unit))?;
            of_times(vec![vec![multiply(unit)]], interval(width)?, origin)?
        }
        ("ts_timestamp_offset_bucket" | "ts_timestamptz_offset_bucket" | "ts_date_offset_bucket", &[offset]) => {
            of_times(vec![plus(of_type, interval(offset)?.negated()?)], interval(width)?, FIRST_MONDAY)?
        }
        ("ts_timestamptz_timezone_bucket", &[zone, origin, offset]) => in_zone(interval(width)?, zone, origin, offset)?,
        _ => return None,
    };
    Some(Operation { operand, outcome })
}

fn of_integers(of_type: Oid, width: i64, offset: i64) -> Option<Outcome> {
    // It fails for some numbers in the first and last buckets of their type.
    let (all, margin) = (ordinary_values(of_type)?, width.checked_mul(2).filter(|&margin| margin > 0)?);
    let safe = Step::Within(all.start().checked_add(margin)?..=all.end().checked_sub(margin)?);
    let number = [vec![safe, add(-(offset % width))], count_of(width)].concat();
    Some(Outcome::FunctionOf(vec![number], Coarseness::PLAIN))
}

/// Each of `ways` leads to the `timestamp` that is put into a bucket.
fn of_times(ways: Vec<Chain>, width: Interval, origin: i64) -> Option<Outcome> {
    let ordinary = Vec::from_iter(ordinary_values(TIMESTAMPOID).map(Step::Within));
    let (number, units) = match width.fixed_length() {
        Some(length @ 1..) => ([vec![add(-origin)], count_of(length)].concat(), 1.0),
        // Months begin at midnight on their first day, whatever the origin.
        None if width.months > 0 => (count_of_months(), width.months.into()),
        _ => return None,
    };
    let chains = ways.into_iter().map(|way| [way, ordinary.clone(), number.clone()].concat());
    Some(Outcome::FunctionOf(chains.collect(), Coarseness::of(units)))
}

/// Some releases take the offset from the local time, and some from the instant, so a cell has to suit both. Next to a
/// change of the clocks, some give a bucket's first instants another result than its last.
fn in_zone(width: Interval, zone: Expr<'_>, origin: Expr<'_>, offset: Expr<'_>) -> Option<Outcome> {
    let is_null = |option: Expr<'_>| matches!(option.syntax(), Syntax::Constant(None));
    let zone = named_zone(zone)?;
    let to_local = shift(Clock::ToLocalAwayFromChanges(zone));
    let local_origin = if is_null(origin) {
        FIRST_MONDAY
    } else {
        let instant = moment(origin).filter(|instant| ORDINARY_TIMES.contains(instant))?;
        instant + zone.offset_at(instant)?.0
    };
    if is_null(offset) {
        return of_times(vec![to_local], width, local_origin);
    }
    let back = interval(offset)?.negated()?;
    let ways =
        vec![[to_local.clone(), plus(TIMESTAMPOID, back)].concat(), [plus(TIMESTAMPTZOID, back), to_local].concat()];
    of_times(ways, width, local_origin)
}
