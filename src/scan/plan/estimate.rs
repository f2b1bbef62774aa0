//! How many groups there will be.
//!
//! PostgreSQL takes an expression to have as many values as its columns. For the keys that rollups mostly have,
//! such as `date_trunc('day', at)`, that is off by orders of magnitude, and would rule the fused scan out.

use pgrx::pg_sys;

use super::query::Grouping;
use crate::pg::expr::{Expr, Syntax};

#[derive(Clone, Copy)]
pub struct GroupCount {
    pub count: f64,
    /// From 0 where a group's rows lie all over the table, to 1 where they lie together.
    pub clustering: f64,
}

/// In the microseconds that timestamps count.
const SECOND: f64 = 1e6;
const DAY: f64 = 86_400.0 * SECOND;

pub fn groups(grouping: &Grouping<'_>, keys: &[Expr<'_>], rows: f64) -> GroupCount {
    let (mut count, mut others) = (1.0, Vec::new());
    for &key in keys {
        match most_values(grouping, key) {
            Some(most) => count *= most.min(grouping.distinct(&[key], rows)),
            None => others.push(key),
        }
    }
    let clustering = match keys {
        &[key] => {
            let column = bucket(key).map_or(key, |(column, _)| column);
            grouping.statistics(column).correlation.powi(2)
        }
        _ => 0.0,
    };
    GroupCount { count: (count * grouping.distinct(&others, rows)).min(rows).max(1.0).round(), clustering }
}

/// A bound on the values of a remainder, or of a column cut into buckets.
fn most_values(grouping: &Grouping<'_>, key: Expr<'_>) -> Option<f64> {
    if let Some((function, arguments)) = key.built_in_call()
        && let ("int2mod" | "int4mod" | "int8mod" | "mod", &[_, divisor]) = (function.as_str(), arguments.as_slice())
    {
        return Some(divisor.integer()?.unsigned_abs() as f64);
    }
    let (column, width) = bucket(key)?;
    let (low, high) = grouping.statistics(column).range?;
    let number = |bits: u64| match column.value_type().oid {
        pg_sys::INT4OID => Some(f64::from(bits as i32)),
        pg_sys::INT8OID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Some(bits as i64 as f64),
        _ => None,
    };
    Some((number(high)? - number(low)?) / width + 2.0)
}

/// The column that a key cuts into buckets, and their width.
fn bucket(key: Expr<'_>) -> Option<(Expr<'_>, f64)> {
    let (function, arguments) = key.built_in_call()?;
    let (column, width) = match (function.as_str(), arguments.as_slice()) {
        ("date", &[column]) => (column, DAY),
        ("date_trunc", &[unit, column, ..]) => (column, unit_width(unit.constant()?.bytes())?),
        ("int4div" | "int8div" | "int84div", &[column, divisor]) => {
            (column, divisor.integer()?.unsigned_abs().max(1) as f64)
        }
        _ => return None,
    };
    matches!(column.syntax(), Syntax::Column(_)).then_some((column, width))
}

fn unit_width(unit: &[u8]) -> Option<f64> {
    let widths = [
        ("second", SECOND),
        ("minute", 60.0 * SECOND),
        ("hour", 3600.0 * SECOND),
        ("day", DAY),
        ("week", 7.0 * DAY),
        ("month", 30.0 * DAY),
        ("quarter", 91.0 * DAY),
        ("year", 365.0 * DAY),
    ];
    widths.into_iter().find_map(|(name, width)| unit.eq_ignore_ascii_case(name.as_bytes()).then_some(width))
}
