//! A `CASE` that chooses among columns and constants.

use super::condition::Condition;
use super::{Evaluate, Shortcut, Want, Window};
use crate::pg::Value;
use crate::pg::expr::{Expr, Syntax};
use crate::pg::value::{Column, Layout};

#[derive(Clone, Copy)]
enum Choice<'q> {
    Column(usize),
    Constant(Option<Value<'q>>),
}

pub struct Case<'q> {
    conditions: Vec<Condition<'q>>,
    /// One for each condition, and then the `ELSE`.
    choices: Vec<Choice<'q>>,
    chosen: Vec<usize>,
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
        let conditions =
            arms.iter().map(|&(when, _)| Condition::of(when, subject, want).filter(Condition::needs_no_proof));
        Some(Self { conditions: conditions.collect::<Option<_>>()?, choices, chosen: Vec::new() })
    }
}

impl<'q> Shortcut<'q> for Case<'q> {
    fn compute(&mut self, rows: Window<'_>, evaluate: Evaluate<'_, 'q>, results: &mut Column) -> bool {
        self.chosen.clear();
        self.chosen.resize(rows.len, self.conditions.len());
        // The first that holds is the last to be written.
        for (number, condition) in self.conditions.iter_mut().enumerate().rev() {
            if !condition.find(rows, evaluate) {
                return false;
            }
            let each = self.chosen.iter_mut().zip(&condition.found);
            each.for_each(|(chosen, &holds)| *chosen = std::hint::select_unpredictable(holds, number, *chosen));
        }
        results.clear();
        for (row, &chosen) in self.chosen.iter().enumerate() {
            results.push(match self.choices[chosen] {
                Choice::Column(column) => rows.columns[column].values().get(row),
                Choice::Constant(value) => value,
            });
        }
        true
    }

    fn forget(&mut self) {
        self.chosen = Vec::new();
        self.conditions.iter_mut().for_each(Shortcut::forget);
    }
}
