//! Common expressions, computed for a whole batch without PostgreSQL's interpreter.
//!
//! A shortcut never fails and has no side effect, so it cannot change which error comes first. Wherever it is not
//! sure, it leaves the rows to the interpreter, and may learn from the results.

mod bucket;
mod case;
mod comparison;
mod condition;
mod interface;
mod members;
mod test;

use self::interface::Want;
pub use self::interface::{Shortcut, Window};
use crate::grouped::Grain;
use crate::pg::tree::Expr;

/// The shortcut for an expression, if there is one. `is_condition` says that only its being true matters.
pub fn find<'q>(expr: Expr<'q>, is_condition: bool, want: Want<'_, 'q>) -> Option<Box<dyn Shortcut<'q> + 'q>> {
    fn boxed<'q>(shortcut: impl Shortcut<'q> + 'q) -> Box<dyn Shortcut<'q> + 'q> {
        Box::new(shortcut)
    }
    if !expr.is_pure() {
        return None;
    }
    let condition = is_condition.then(|| condition::Condition::of(expr, want)).flatten().map(boxed);
    condition.or_else(|| case::Case::of(expr, want).map(boxed)).or_else(|| bucket::Buckets::of(expr, want).map(boxed))
}

/// For a column, the first value that it meets in each cell of the grain.
pub fn one_of_each_cell<'q>(
    column: Expr<'q>,
    grain: &Grain<'q>,
    want: Want<'_, 'q>,
) -> Option<Box<dyn Shortcut<'q> + 'q>> {
    let mut grain = grain.clone();
    grain.column = column;
    Some(Box::new(bucket::Buckets::with_grain(column, grain, want)?))
}
