//! What a call gives a sketch: a value of any type, its weight, and parameters.

use sketch::cms::{Shape, Sketch, Weight};
use sketch::memory::Memory;

use super::item::Printer;
use crate::error::{Result, SqlError};
use crate::pg::{Arguments, Value};
use crate::value::Hasher;

/// The position of the value, which follows the sketch or the state in every function.
const VALUE: usize = 1;

/// Epsilon, delta and top_k.
pub type Parameters = (Option<f64>, Option<f64>, Option<i32>);

pub fn shape(parameters: Parameters) -> Result<Shape> {
    match parameters {
        (Some(epsilon), Some(delta), Some(top_k)) => Ok(Shape::for_error(epsilon, delta, top_k)?),
        _ => Err(SqlError::parameter("epsilon, delta and top_k must not be null")),
    }
}

pub fn hasher(arguments: Arguments<'_>) -> Result<Hasher> {
    Hasher::own(arguments.value_type(VALUE)?)
}

/// Counts the values of one call in a query.
pub struct Input {
    hasher: Hasher,
    printer: Printer,
    /// The last row's parameters and their shape. Most rows repeat them, and then no logarithm is taken.
    last: Option<(Parameters, Shape)>,
}

impl Input {
    pub fn new(arguments: Arguments<'_>) -> Result<Self> {
        Ok(Self { hasher: hasher(arguments)?, printer: Printer::new(arguments.value_type(VALUE)?), last: None })
    }

    #[inline(always)]
    pub fn shape(&mut self, parameters: Parameters) -> Result<Shape> {
        match self.last {
            Some((last, shape)) if last == parameters => Ok(shape),
            _ => Ok(self.last.insert((parameters, shape(parameters)?)).1),
        }
    }

    #[inline(always)]
    pub fn count<A: Memory>(&mut self, sketch: &mut Sketch<A>, value: Value<'_>, weight: Weight) -> Result<()> {
        if let Some(hash) = self.hasher.hash(value)?
            && sketch.add(self.hasher.kind(), hash, weight)?
        {
            self.admit(sketch, hash, value)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn admit<A: Memory>(&self, sketch: &mut Sketch<A>, hash: u64, value: Value<'_>) -> Result<()> {
        self.printer.print(value, |text| sketch.admit(hash, text))
    }
}

/// A NULL weight counts for nothing, as it does in `sum()`.
#[inline(always)]
pub fn weight(weight: Option<i64>) -> Result<Weight> {
    Ok(Weight::new(weight.unwrap_or(0))?)
}
