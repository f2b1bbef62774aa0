//! Scalars that make a sketch. One that would change nothing returns its argument.

use sketch::cms::{CmsRef, Shape, Sketch};
use sketch::memory::Global;

use super::input::{self, Input};
use crate::error::Result;
use crate::pg::{Any, CallSite, Output, Stored, Varlena, sql_function};

fn load(stored: Stored<'_>) -> Result<Sketch> {
    Ok(Sketch::load(CmsRef::parse(stored.bytes)?, Global))
}

sql_function! {
    fn cms_empty(epsilon: Option<f64>, delta: Option<f64>, top_k: Option<i32>) -> Result<Varlena> {
        Ok(Sketch::new(input::shape((epsilon, delta, top_k))?, Global).encode())
    }

    /// `cms_add(cms, value, weight)`: a NULL sketch starts a new one, and a NULL value changes nothing.
    fn cms_add<'a>(
        site: CallSite<'a, Input>,
        stored: Option<Stored<'a>>,
        value: Option<Any>,
        weight: Option<i64>,
    ) -> Result<Option<Output<'a>>> {
        let weight = input::weight(weight)?;
        let Some(value) = value else { return Ok(stored.map(|stored| stored.original)) };
        let mut sketch = stored.map_or_else(|| Ok(Sketch::new(Shape::DEFAULT, Global)), load)?;
        let (input, arguments) = site.open(Input::new)?;
        input.count(&mut sketch, arguments.read(value), weight)?;
        let bytes: Varlena = sketch.encode();
        Ok(Some(match stored {
            Some(stored) => stored.replaced_by(bytes),
            None => bytes.into_output(arguments.call()),
        }))
    }

    /// `cms_union(cms, cms)`: NULL is skipped.
    fn cms_union<'a>(left: Option<Stored<'a>>, right: Option<Stored<'a>>) -> Result<Option<Output<'a>>> {
        let (Some(left), Some(right)) = (left, right) else { return Ok(left.or(right).map(|only| only.original)) };
        let mut sketch = load(left)?;
        sketch.absorb(CmsRef::parse(right.bytes)?)?;
        Ok(Some(left.replaced_by(sketch.encode())))
    }
}
