//! A condition, of which only its being true matters.

use super::interface::{Evaluate, Readiness, Shortcut, Want, Window};
use super::test::Test;
use crate::pg::Value;
use crate::pg::datum::Column;
use crate::pg::tree::Expr;

/// What shows that the operands can be evaluated without an error that the ordinary plan would not have raised.
/// `now() - $1` may fail, and that plan only tries it for a row that gets so far.
#[derive(Clone, Copy, PartialEq)]
enum Proof {
    /// They are constants and parameters.
    NoneNeeded,
    /// The interpreter has evaluated the one comparison.
    AnyResult,
    /// It has found a row that passes all the comparisons.
    TrueResult,
}

pub struct Condition<'q> {
    test: Test<'q>,
    proof: Proof,
    is_proven: bool,
    readiness: Readiness,
}

impl<'q> Condition<'q> {
    pub fn of(expr: Expr<'q>, want: Want<'_, 'q>) -> Option<Self> {
        let test = Test::of(expr, None, want)?;
        let proof = match &test {
            test if test.cannot_fail() => Proof::NoneNeeded,
            Test::Compare(_) => Proof::AnyResult,
            Test::All(tests) if tests.iter().all(|test| matches!(test, Test::Compare(_)) || test.cannot_fail()) => {
                Proof::TrueResult
            }
            _ => return None,
        };
        Some(Self { test, proof, is_proven: proof == Proof::NoneNeeded, readiness: Readiness::Unprepared })
    }
}

impl<'q> Shortcut<'q> for Condition<'q> {
    fn size(&self) -> usize {
        self.test.size()
    }

    fn prepare(&mut self, rows: usize, evaluate: Evaluate<'_, 'q>) {
        if self.is_proven && self.readiness == Readiness::Unprepared {
            self.readiness = self.test.prepare(rows, evaluate);
        }
    }

    fn compute(&mut self, rows: Window<'_>, wanted: &[bool], results: &mut Column) -> bool {
        let mut flags = wanted.to_vec();
        let is_done = self.readiness == Readiness::Ready && self.test.narrow(rows, &mut flags).is_some();
        if is_done {
            results.set_flags(&flags);
        }
        is_done
    }

    fn recall<'a>(&'a mut self, rows: Window<'a>, row: usize) -> Option<Option<Value<'a>>> {
        if self.readiness != Readiness::Ready {
            return None;
        }
        Some(Some(self.test.holds(rows, row)?.into()))
    }

    fn learn(&mut self, _: Window<'_>, _: usize, result: Option<Value<'_>>) {
        self.is_proven |= self.proof == Proof::AnyResult || result.is_some_and(|result| result.word() != 0);
    }

    fn forget(&mut self) {
        self.is_proven = self.proof == Proof::NoneNeeded;
        self.readiness = Readiness::Unprepared;
        self.test.forget();
    }
}
