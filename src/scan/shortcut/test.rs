//! Tests made of comparisons, booleans and `IS NULL`, under `AND`, `OR` and `NOT`.
//!
//! The interpreter stops at the first part that decides a row, so a long `OR` may cost it one comparison. A test must
//! not do worse. It goes over a whole batch while many rows are undecided, and then over those that are left, one
//! row at a time.

use std::hint::select_unpredictable;

use super::comparison::Comparison;
use super::interface::{Evaluate, Readiness, Want, Window};
use crate::pg::tree::{Expr, Syntax};

/// A condition that nests deeper is left to the interpreter. That bounds every recursion here, and that of a drop.
const DEEPEST: usize = 32;

/// A pass over a batch takes about as long as testing one in so many of its rows alone.
const ROWS_PER_SINGLE_TEST: usize = 8;

/// It also takes as long to start as testing so many.
const SINGLE_TESTS_PER_PASS: usize = 4;

/// Finds the rows in which an expression is true, or those in which it is false. NULL is neither.
pub enum Test<'q> {
    All(Vec<Self>),
    AnyOf(Vec<Self>),
    /// The rows that this one does not find.
    Except(Box<Self>),
    IsNull(usize),
    Flag(usize, bool),
    Compare(Comparison<'q>),
}

impl<'q> Test<'q> {
    /// The test for the rows in which `expr` is true. `subject` is the `x` of a `CASE x WHEN …` that it is part of.
    pub fn of(expr: Expr<'q>, subject: Option<Expr<'q>>, want: Want<'_, 'q>) -> Option<Self> {
        Self::of_truth(expr, true, subject, want, 0)
    }

    fn of_truth(
        expr: Expr<'q>,
        truth: bool,
        subject: Option<Expr<'q>>,
        want: Want<'_, 'q>,
        depth: usize,
    ) -> Option<Self> {
        if depth > DEEPEST {
            return None;
        }
        let mut inner = |part, truth| Self::of_truth(part, truth, subject, want, depth + 1);
        let mut each = |parts: Vec<_>| parts.into_iter().map(|part| inner(part, truth)).collect::<Option<_>>();
        let except_if = |is_inverse, test| if is_inverse { Self::Except(Box::new(test)) } else { test };
        Some(match expr.syntax() {
            Syntax::And(parts) if truth => Self::All(each(parts)?),
            Syntax::Or(parts) if !truth => Self::All(each(parts)?),
            Syntax::And(parts) | Syntax::Or(parts) => Self::AnyOf(each(parts)?),
            Syntax::Not(value) => inner(value, !truth)?,
            Syntax::Is { value, truth: asked, negated } => except_if(negated == truth, inner(value, asked)?),
            Syntax::Column(_) => Self::Flag(want(expr), truth),
            Syntax::IsNull { value, negated } if matches!(value.syntax(), Syntax::Column(_)) => {
                except_if(negated == truth, Self::IsNull(want(value)))
            }
            _ => Self::Compare(Comparison::of(expr, truth, subject, want)?),
        })
    }

    /// How many comparisons it may make for a row.
    pub fn size(&self) -> usize {
        match self {
            Self::All(tests) | Self::AnyOf(tests) => tests.iter().map(Self::size).sum(),
            Self::Except(test) => test.size(),
            Self::IsNull(_) | Self::Flag(..) => 1,
            Self::Compare(comparison) => comparison.size(),
        }
    }

    pub fn cannot_fail(&self) -> bool {
        match self {
            Self::All(tests) | Self::AnyOf(tests) => tests.iter().all(Self::cannot_fail),
            Self::Except(test) => test.cannot_fail(),
            Self::IsNull(_) | Self::Flag(..) => true,
            Self::Compare(comparison) => comparison.cannot_fail(),
        }
    }

    /// Evaluates the operands, before so many more rows.
    pub fn prepare(&mut self, rows: usize, evaluate: Evaluate<'_, 'q>) -> Readiness {
        match self {
            Self::All(tests) | Self::AnyOf(tests) => prepare_all(tests, rows, evaluate),
            Self::Except(test) => test.prepare(rows, evaluate),
            Self::IsNull(_) | Self::Flag(..) => Readiness::Ready,
            Self::Compare(comparison) => comparison.prepare(rows, evaluate),
        }
    }

    pub fn forget(&mut self) {
        match self {
            Self::All(tests) | Self::AnyOf(tests) => tests.iter_mut().for_each(Self::forget),
            Self::Except(test) => test.forget(),
            Self::IsNull(_) | Self::Flag(..) => {}
            Self::Compare(comparison) => comparison.forget(),
        }
    }

