//! What a shortcut is given, and what it does.

use crate::pg::Value;
use crate::pg::datum::{Column, Values};
use crate::pg::tree::Expr;

/// Some rows of the table.
#[derive(Clone, Copy)]
pub struct Window<'a> {
    pub columns: &'a [Column],
    pub len: usize,
}

impl<'a> Window<'a> {
    #[inline(always)]
    pub(super) fn column(self, column: usize) -> Values<'a> {
        self.columns[column].values().slice(0..self.len)
    }

    #[inline(always)]
    pub(super) fn value(self, column: usize, row: usize) -> Option<Value<'a>> {
        self.columns[column].values().get(row)
    }
}

/// Gives the place in [`Window`] of an expression that is a plain column.
pub type Want<'a, 'q> = &'a mut dyn FnMut(Expr<'q>) -> usize;

/// Gives the one value of an expression that reads no column.
pub type Evaluate<'a, 'q> = &'a mut dyn FnMut(Expr<'q>) -> Column;

/// Whether a shortcut has the values of its operands. A whole is as ready as the last of its parts in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Readiness {
    Ready,
    /// Not yet, but it may at a later batch.
    Unprepared,
    /// One is out of the ordinary, so this scan is left to the interpreter.
    Unfit,
}

pub trait Shortcut<'q> {
    /// The most work that it does for a row, in comparisons of two numbers.
    fn size(&self) -> usize;

    /// Evaluates what is the same for every row, once it safely can. It is called before each batch of rows.
    fn prepare(&mut self, _rows: usize, _evaluate: Evaluate<'_, 'q>) {}

    /// Replaces `results` with the expression's value in each row, or gives `false`. A condition may give false
    /// for NULL. The result for a row that is not `wanted` means nothing.
    fn compute(&mut self, rows: Window<'_>, wanted: &[bool], results: &mut Column) -> bool;

    /// The value in one row, if it is known.
    fn recall<'a>(&'a mut self, rows: Window<'a>, row: usize) -> Option<Option<Value<'a>>>;

    /// Notes what the interpreter gave for a row.
    fn learn(&mut self, _rows: Window<'_>, _row: usize, _result: Option<Value<'_>>) {}

    /// Forgets what it learnt and evaluated, and frees that memory. The next scan may have other parameters.
    fn forget(&mut self);
}
