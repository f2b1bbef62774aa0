//! The support functions of the plain aggregates. All of them share one state.

use std::ffi::CStr;

use sketch::hll::{Accumulator, Error, HllRef, Rule, Sparsity};

use super::inputs::{self, Entrant, Purpose, ValueInput, ValueSite};
use super::io::Hll;
use super::settings;
use crate::error::Result;
use crate::pg::call::builtin;
use crate::pg::call::convert::ShapeArgs;
use crate::pg::{Any, MemoryContext, State, Varlena, sql_function};
use crate::sketch_type;

pub type HllState<'a> = State<'a, Hll>;

const _: () =
    assert!(size_of::<Accumulator<MemoryContext<'_>>>() <= 128, "a small group's state is one 128-byte chunk");

#[inline(always)]
fn add_hash<'a>(state: HllState<'a>, hash: Option<u64>, parameters: ShapeArgs<'_>) -> Result<HllState<'a>> {
    state.update(
        move |memory| Ok(Accumulator::new(inputs::hash_header(parameters.values())?, memory)),
        |state| {
            inputs::check_hash_parameters(state.header().shape, parameters)?;
            hash.into_iter().for_each(|hash| state.add(hash));
            Ok(())
        },
    )
}

#[inline(always)]
fn add_value<'a>(
    site: ValueSite<'a>,
    state: HllState<'a>,
    value: Option<Any>,
    purpose: Purpose,
) -> Result<HllState<'a>> {
    let Entrant { header, hash, has_parameters } = ValueInput::read(site, value, purpose)?;
    state.update(
        move |memory| Ok(Accumulator::new(header, memory)),
        |state| {
            if has_parameters && state.header() != header {
                return Err(Error::VaryingParameters.into());
            }
            hash.into_iter().for_each(|hash| state.add(hash));
            Ok(())
        },
    )
}

fn absorb<'a>(state: HllState<'a>, sketch: Option<HllRef<'_>>, rule: Rule) -> Result<HllState<'a>> {
    let Some(sketch) = sketch else { return Ok(state) };
    state.update(|memory| Ok(Accumulator::new(sketch.header(), memory)), |state| Ok(state.absorb(sketch, rule)?))
}

fn combine<'a>(state: HllState<'a>, other: HllState<'_>, rule: Rule) -> Result<HllState<'a>> {
    sketch_type::combine(state, &other, |state, other| Ok(state.combine(other, rule)?))
}

fn pack(state: HllState<'_>, sparsity: Sparsity) -> Result<Option<Varlena>, Error> {
    state.read(|state| state.sketch().encode(sparsity)).transpose()
}

sql_function! {
    /// With no parameters, there are none to check for each row.
    fn hll_add_trans0(state: HllState<'_>, hash: Option<u64>) -> Result<HllState<'_>> {
        state.update(
            |memory| Ok(Accumulator::new(inputs::hash_header([])?, memory)),
            |state| {
                hash.into_iter().for_each(|hash| state.add(hash));
                Ok(())
            },
        )
    }

    fn hll_add_trans1<'a>(state: HllState<'a>, hash: Option<u64>, parameters: ShapeArgs<'a>) -> Result<HllState<'a>> {
        add_hash(state, hash, parameters)
    }

    fn hll_add_trans2<'a>(state: HllState<'a>, hash: Option<u64>, parameters: ShapeArgs<'a>) -> Result<HllState<'a>> {
        add_hash(state, hash, parameters)
    }

    fn hll_add_trans3<'a>(state: HllState<'a>, hash: Option<u64>, parameters: ShapeArgs<'a>) -> Result<HllState<'a>> {
        add_hash(state, hash, parameters)
    }

    fn hll_add_trans4<'a>(state: HllState<'a>, hash: Option<u64>, parameters: ShapeArgs<'a>) -> Result<HllState<'a>> {
        add_hash(state, hash, parameters)
    }

    /// `hll_add_agg('literal')` and `hll_add_agg(NULL)`, which are read as an `hll_hashval`.
    fn hll_add_literal_trans<'a>(state: HllState<'a>, literal: Option<&CStr>, none: ShapeArgs<'a>) -> Result<HllState<'a>> {
        add_hash(state, literal.map(|text| builtin::bigint_in(text) as u64), none)
    }

    fn hll_add_value_trans<'a>(site: ValueSite<'a>, state: HllState<'a>, value: Option<Any>) -> Result<HllState<'a>> {
        add_value(site, state, value, Purpose::Add)
    }

    fn hll_count_trans<'a>(site: ValueSite<'a>, state: HllState<'a>, value: Option<Any>) -> Result<HllState<'a>> {
        add_value(site, state, value, Purpose::Count)
    }

    fn hll_union_trans<'a>(state: HllState<'a>, sketch: Option<HllRef<'a>>) -> Result<HllState<'a>> {
        absorb(state, sketch, Rule::Union)
    }

    fn hll_merge_trans<'a>(state: HllState<'a>, sketch: Option<HllRef<'a>>) -> Result<HllState<'a>> {
        absorb(state, sketch, Rule::Merge)
    }

    fn hll_union_internal<'a>(state: HllState<'a>, other: HllState<'a>) -> Result<HllState<'a>> {
        combine(state, other, Rule::Union)
    }

    fn hll_merge_internal<'a>(state: HllState<'a>, other: HllState<'a>) -> Result<HllState<'a>> {
        combine(state, other, Rule::Merge)
    }

    fn hll_value_internal<'a>(state: HllState<'a>, other: HllState<'a>) -> Result<HllState<'a>> {
        combine(state, other, Rule::Identical)
    }

    fn hll_pack(state: HllState<'_>) -> Result<Option<Varlena>, Error> {
        pack(state, settings::sparsity())
    }

    fn hll_value_pack(state: HllState<'_>) -> Result<Option<Varlena>, Error> {
        pack(state, Sparsity::Auto)
    }
}
