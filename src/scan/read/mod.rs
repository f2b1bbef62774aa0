//! Batches of rows from a heap table: scanned, filtered, and with the wanted expressions as columns.

#[allow(unsafe_code)]
mod deform;
#[allow(unsafe_code)]
mod heap;
#[allow(unsafe_code)]
mod interpreter;

use self::deform::Tuples;
use self::interpreter::{Interpreter, Step};
use super::node::Executor;
use crate::pg::expr::{Expr, Syntax};
use crate::pg::guard::check_interrupts;
use crate::pg::value::Values;

/// The most rows in a batch.
pub const MOST_ROWS: usize = 256;

/// Some rows, at least one. They borrow from what gave them, which keeps their page pinned or owns a copy.
pub struct Batch<'a> {
    pub rows: usize,
    pub columns: Vec<Values<'a>>,
}

/// A column that each batch is to have.
#[derive(Clone, Copy)]
pub struct Wanted<'q> {
    pub expr: Expr<'q>,
    /// An earlier column. Where that is not true, this one is not evaluated, and its value means nothing.
    pub guard: Option<usize>,
}

/// Where a wanted column is.
#[derive(Clone, Copy)]
enum Place {
    Stored(usize),
    Computed(usize),
}

pub struct Reader<'q> {
    executor: Executor<'q>,
    tuples: Tuples<'q>,
    interpreter: Interpreter<'q>,
    conditions: Vec<Step<'q>>,
    computed: Vec<Step<'q>>,
    places: Vec<Place>,
    /// How many of the current tuples have been in a batch, or have failed a condition.
    taken: usize,
    passed: Vec<u16>,
}

impl<'q> Reader<'q> {
    pub fn new(executor: Executor<'q>, conditions: &[Expr<'q>], wanted: &[Wanted<'q>]) -> Self {
        let (mut tuples, mut interpreter) = (Tuples::new(executor), Interpreter::new(executor));
        let (mut computed, mut places) = (Vec::new(), Vec::<Place>::new());
        let conditions = conditions.iter().map(|&expr| interpreter.compile(expr, None, &mut tuples)).collect();
        for &Wanted { expr, guard } in wanted {
            places.push(if let Syntax::Column(_) = expr.syntax() {
                Place::Stored(tuples.want(expr))
            } else {
                computed.push(interpreter.compile(expr, guard.map(|guard| places[guard]), &mut tuples));
                Place::Computed(computed.len() - 1)
            });
        }
        Self { executor, tuples, interpreter, conditions, computed, places, taken: 0, passed: Vec::new() }
    }

    /// Up to `most` more rows. At the end of the table, it rewinds.
    pub fn next_batch(&mut self, most: usize) -> Option<Batch<'_>> {
        let (start, rows) = loop {
            check_interrupts();
            if self.taken == self.tuples.len() {
                self.taken = 0;
                if !self.tuples.advance() {
                    self.rewind();
                    return None;
                }
            }
            let start = self.taken;
            self.taken = self.tuples.len().min(start + most);
            let mut rows = self.taken - start;
            if !(self.conditions.is_empty() && self.computed.is_empty()) {
                let Self { tuples, conditions, computed, passed, .. } = self;
                self.taken = self.interpreter.run(tuples, start..self.taken, conditions, computed, passed);
                rows = passed.len();
                if rows < self.taken - start {
                    tuples.move_up(start, passed);
                }
            }
            self.executor.count_rows(self.taken - start, rows);
            if rows > 0 {
                break (start, rows);
            }
        };
        let columns = self.places.iter().map(|place| match *place {
            Place::Stored(column) => self.tuples.column(column).slice(start..start + rows),
            Place::Computed(step) => self.computed[step].results.values(),
        });
        Some(Batch { rows, columns: columns.collect() })
    }

    /// Ends the scan, and frees what it held. The next batch starts another.
    pub fn rewind(&mut self) {
        self.taken = 0;
        self.interpreter.release();
        self.computed.iter_mut().for_each(|step| step.results.release());
        self.tuples.rewind();
    }
}

/// Replaces `rows` with those in which a boolean is true.
pub fn true_rows(flags: Values<'_>, rows: &mut Vec<u16>) {
    rows.resize(flags.len(), 0);
    let mut kept = 0;
    for (row, flag) in flags.iter().enumerate() {
        rows[kept] = row as u16;
        kept += usize::from(flag.is_some_and(|flag| flag.word() != 0));
    }
    rows.truncate(kept);
}
