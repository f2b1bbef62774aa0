//! Conditions made of comparisons, booleans and `IS NULL`, under `AND`, `OR` and `NOT`.

use super::comparison::Comparison;
use super::{Evaluate, Shortcut, Want, Window};
use crate::pg::Value;
use crate::pg::expr::{Expr, Syntax};
use crate::pg::value::Column;

/// Finds the rows in which an expression is true, or those in which it is false. NULL is neither.
enum Test<'q> {
    All(Vec<Self>),
    AnyOf(Vec<Self>),
    /// The rows that this one does not find.
    Except(Box<Self>),
    IsNull(usize),
    Flag(usize, bool),
    Compare(Comparison<'q>),
}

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
    pub found: Vec<bool>,
}

impl<'q> Condition<'q> {
    /// `subject` is the `x` of a `CASE x WHEN …` that this is a condition of.
    pub fn of(expr: Expr<'q>, subject: Option<Expr<'q>>, want: Want<'_, 'q>) -> Option<Self> {
        let test = Test::of(expr, true, subject, want)?;
        let proof = match &test {
            test if test.cannot_fail() => Proof::NoneNeeded,
            Test::Compare(_) => Proof::AnyResult,
            Test::All(tests) if tests.iter().all(|test| matches!(test, Test::Compare(_)) || test.cannot_fail()) => {
                Proof::TrueResult
            }
            _ => return None,
        };
        Some(Self { test, proof, is_proven: proof == Proof::NoneNeeded, found: Vec::new() })
    }

    pub fn needs_no_proof(&self) -> bool {
        self.proof == Proof::NoneNeeded
    }

    /// Fills `found`, or gives `false`.
    pub fn find(&mut self, rows: Window<'_>, evaluate: Evaluate<'_, 'q>) -> bool {
        self.found.resize(rows.len, false);
        self.is_proven && self.test.find(rows, evaluate, &mut self.found).is_some()
    }
}

impl<'q> Shortcut<'q> for Condition<'q> {
    fn compute(&mut self, rows: Window<'_>, evaluate: Evaluate<'_, 'q>, results: &mut Column) -> bool {
        let is_done = self.find(rows, evaluate);
        if is_done {
            results.set_flags(&self.found);
        }
        is_done
    }

    fn learn(&mut self, _: Window<'_>, _: usize, result: Option<Value<'_>>) {
        self.is_proven |= self.proof == Proof::AnyResult || result.is_some_and(|result| result.word() != 0);
    }

    fn forget(&mut self) {
        (self.is_proven, self.found) = (self.needs_no_proof(), Vec::new());
        self.test.forget();
    }
}

impl<'q> Test<'q> {
    /// The test for the rows in which `expr` has this truth.
    fn of(expr: Expr<'q>, truth: bool, subject: Option<Expr<'q>>, want: Want<'_, 'q>) -> Option<Self> {
        let mut each =
            |parts: Vec<_>| parts.into_iter().map(|part| Self::of(part, truth, subject, want)).collect::<Option<_>>();
        let except_if = |is_inverse, test| if is_inverse { Self::Except(Box::new(test)) } else { test };
        Some(match expr.syntax() {
            Syntax::And(parts) if truth => Self::All(each(parts)?),
            Syntax::Or(parts) if !truth => Self::All(each(parts)?),
            Syntax::And(parts) | Syntax::Or(parts) => Self::AnyOf(each(parts)?),
            Syntax::Not(inner) => Self::of(inner, !truth, subject, want)?,
            Syntax::Column(_) => Self::Flag(want(expr), truth),
            Syntax::IsNull { value, negated } if matches!(value.syntax(), Syntax::Column(_)) => {
                except_if(negated == truth, Self::IsNull(want(value)))
            }
            Syntax::Is { value, truth: asked, negated } => {
                except_if(negated == truth, Self::of(value, asked, subject, want)?)
            }
            _ => Self::Compare(Comparison::of(expr, truth, subject, want)?),
        })
    }

    fn cannot_fail(&self) -> bool {
        match self {
            Self::All(tests) | Self::AnyOf(tests) => tests.iter().all(Self::cannot_fail),
            Self::Except(test) => test.cannot_fail(),
            Self::IsNull(_) | Self::Flag(..) => true,
            Self::Compare(comparison) => comparison.cannot_fail(),
        }
    }

    fn forget(&mut self) {
        match self {
            Self::All(tests) | Self::AnyOf(tests) => tests.iter_mut().for_each(Self::forget),
            Self::Except(test) => test.forget(),
            Self::IsNull(_) | Self::Flag(..) => {}
            Self::Compare(comparison) => comparison.forget(),
        }
    }

    fn find(&mut self, rows: Window<'_>, evaluate: Evaluate<'_, 'q>, found: &mut [bool]) -> Option<()> {
        let is_all = matches!(self, Self::All(_));
        match self {
            Self::All(tests) | Self::AnyOf(tests) => {
                found.fill(is_all);
                let mut part = vec![false; found.len()];
                for test in tests {
                    test.find(rows, evaluate, &mut part)?;
                    found
                        .iter_mut()
                        .zip(&part)
                        .for_each(|(all, &one)| *all = if is_all { *all & one } else { *all | one });
                }
            }
            Self::Except(test) => {
                test.find(rows, evaluate, found)?;
                found.iter_mut().for_each(|each| *each = !*each);
            }
            Self::IsNull(column) => match rows.column(*column).nulls() {
                [] => found.fill(false),
                nulls => found.copy_from_slice(nulls),
            },
            Self::Flag(column, truth) => {
                let flags = rows.column(*column).iter();
                found
                    .iter_mut()
                    .zip(flags)
                    .for_each(|(each, flag)| *each = flag.is_some_and(|flag| (flag.word() != 0) == *truth));
            }
            Self::Compare(comparison) => comparison.find(rows, evaluate, found)?,
        }
        Some(())
    }
}
