//! Misuses by a neighbour of `scan/read/interpreter.rs` that must not compile.

use super::deform::Tuples;
use super::interpreter::Step;
use crate::pg::datum::Column;

fn the_results_of_a_step_are_replaced(step: &mut Step<'_>, other: Column) {
    step.results = other; // error: is private
}

fn a_column_of_the_tuples_is_replaced(tuples: &mut Tuples<'_>, other: Column) {
    tuples.columns()[0] = other; // error: cannot assign
}
