//! How coarsely an expression reads a column of times or whole numbers.
//!
//! `at::date` is the same from one local midnight to the next, and so is anything that is computed from it alone.
//! Such a stretch is a *cell*. It also ends wherever a zone's rules change, so no clock change lies inside one.
//!
//! No bucket is known by its spelling. Each function that we know is a few [steps](Step) of arithmetic, and from each
//! appearance of the column those are followed outward as far as they go. If every such chain rounds to something
//! coarser than the column, the expression is the same wherever all the chains are.

mod arithmetic;
mod calendar;
mod clock;
mod operation;
mod time_bucket;
mod units;

use std::ops::RangeInclusive;

use pgrx::pg_sys::{self, NodeTag};
use sketch::bucket::{self, Spacing, Step};

pub use self::operation::ordinary_values;
use self::operation::{Chain, Coarseness, Operation, Outcome, base_type};
use crate::pg::ffi::guard::check_stack_depth;
use crate::pg::tree::{Expr, Syntax};

/// A larger expression is not looked into.
const MOST_NODES: usize = 1000;

/// A chain is followed no further than so many steps.
const MOST_STEPS: usize = 64;

#[derive(Clone)]
pub struct Grain<'q> {
    pub column: Expr<'q>,
    /// The largest parts of the expression that were followed. They read nothing but the column, and have this grain.
    pub cuts: Vec<Expr<'q>>,
    chains: Vec<Chain>,
    /// The usual length of a cell, in the column's unit: a microsecond for a time, or a day for a `date`.
    pub width: f64,
    /// How long the value stays the same, which may be many cells. It serves estimates only.
    pub period: f64,
    /// How many values there can be, as there are 24 hours. It serves estimates only.
    pub most_values: f64,
}

/// The expression can tell apart any two values of its column.
struct TooFine;

impl<'q> Grain<'q> {
    /// `None` unless the expression reads just one column, and only through calls that cut it coarsely. A `date` is coarse
    /// as it is. Whatever else the expression does, it must be [pure](Expr::is_pure) to be the same throughout a cell.
    pub fn of(expr: Expr<'q>) -> Option<Self> {
        let variables = expr.variables();
        let &column = variables.first()?;
        variables.iter().all(|other| other.is_column(column)).then(|| Self::within(&[expr], column))?
    }

    /// How coarsely some expressions read one of their columns. Any two values in a cell are the same to them all, if they
    /// call no volatile function.
    pub fn within(exprs: &[Expr<'q>], column: Expr<'q>) -> Option<Self> {
        let is_user_column = matches!(column.syntax(), Syntax::Column(_));
        if !is_user_column || ordinary_values(base_type(column)).is_none() || base_type(column) == pg_sys::INTERVALOID {
            return None;
        }
        let (width, period) = (f64::INFINITY, f64::INFINITY);
        let mut grain = Self { column, cuts: Vec::new(), chains: Vec::new(), width, period, most_values: 1.0 };
        for &expr in exprs.iter().filter(|expr| expr.variables().iter().any(|each| each.is_column(column))) {
            if expr.nodes().len() > MOST_NODES {
                return None;
            }
            grain.take_in(expr).ok()?;
        }
        (!grain.cuts.is_empty()).then_some(grain)
    }

    /// The cell of a value. One that is out of the ordinary, such as infinity, has a cell to itself.
    pub fn cell(&self, value: i64) -> RangeInclusive<i64> {
        self.chains.iter().fold(i64::MIN..=i64::MAX, |cell, chain| {
            let stretch = bucket::stretch(chain, value);
            *cell.start().max(stretch.start())..=*cell.end().min(stretch.end())
        })
    }

    /// Narrows the cells until the expression is the same throughout each.
    fn take_in(&mut self, expr: Expr<'q>) -> Result<(), TooFine> {
        self.follow(expr)?.map_or(Ok(()), |chain| self.add(expr, chain, Coarseness::PLAIN))
    }

    /// The chain from the column to the expression's value. `None` where that is the same throughout each cell already.
    fn follow(&mut self, expr: Expr<'q>) -> Result<Option<Chain>, TooFine> {
        check_stack_depth();
        let bounds = || ordinary_values(base_type(expr)).map(Step::Within);
        if expr.tag() == NodeTag::T_Var {
            return Ok(expr.is_column(self.column).then(|| Vec::from_iter(bounds())));
        }
        let Some(Operation { operand, outcome }) = operation_of(expr) else {
            expr.children().into_iter().try_for_each(|child| self.take_in(child))?;
            return Ok(None);
        };
        let Some(mut chain) = self.follow(operand)? else { return Ok(None) };
        match outcome {
            _ if chain.len() > MOST_STEPS => self.add(operand, chain, Coarseness::PLAIN)?,
            Outcome::Value(steps) => {
                chain.extend(steps.into_iter().chain(bounds()));
                return Ok(Some(chain));
            }
            Outcome::FunctionOf(all, coarseness) => {
                all.into_iter().try_for_each(|steps| self.add(expr, [chain.clone(), steps].concat(), coarseness))?;
            }
        }
        Ok(None)
    }

    fn add(&mut self, cut: Expr<'q>, mut chain: Chain, coarseness: Coarseness) -> Result<(), TooFine> {
        let spacing = Spacing::of(&chain);
        if spacing.steps == 0 && base_type(self.column) != pg_sys::DATEOID {
            return Err(TooFine);
        }
        let period = spacing.width.max(if coarseness.units > 1.0 { spacing.unit * coarseness.units } else { 1.0 });
        self.width = self.width.min(spacing.width);
        self.period = self.period.min(period);
        self.most_values *= coarseness.most_values.min((spacing.cycle / period).round().max(1.0));
        chain.truncate(spacing.steps);
        if !self.chains.contains(&chain) {
            self.chains.push(chain);
        }
        if !self.cuts.contains(&cut) {
            self.cuts.push(cut);
        }
        Ok(())
    }
}

/// `None` unless it is a function that we know, of one operand and some constants.
fn operation_of(expr: Expr<'_>) -> Option<Operation<'_>> {
    if expr.tag() == NodeTag::T_RelabelType {
        let operand = expr.children()[0];
        return (base_type(operand) == base_type(expr)).then(|| Operation::giving(operand, []));
    }
    let Syntax::Call(function, arguments) = expr.syntax() else { return None };
    match expr.built_in_call() {
        Some((name, _)) => arithmetic::operation(&name, &arguments).or_else(|| calendar::operation(&name, &arguments)),
        None => time_bucket::operation(function, &arguments),
    }
}
