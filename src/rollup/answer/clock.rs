//! How a query reads the column that the parts have their span of, which is mostly a time.
//!
//! It may compare that with fixed values, and it may cut it into buckets. Between the *edges* where any of those changes, the
//! query cannot tell two rows apart. So a part whose span has no edge in it counts as if all its rows had its earliest time.

use std::ops::RangeInclusive;

use pgrx::pg_sys;

use crate::grouped::{Grain, ordinary_values};
use crate::pg::datum::Layout;
use crate::pg::server::comparison::{self, Comparison, Side};
use crate::pg::server::cursor::Test;
use crate::pg::tree::{Expr, Syntax};
use crate::pg::{MemoryContext, Value};

const DAY: i64 = 86_400_000_000;

pub struct Clock<'a> {
    pub column: Expr<'a>,
    pub grain: Option<Grain<'a>>,
    /// Whether the query reads the column at all. A comparison may have no edge among the ordinary values.
    pub is_read: bool,
    /// The first value after each change of a comparison's result, in order.
    pub edges: Vec<i64>,
    /// The comparisons with a parameter, which is known only when the query runs.
    pub unknown_edges: usize,
    /// No row outside of this meets the query's conditions.
    pub range: RangeInclusive<i64>,
    /// The values that are not out of the ordinary, as infinity is.
    pub ordinary: RangeInclusive<i64>,
}

/// A value of the column as a number.
#[inline]
pub fn number(value: Value<'_>) -> i64 {
    value.signed(64 - 8 * value.layout().fixed_len().expect("it is a number") as u32)
}

impl<'a> Clock<'a> {
    /// That of a query which does not read the column.
    pub fn new(column: Expr<'a>) -> Self {
        let ordinary = ordinary_values(column.value_type().oid).expect("a span has such a type");
        Self {
            column,
            grain: None,
            is_read: false,
            edges: Vec::new(),
            unknown_edges: 0,
            range: i64::MIN..=i64::MAX,
            ordinary,
        }
    }

