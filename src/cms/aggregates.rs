//! The support functions of `cms_add_agg` and `cms_union_agg`.

use sketch::cms::{CmsRef, Error, Shape, Sketch, Weight};

use super::input::{self, Input};
use super::io::Cms;
use crate::error::Result;
use crate::pg::{Any, CallSite, MemoryContext, State, Varlena, sql_function};
use crate::sketch_type::combine;

type CmsState<'a> = State<'a, Cms>;

const _: () = assert!(size_of::<Sketch<MemoryContext<'_>>>() <= 256, "a group's state starts as one 256-byte chunk");

fn check_shape(state: &Sketch<MemoryContext<'_>>, shape: Shape) -> Result<(), Error> {
    if state.header().shape == shape { Ok(()) } else { Err(Error::VaryingParameters) }
}

sql_function! {
    /// With no parameters, there are none to check for each row.
    fn cms_add_trans<'a>(site: CallSite<'a, Input>, state: CmsState<'a>, value: Option<Any>, weight: Option<i64>) -> Result<CmsState<'a>> {
        let (input, arguments) = site.open(Input::new)?;
        let weight = if arguments.arity() > 2 { input::weight(weight)? } else { Weight::ONE };
        state.update(
            |memory| Ok(Sketch::new(Shape::DEFAULT, memory)),
            |state| value.map_or(Ok(()), |value| input.count(state, arguments.read(value), weight)),
        )
    }

    fn cms_add_shaped_trans<'a>(
        site: CallSite<'a, Input>,
        state: CmsState<'a>,
        value: Option<Any>,
        weight: Option<i64>,
        epsilon: Option<f64>,
        delta: Option<f64>,
        top_k: Option<i32>,
    ) -> Result<CmsState<'a>> {
        let (input, arguments) = site.open(Input::new)?;
        let top_k = if arguments.arity() > 5 { top_k } else { Some(Shape::DEFAULT.top_k() as i32) };
        let (weight, shape) = (input::weight(weight)?, input.shape((epsilon, delta, top_k))?);
        state.update(
            |memory| Ok(Sketch::new(shape, memory)),
            |state| {
                check_shape(state, shape)?;
                value.map_or(Ok(()), |value| input.count(state, arguments.read(value), weight))
            },
        )
    }

    fn cms_union_trans<'a>(state: CmsState<'a>, sketch: Option<&[u8]>) -> Result<CmsState<'a>> {
        let Some(sketch) = sketch.map(CmsRef::parse).transpose()? else { return Ok(state) };
        state.update(|memory| Ok(Sketch::new(sketch.header().shape, memory)), |state| Ok(state.absorb(sketch)?))
    }

    /// What a serial plan refuses, a parallel one does too.
    fn cms_add_combine<'a>(state: CmsState<'a>, other: CmsState<'a>) -> Result<CmsState<'a>> {
        combine(state, &other, |state, other| {
            check_shape(state, other.header().shape)?;
            Ok(state.combine(other)?)
        })
    }

    fn cms_union_combine<'a>(state: CmsState<'a>, other: CmsState<'a>) -> Result<CmsState<'a>> {
        combine(state, &other, |state, other| Ok(state.combine(other)?))
    }

    fn cms_pack(state: CmsState<'_>) -> Option<Varlena> {
        state.read(|state| state.encode())
    }
}
