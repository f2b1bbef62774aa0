//! Which of the table's rows the parts cannot give: those of a part that the query cuts in two, or that has lost a row.
//!
//! They are named by one column, so that a query of the table can find them with none of the rollup's own expressions. That
//! is the column of the span, or else a key. No expression of the query's is evaluated here, since a part may be of
//! deleted rows.

use std::ops::{ControlFlow, RangeInclusive};

use sketch::rollup::stretches::{self, Stretches, Use};

pub use super::clock::Clock;
use super::fit::Fit;
use super::holdings::Holdings;
pub use super::parts::Parts;
use super::parts::{Kinds, Row};
use crate::error::Result;
use crate::pg::datum::Order;
use crate::pg::tree::Expr;
use crate::pg::{MemoryContext, Value};
use crate::rollup::parts;

/// With marks for more values of a key, all of the table is read.
const MOST_VALUES: usize = 256;

/// The rows that come from the table.
pub enum Gaps<'a> {
    None,
    /// Those with their span's column in some ranges that are in order, and perhaps those with NULL there.
    Times {
        ranges: Vec<RangeInclusive<i64>>,
        has_null: bool,
    },
    /// Those with some values of a key.
    Keys {
        key: usize,
        order: Order,
        values: Vec<Option<Value<'a>>>,
    },
    All,
}

/// How much is looked at.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    Exact,
    /// At most so many marks, and no parts.
    Marks(usize),
}

impl<'a> Gaps<'a> {
    pub fn find(
        memory: MemoryContext<'a>,
        holdings: &Holdings,
        fit: &Fit<'a>,
        all: &Parts<'_, 'a>,
        depth: Depth,
    ) -> Result<Self> {
        let is_cut = depth == Depth::Exact && fit.clock.as_ref().is_some_and(|clock| clock.is_read);
        match (&fit.clock, fit.plain_key()) {
            _ if !is_cut && !parts::has_marks(&all.rollup.parts) => Ok(Self::None),
            (Some(clock), _) => Self::by_time(holdings, clock, all, depth),
            (None, Some(key)) => Self::by_key(memory, key, all),
            (None, None) => Ok(Self::All),
        }
    }

    fn by_time(holdings: &Holdings, clock: &Clock<'a>, all: &Parts<'_, 'a>, depth: Depth) -> Result<Self> {
        let strict_key = holdings.span.and_then(|span| span.strict_key);
        let (mut stretches, mut has_null, mut is_hopeless) = (Stretches::default(), false, false);
        let (kinds, mut rows_left) =
            if let Depth::Marks(most) = depth { (Kinds::Marks, most) } else { (Kinds::Both, usize::MAX) };
        let mut cell = clock.cell(0);
        all.for_each(kinds, |row| {
            // The column may have become `NOT NULL` only since the row was deleted.
            if row.letter.is_mark && strict_key.is_none() {
                is_hopeless = true;
                return Ok(ControlFlow::Break(()));
            }
            let Some(span) = row.span() else {
                has_null |= row.letter.is_mark;
                return Ok(ControlFlow::Continue(()));
            };
            // Its key is NULL for some time, such as infinity. So it may also have rows that lie in no span.
            is_hopeless = strict_key.is_some_and(|key| row.key(key).is_none()) || rows_left == 0;
            rows_left = rows_left.saturating_sub(1);
            if overlap(&span, &clock.range) {
                if !cell.contains(span.start()) {
                    cell = clock.cell(*span.start());
                }
                let is_whole = !row.letter.is_mark && (cell.contains(span.end()) || !clock.is_read);
                stretches.add(span, if is_whole { Use::Whole } else { Use::None });
            }
            Ok(if is_hopeless { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        let ranges = if depth == Depth::Exact { stretches.to_read() } else { stretches.all() };
        Ok(if is_hopeless { Self::All } else { Self::Times { ranges, has_null } })
    }

    fn by_key(memory: MemoryContext<'a>, key: usize, all: &Parts<'_, 'a>) -> Result<Self> {
        let (order, mut values) = (Order::of(all.profile.shape.keys[key]), Vec::new());
        all.for_each(Kinds::Marks, |row| {
            if let Err(place) = values.binary_search_by(|&known| order.compare(known, row.key(key))) {
                values.insert(place, row.key(key).map(|value| value.copy_to(memory)));
            }
            Ok(if values.len() > MOST_VALUES { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(if values.len() > MOST_VALUES { Self::All } else { Self::Keys { key, order, values } })
    }

    /// Whether the rows of a part are among them.
    #[inline]
    pub(super) fn have(&self, part: Row<'_>) -> bool {
        match self {
            Self::None => false,
            Self::Times { ranges, has_null } => {
                part.span().map_or(*has_null, |span| stretches::is_within(ranges, *span.start()))
            }
            Self::Keys { key, order, values } => {
                values.binary_search_by(|&known| order.compare(known, part.key(*key))).is_ok()
            }
            Self::All => true,
        }
    }

    /// Conditions on the table. Each of the rows that the query reads meets one.
    pub fn conditions(&self, memory: MemoryContext<'a>, holdings: &Holdings, fit: &Fit<'a>) -> Vec<Expr<'a>> {
        let between = |column: Expr<'a>, ends: [Value<'_>; 2]| {
            let [first, last] = ends.map(|end| column.as_constant(memory, Some(end)));
            column.between(memory, first, last)
        };
        match self {
            Self::None => Vec::new(),
            Self::Times { ranges, has_null } => {
                let column = fit.span_column(memory, holdings).expect("it has a clock");
                let (layout, asked) = (column.column_type().layout(), &fit.clock.as_ref().expect("it has one").range);
                let within = |range: &RangeInclusive<i64>| {
                    let ends = [range.start().max(asked.start()), range.end().min(asked.end())];
                    between(column, ends.map(|&end| Value::number(end, layout)))
                };
                ranges.iter().map(within).chain(has_null.then(|| column.is_null(memory))).collect()
            }
            Self::Keys { key, values, .. } => {
                let column = fit.own_keys[*key];
                values
                    .iter()
                    .map(|value| value.map_or_else(|| column.is_null(memory), |value| between(column, [value; 2])))
                    .collect()
            }
            Self::All => vec![Expr::all_of(memory, [])],
        }
    }
}

pub fn overlap(one: &RangeInclusive<i64>, other: &RangeInclusive<i64>) -> bool {
    one.start() <= other.end() && other.start() <= one.end()
}
