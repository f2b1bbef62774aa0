//! A `CASE` that chooses among columns and constants.

use super::interface::{Evaluate, Readiness, Shortcut, Want, Window};
use super::test::{Test, first_that_finds_each, first_with_outcome, prepare_all};
use crate::pg::Value;
use crate::pg::datum::{Column, Layout};
use crate::pg::tree::{Expr, Syntax};

/// Copying a row's result takes about as long as so many comparisons.
const CHOOSING: usize = 4;

#[derive(Clone, Copy)]
enum Choice<'q> {
    Column(usize),
    Constant(Option<Value<'q>>),
}

pub struct Case<'q> {
    tests: Vec<Test<'q>>,
    /// One for each test, and then the `ELSE`.
    choices: Vec<Choice<'q>>,
    readiness: Readiness,
}

impl<'q> Case<'q> {
    pub fn of(expr: Expr<'q>, want: Want<'_, 'q>) -> Option<Self> {
        let Syntax::Case { subject, arms, otherwise } = expr.syntax() else { return None };
        let layout = Layout::of(expr.value_type().oid);
        let choice = |result: Expr<'q>| match result.syntax() {
            Syntax::Column(_) if Layout::of(result.value_type().oid) == layout => Some(Choice::Column(want(result))),
            Syntax::Constant(value) if value.is_none_or(|value| value.layout() == layout && value.is_small()) => {
                Some(Choice::Constant(value))
            }
            _ => None,
        };
        let choices = arms.iter().map(|&(_, result)| result).chain([otherwise]).map(choice).collect::<Option<_>>()?;
        if subject.is_some_and(|subject| !matches!(subject.syntax(), Syntax::Column(_))) {
            return None;
        }
        let tests = arms.iter().map(|&(when, _)| Test::of(when, subject, want).filter(Test::cannot_fail));
        Some(Self { tests: tests.collect::<Option<_>>()?, choices, readiness: Readiness::Unprepared })
    }
}

impl<'q> Choice<'q> {
    #[inline(always)]
    fn value<'a>(self, rows: Window<'a>, row: usize) -> Option<Value<'a>>
    where
        'q: 'a,
    {
        match self {
            Self::Column(column) => rows.value(column, row),
            Self::Constant(value) => value,
        }
    }
}

impl<'q> Shortcut<'q> for Case<'q> {
    fn size(&self) -> usize {
        self.tests.iter().map(Test::size).sum::<usize>() + CHOOSING
    }

    fn prepare(&mut self, rows: usize, evaluate: Evaluate<'_, 'q>) {
        if self.readiness == Readiness::Unprepared {
            self.readiness = prepare_all(&mut self.tests, rows, evaluate);
        }
    }

    fn compute(&mut self, rows: Window<'_>, wanted: &[bool], results: &mut Column) -> bool {
        if self.readiness != Readiness::Ready {
            return false;
        }
        let Some(arms) = first_that_finds_each(&self.tests, rows, wanted) else { return false };
        results.clear();
        for (row, arm) in arms.into_iter().enumerate() {
            results.push(self.choices[arm as usize].value(rows, row));
        }
        true
    }

    fn recall<'a>(&'a mut self, rows: Window<'a>, row: usize) -> Option<Option<Value<'a>>> {
        if self.readiness != Readiness::Ready {
            return None;
        }
        let arm = first_with_outcome(&self.tests, true, rows, row)?;
        Some(self.choices[arm].value(rows, row))
    }

    fn forget(&mut self) {
        self.readiness = Readiness::Unprepared;
        self.tests.iter_mut().for_each(Test::forget);
    }
}
