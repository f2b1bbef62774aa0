//! How many groups there will be.
//!
//! PostgreSQL takes an expression to have as many values as its columns. For the keys that rollups mostly have,
//! such as `date_trunc('day', at)`, that is off by orders of magnitude, and would rule the fused scan out.

use pgrx::pg_sys;

use crate::grouped::Grain;
use crate::pg::plan::grouping::Grouping;
use crate::pg::tree::{Expr, Syntax};

#[derive(Clone, Copy)]
pub struct GroupCount {
    pub count: f64,
    /// How many of them have their rows mixed. In a table that is in time order, one day's are.
    pub at_once: f64,
}

/// `coarse` has the grains of those of the first keys that are columns of which only the cells count.
pub fn groups(grouping: &Grouping<'_>, keys: &[Expr<'_>], coarse: &[Option<Grain<'_>>], rows: f64) -> GroupCount {
    let (mut count, mut others, mut runs) = (1.0, Vec::new(), 1.0f64);
    for (position, &key) in keys.iter().enumerate() {
        let grain = Grain::of(key);
        let most = match coarse.get(position) {
            Some(Some(cells)) => stretches(grouping, key, cells.width),
            _ => most_values(grouping, key, grain.as_ref()),
        };
        let distinct = grouping.distinct(&[key], rows);
        match most {
            Some(most) => count *= most.min(distinct),
            None => others.push(key),
        }
        // A key whose order the rows follow cuts the table into runs.
        let column = grain.map_or(key, |grain| grain.column);
        let values = most.map_or(distinct, |most| most.min(distinct));
        runs = runs.max(values / (1.0 + (values - 1.0) * (1.0 - grouping.statistics(column).correlation.powi(2))));
    }
    let count = (count * combinations(grouping, &others, rows)).min(rows).max(1.0).round();
    GroupCount { count, at_once: count / runs }
}

/// The distinct combinations of some keys among so many rows.
///
/// PostgreSQL stops at a tenth of the rows, on the guess that the columns are related. That is still worth the node,
/// which would then lose if they are not. So an estimate that gets this far takes them to be independent.
fn combinations(grouping: &Grouping<'_>, keys: &[Expr<'_>], rows: f64) -> f64 {
    let estimate = grouping.distinct(keys, rows);
    if keys.len() < 2 || estimate < (rows / 10.0).floor() {
        return estimate;
    }
    let possible: f64 = keys.iter().map(|&key| grouping.distinct(&[key], rows)).product();
    // So many are hit if each row falls on one of them at random.
    estimate.max(possible * -(-rows / possible).exp_m1())
}

/// A bound on the values of a remainder, a choice among constants, or a column that is cut into buckets.
fn most_values(grouping: &Grouping<'_>, key: Expr<'_>, grain: Option<&Grain<'_>>) -> Option<f64> {
    if let Some((function, arguments)) = key.built_in_call()
        && let ("int2mod" | "int4mod" | "int8mod" | "mod", &[_, divisor]) = (function.as_str(), arguments.as_slice())
    {
        return Some(divisor.integer()?.unsigned_abs().max(1) as f64);
    }
    if let Syntax::Case { arms, otherwise, .. } = key.syntax()
        && arms.iter().map(|&(_, result)| result).chain([otherwise]).all(|result| result.variables().is_empty())
    {
        return Some(arms.len() as f64 + 1.0);
    }
    let &Grain { column, period, most_values: most, .. } = grain?;
    Some(stretches(grouping, column, period).map_or(most, |count| count.min(most))).filter(|most| most.is_finite())
}

/// How many stretches of this length a column's values reach into.
fn stretches(grouping: &Grouping<'_>, column: Expr<'_>, length: f64) -> Option<f64> {
    let number = |bits: u64| match column.value_type().base().oid {
        pg_sys::INT2OID => Some(f64::from(bits as i16)),
        pg_sys::INT4OID | pg_sys::DATEOID => Some(f64::from(bits as i32)),
        pg_sys::INT8OID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => Some(bits as i64 as f64),
        _ => None,
    };
    let bounds: Vec<f64> = grouping.statistics(column).bounds.into_iter().map(number).collect::<Option<_>>()?;
    // The outermost bounds may be strays, such as infinity. Those next to them are taken to leave out a usual step.
    let span = match bounds[..] {
        [] => None,
        [_, low, .., high, _] if bounds.len() > 10 => {
            Some((high - low) * (bounds.len() - 1) as f64 / (bounds.len() - 3) as f64)
        }
        [first, ..] => bounds.last().map(|last| last - first),
    };
    span.map(|span| span / length + 2.0)
}