    /// Whether it finds one row. `None` where a value is TOASTed.
    #[inline(always)]
    pub fn holds(&self, rows: Window<'_>, row: usize) -> Option<bool> {
        match self {
            Self::Compare(comparison) => comparison.holds(rows, row),
            _ => self.holds_in_parts(rows, row),
        }
    }

    fn holds_in_parts(&self, rows: Window<'_>, row: usize) -> Option<bool> {
        Some(match self {
            Self::All(tests) => first_with_outcome(tests, false, rows, row)? == tests.len(),
            Self::AnyOf(tests) => first_with_outcome(tests, true, rows, row)? < tests.len(),
            Self::Except(test) => !test.holds(rows, row)?,
            Self::IsNull(column) => rows.value(*column, row).is_none(),
            Self::Flag(column, truth) => rows.value(*column, row).is_some_and(|flag| (flag.word() != 0) == *truth),
            Self::Compare(comparison) => comparison.holds(rows, row)?,
        })
    }

    /// Clears the flag of each row that it does not find. `None` where a value is TOASTed.
    pub fn narrow(&self, rows: Window<'_>, flags: &mut [bool]) -> Option<()> {
        match self {
            Self::All(tests) => {
                for (number, test) in tests.iter().enumerate() {
                    if are_few(flags) {
                        let rest = &tests[number..];
                        for (row, flag) in flags.iter_mut().enumerate().filter(|(_, flag)| **flag) {
                            *flag = first_with_outcome(rest, false, rows, row)? == rest.len();
                        }
                        break;
                    }
                    test.narrow(rows, flags)?;
                }
            }
            Self::AnyOf(tests) => {
                let firsts = first_that_finds_each(tests, rows, flags)?;
                flags.iter_mut().zip(firsts).for_each(|(flag, first)| *flag = (first as usize) < tests.len());
            }
            Self::Except(test) => {
                let mut found = flags.to_vec();
                test.narrow(rows, &mut found)?;
                flags.iter_mut().zip(found).for_each(|(flag, is_found)| *flag &= !is_found);
            }
            Self::IsNull(column) => match rows.column(*column).nulls() {
                [] => flags.fill(false),
                nulls => flags.iter_mut().zip(nulls).for_each(|(flag, &is_null)| *flag &= is_null),
            },
            Self::Flag(column, truth) => {
                for (flag, value) in flags.iter_mut().zip(rows.column(*column).iter()) {
                    *flag &= value.is_some_and(|value| (value.word() != 0) == *truth);
                }
            }
            Self::Compare(comparison) => comparison.narrow(rows, flags)?,
        }
        Some(())
    }
}

pub fn prepare_all<'q>(tests: &mut [Test<'q>], rows: usize, evaluate: Evaluate<'_, 'q>) -> Readiness {
    tests.iter_mut().map(|test| test.prepare(rows, evaluate)).max().unwrap_or(Readiness::Ready)
}

/// The number of the first test that has this outcome for a row, or else how many tests there are.
pub fn first_with_outcome(tests: &[Test<'_>], outcome: bool, rows: Window<'_>, row: usize) -> Option<usize> {
    for (number, test) in tests.iter().enumerate() {
        if test.holds(rows, row)? == outcome {
            return Some(number);
        }
    }
    Some(tests.len())
}

/// For each row whose flag is set, the number of the first test that finds it. Any other gets how many tests there are.
pub fn first_that_finds_each(tests: &[Test<'_>], rows: Window<'_>, flags: &[bool]) -> Option<Vec<u32>> {
    let mut firsts = vec![tests.len() as u32; flags.len()];
    let (mut undecided, mut found) = (flags.to_vec(), flags.to_vec());
    for (number, test) in tests.iter().enumerate() {
        if are_few(&undecided) {
            for row in (0..flags.len()).filter(|&row| undecided[row]) {
                firsts[row] = (number + first_with_outcome(&tests[number..], true, rows, row)?) as u32;
            }
            break;
        }
        found.copy_from_slice(&undecided);
        test.narrow(rows, &mut found)?;
        for ((first, is_undecided), &is_found) in firsts.iter_mut().zip(&mut undecided).zip(&found) {
            *first = select_unpredictable(is_found, number as u32, *first);
            *is_undecided &= !is_found;
        }
    }
    Some(firsts)
}

/// Whether so few flags are set that testing their rows one by one beats a pass over all rows.
fn are_few(flags: &[bool]) -> bool {
    let set: u16 = flags.iter().map(|&flag| u16::from(flag)).sum();
    usize::from(set) < SINGLE_TESTS_PER_PASS + flags.len() / ROWS_PER_SINGLE_TEST
}