    /// That of the expressions that read the column, some of which are conditions. `None` if they can tell any two values apart.
    pub fn of(
        memory: MemoryContext<'a>,
        column: Expr<'a>,
        exprs: &[Expr<'a>],
        conditions: &[Expr<'a>],
    ) -> Option<Self> {
        let mut clock = Self { is_read: !exprs.is_empty(), ..Self::new(column) };
        let mut rest = Vec::new();
        for &expr in exprs {
            rest.push(expr.replace(memory, |node| {
                clock.take_comparison(memory, node, conditions.contains(&node))?;
                Some(node.as_parameter(memory, 1))
            }));
        }
        if rest.iter().any(|expr| expr.variables().contains(&column)) {
            clock.grain = Some(Grain::within(&rest, column)?);
        }
        clock.edges.sort_unstable();
        clock.edges.dedup();
        Some(clock)
    }

    /// Notes where the node changes, if it compares the column with a fixed value.
    fn take_comparison(&mut self, memory: MemoryContext<'a>, node: Expr<'a>, is_condition: bool) -> Option<()> {
        let as_column = |expr: Expr<'a>| (expr == self.column || self.is_widened(expr)).then(|| (0, expr.value_type()));
        let (operator, operand, side) = match Comparison::of(node, as_column)? {
            Comparison { test: Test::IsNull | Test::IsNotNull, .. } => return Some(()),
            Comparison {
                test: Test::Compared(operator),
                operand: Some(operand),
                side: side @ (Side::Below | Side::Above),
                ..
            } => (operator, operand, side),
            _ => return None,
        };
        let Some(operand) = operand.is_fixed().then_some(operand)?.evaluated(memory) else {
            self.unknown_edges += 1;
            return Some(());
        };
        let Some(bound) = operand.constant() else { return Some(()) };
        let widened = node.children().into_iter().find(|&side| self.is_widened(side));
        let is_after = |time: i64| {
            let time = Value::number(time, self.layout());
            let compared = widened.map_or(time, |cast| self.value_of(memory, cast, time));
            comparison::holds(operator, compared, bound) == (side == Side::Above)
        };
        let Some(edge) = first_that(self.ordinary.clone(), is_after) else { return Some(()) };
        let is_converted =
            (self.column.value_type().oid, operand.value_type().oid) == (pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID);
        if is_converted && self.is_near_a_change_of_clocks(memory, edge) {
            return None;
        }
        self.edges.push(edge);
        let (first, last) = self.range.clone().into_inner();
        match side {
            Side::Above if is_condition => self.range = first.max(edge)..=last,
            Side::Below if is_condition => self.range = first..=last.min(edge - 1),
            _ => {}
        }
        Some(())
    }

    /// Whether it is a column of whole numbers as a `numeric` or a float, as beside `extract(epoch …)`. That keeps their order.
    fn is_widened(&self, expr: Expr<'a>) -> bool {
        expr.built_in_call().is_some_and(|(name, arguments)| {
            ["numeric", "float8"].contains(&name.as_str()) && arguments == [self.column]
        })
    }

    fn value_of(&self, memory: MemoryContext<'a>, cast: Expr<'a>, time: Value<'_>) -> Value<'a> {
        let of_time = cast.replace(memory, |node| (node == self.column).then(|| node.as_constant(memory, Some(time))));
        of_time.evaluated(memory).and_then(Expr::constant).expect("the cast gives a number")
    }

    /// A local time that the clocks skip is taken for one that comes later. So the order of two may change with their type.
    fn is_near_a_change_of_clocks(&self, memory: MemoryContext<'a>, local: i64) -> bool {
        let instant = |local: i64| {
            let local = Expr::literal(memory, Value::number(local, self.layout()));
            Some(number(local.coerced(memory, pg_sys::TIMESTAMPTZOID)?.evaluated(memory)?.constant()?))
        };
        instant(local + DAY).zip(instant(local - DAY)).is_none_or(|(later, earlier)| later - earlier != 2 * DAY)
    }

    pub fn layout(&self) -> Layout {
        self.column.column_type().layout()
    }

    /// The values that the query cannot tell from this one.
    pub fn cell(&self, time: i64) -> RangeInclusive<i64> {
        if !self.ordinary.contains(&time) {
            return time..=time;
        }
        let (mut first, mut last) = self.ordinary.clone().into_inner();
        let next = self.edges.partition_point(|&edge| edge <= time);
        first = next.checked_sub(1).map_or(first, |previous| self.edges[previous]);
        last = self.edges.get(next).map_or(last, |edge| edge - 1);
        let bucket = self.grain.as_ref().map_or(first..=last, |grain| grain.cell(time));
        first.max(*bucket.start())..=last.min(*bucket.end())
    }

    /// Two values, so far beyond the range's ends, unless it has none there.
    pub fn beyond_range(&self, slack: i64) -> [Option<i64>; 2] {
        let beyond =
            |end: i64, step: i64| (end != i64::MIN && end != i64::MAX).then(|| end.checked_add(step)).flatten();
        [beyond(*self.range.start(), -slack), beyond(*self.range.end(), slack)]
            .map(|end| end.filter(|end| self.ordinary.contains(end)))
    }
}

/// Where a test turns true, if it is false at the start of the range and true from there to its end.
fn first_that(range: RangeInclusive<i64>, is_it: impl Fn(i64) -> bool) -> Option<i64> {
    let (mut before, mut after) = range.into_inner();
    if is_it(before) || !is_it(after) {
        return None;
    }
    while before + 1 < after {
        let middle = before.midpoint(after);
        *(if is_it(middle) { &mut after } else { &mut before }) = middle;
    }
    Some(after)
}

/// How far the column has to rise for a key to be sure not to fall. `None` if no distance will do.
///
/// A local time or a day of the month may step back a little.
pub fn slack<'a>(key: Expr<'a>, column: Expr<'a>) -> Option<i64> {
    let is_one_cut = key
        .built_in_call()
        .is_some_and(|(name, arguments)| ["date_trunc", "date_bin"].contains(&name.as_str()) && arguments[1] == column);
    let short_bucket = || Grain::of(key).map(|grain| grain.width.ceil() as i64).filter(|&width| width <= DAY / 24);
    rises_with(key, column).then(|| match column.value_type().oid {
        pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => is_one_cut.then(short_bucket).flatten().unwrap_or(5 * DAY),
        pg_sys::DATEOID => 5,
        _ => 0,
    })
}

fn rises_with(key: Expr<'_>, column: Expr<'_>) -> bool {
    const RISING: [&str; 8] = [
        "date",
        "timestamp",
        "timestamptz",
        "timezone",
        "date_trunc",
        "timestamp_pl_interval",
        "timestamptz_pl_interval",
        "date_bin",
    ];
    let Some((name, arguments)) = key.built_in_call() else { return key == column };
    let is_constant = |argument: &&Expr<'_>| matches!(argument.syntax(), Syntax::Constant(_));
    let &[operand] = Vec::from_iter(arguments.iter().filter(|argument| !is_constant(argument))).as_slice() else {
        return false;
    };
    let is_a_time = |expr: Expr<'_>| {
        [pg_sys::DATEOID, pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID].contains(&expr.value_type().oid)
    };
    let is_its_time = name != "date_bin" || *operand == arguments[1];
    let divides =
        name.starts_with("int") && name.ends_with("div") && arguments[1].integer().is_some_and(|divisor| divisor > 0);
    let rises = RISING.contains(&name.as_str()) && is_a_time(*operand) && is_a_time(key) && is_its_time;
    (rises || divides && *operand == column) && rises_with(*operand, column)
}
