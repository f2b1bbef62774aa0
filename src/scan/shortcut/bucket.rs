//! Time buckets, such as `at::date`. The interpreter computes one row of each [cell](Grain), and the others get its
//! result.

use sketch::memory::{self, Global};

use super::interface::{Shortcut, Want, Window};
use crate::grouped::Grain;
use crate::pg::Value;
use crate::pg::datum::{Column, Layout};
use crate::pg::tree::Expr;
use crate::scan::budget::Budget;

/// Learning a cell costs about as much as the interpreter takes for a few rows. A row that finds its cell earns a good
/// part of that, and any other a little. So cells that never come again cost little.
const CREDIT_PER_CELL: usize = 64;
const CREDIT_PER_HIT: usize = 16;
const FIRST_CREDIT: usize = 1024 * CREDIT_PER_CELL;

/// The times from `start` to `start + last` have result number `result`.
#[derive(Clone, Copy, Default)]
struct Cell {
    start: i64,
    last: u64,
    /// One more than its place in the results, or 0 where there is no cell.
    result: usize,
}

impl Cell {
    #[inline(always)]
    fn holds(self, time: i64) -> bool {
        (time.wrapping_sub(self.start) as u64 <= self.last) & (self.result != 0)
    }
}

pub struct Buckets<'q> {
    grain: Grain<'q>,
    column: usize,
    /// The bits of a datum that the column's type leaves unused.
    unused_bits: u32,
    results: Column,
    /// The last cell that was learnt, where the next rows of a table in time order are.
    latest: Cell,
    /// The place of the result for NULL.
    of_null: Option<usize>,
    /// Earlier cells, once a row has come out of order. A slot covers less time than a cell, so it meets two.
    slots: memory::Vec<[Cell; 2]>,
    /// A slot covers 2 to this power of the column's units.
    slot_bits: u32,
    /// The memory for the slots, and for the results too.
    limit: usize,
    credit: usize,
}

impl<'q> Buckets<'q> {
    pub fn of(expr: Expr<'q>, want: Want<'_, 'q>) -> Option<Self> {
        Self::with_grain(expr, Grain::of(expr)?, want)
    }

    pub fn with_grain(expr: Expr<'q>, grain: Grain<'q>, want: Want<'_, 'q>) -> Option<Self> {
        let unused_bits = 64 - 8 * Layout::of(grain.column.value_type().oid).fixed_len()? as u32;
        let column = want(grain.column);
        Some(Self::new(grain, column, unused_bits, Layout::of(expr.value_type().oid)))
    }

    fn new(grain: Grain<'q>, column: usize, unused_bits: u32, layout: Layout) -> Self {
        let (results, limit) = (Column::new(layout), Budget::current().for_buckets());
        Self {
            slot_bits: (grain.width as i64).max(1).ilog2(),
            grain,
            column,
            unused_bits,
            results,
            latest: Cell::default(),
            of_null: None,
            slots: memory::Vec::new(),
            limit,
            credit: FIRST_CREDIT,
        }
    }

    #[inline(always)]
    fn time(&self, rows: Window<'_>, row: usize) -> Option<i64> {
        rows.value(self.column, row).map(|time| time.signed(self.unused_bits))
    }

    #[inline(always)]
    fn slot(&self, time: i64) -> usize {
        (time >> self.slot_bits) as usize & self.slots.len().wrapping_sub(1)
    }

    /// The place of a time's result.
    #[inline(always)]
    fn look_up(&self, time: Option<i64>) -> Option<usize> {
        let Some(time) = time else { return self.of_null };
        if self.latest.holds(time) {
            return Some(self.latest.result - 1);
        }
        let &[one, other] = self.slots.get(self.slot(time))?;
        let cell = std::hint::select_unpredictable(one.holds(time), one, other);
        cell.holds(time).then(|| cell.result - 1)
    }

    /// Puts a cell in each slot that it meets: at most three, as a slot covers over half of a cell's width.
    fn file(&mut self, cell: Cell) {
        let end = cell.start.wrapping_add_unsigned(cell.last);
        for time in [cell.start, cell.start.midpoint(end), end] {
            let slot = self.slot(time);
            let [newer, older] = &mut self.slots[slot];
            if newer.result != cell.result {
                *older = std::mem::replace(newer, cell);
            }
        }
    }
}

impl<'q> Shortcut<'q> for Buckets<'q> {
    fn size(&self) -> usize {
        1
    }

    fn compute(&mut self, rows: Window<'_>, _wanted: &[bool], results: &mut Column) -> bool {
        let (times, latest, shift) = (rows.column(self.column), self.latest, self.unused_bits);
        if times.nulls().is_empty() && times.words().all(|word| latest.holds((word << shift) as i64 >> shift)) {
            results.fill(self.results.values().get(latest.result - 1), rows.len);
            self.credit += rows.len * CREDIT_PER_HIT;
            return true;
        }
        results.clear();
        let known = self.results.values();
        for time in times.iter() {
            let Some(place) = self.look_up(time.map(|time| time.signed(shift))) else { return false };
            results.push(known.get(place));
        }
        self.credit += rows.len * CREDIT_PER_HIT;
        true
    }

    fn recall<'a>(&'a mut self, rows: Window<'a>, row: usize) -> Option<Option<Value<'a>>> {
        let place = self.look_up(self.time(rows, row));
        self.credit += if place.is_some() { CREDIT_PER_HIT } else { 1 };
        place.map(|place| self.results.values().get(place))
    }

    fn learn(&mut self, rows: Window<'_>, row: usize, result: Option<Value<'_>>) {
        if self.credit < CREDIT_PER_CELL || result.is_some_and(|result| !result.is_small()) {
            return;
        }
        self.credit -= CREDIT_PER_CELL;
        if self.results.bytes() > self.limit {
            let credit = self.credit;
            self.forget();
            self.credit = credit;
        }
        self.results.push(result);
        let result = self.results.values().len();
        let Some(time) = self.time(rows, row) else {
            self.of_null = Some(result - 1);
            return;
        };
        let times = self.grain.cell(time);
        let cell = Cell { start: *times.start(), last: times.end().abs_diff(*times.start()), result };
        if self.slots.is_empty() && self.latest.result != 0 && time < self.latest.start {
            self.slots = memory::zeroed(1 << (self.limit / size_of::<[Cell; 2]>()).ilog2(), Global);
            self.file(self.latest);
        }
        if !self.slots.is_empty() {
            self.file(cell);
        }
        // A late row does not displace the cell that the rows around it are in.
        if self.latest.result == 0 || time > self.latest.start {
            self.latest = cell;
        }
    }

    fn forget(&mut self) {
        *self = Self::new(self.grain.clone(), self.column, self.unused_bits, self.results.values().layout());
    }
}
