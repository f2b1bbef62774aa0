//! The support functions of `theta_add_agg`, `theta_union_agg` and `theta_intersect_agg`.

use sketch::theta::{Error, Header, Intersection, Sketch, ThetaRef, Weight};

use super::input::{self, Adder, DEFAULTS};
use super::io::Theta;
use crate::error::Result;
use crate::pg::{Any, Call, CallSite, MemoryContext, Resident, State, Varlena, sql_function};
use crate::sketch_type::combine;

type ThetaState<'a> = State<'a, Theta>;

const _: () = assert!(size_of::<Sketch<MemoryContext<'_>>>() <= 128, "a small group's state is one 128-byte chunk");

enum Shared {}

impl Resident for Shared {
    type In<'m> = Intersection<MemoryContext<'m>>;
}

type SharedState<'a> = State<'a, Shared>;

#[inline(always)]
fn check_parameters(one: Header, other: Header) -> Result<(), Error> {
    if (one.family, one.log2k) == (other.family, other.log2k) { Ok(()) } else { Err(Error::VaryingParameters) }
}

sql_function! {
    /// With no parameters, there are none to check for each row.
    fn theta_add_trans<'a>(site: CallSite<'a, Adder>, state: ThetaState<'a>, value: Option<Any>, weight: Option<i64>) -> Result<ThetaState<'a>> {
        let (input, arguments) = site.open(|arguments| Adder::new(arguments, DEFAULTS))?;
        let weight = if arguments.arity() > 2 { weight.map(Weight::new).transpose()? } else { Some(Weight::ONE) };
        let header = input.header;
        state.update(
            move |memory| Ok(Sketch::new(header, memory)),
            |state| input.add(state, value.map(|value| arguments.read(value)), weight),
        )
    }

    fn theta_add_shaped_trans<'a>(
        site: CallSite<'a, Adder>,
        state: ThetaState<'a>,
        value: Option<Any>,
        weight: Option<i64>,
        log2k: Option<i32>,
        hash: Option<&[u8]>,
        call: Call<'a>,
    ) -> Result<ThetaState<'a>> {
        let hash = if call.arity() > 4 { hash } else { Some(DEFAULTS.1) };
        let parameters = log2k.map(i64::from).zip(hash).ok_or_else(input::null_parameter)?;
        let (input, arguments) = site.open(|arguments| Adder::new(arguments, parameters))?;
        input.follow(arguments, parameters)?;
        let (header, weight) = (input.header, weight.map(Weight::new).transpose()?);
        state.update(
            move |memory| Ok(Sketch::new(header, memory)),
            |state| {
                check_parameters(state.header(), header)?;
                input.add(state, value.map(|value| arguments.read(value)), weight)
            },
        )
    }

    fn theta_union_trans<'a>(state: ThetaState<'a>, sketch: Option<ThetaRef<'a>>) -> Result<ThetaState<'a>> {
        let Some(sketch) = sketch else { return Ok(state) };
        state.update(|memory| Ok(Sketch::new(sketch.header(), memory)), |state| Ok(state.absorb(sketch)?))
    }

    /// What a serial plan refuses, a parallel one does too.
    fn theta_add_combine<'a>(state: ThetaState<'a>, other: ThetaState<'a>) -> Result<ThetaState<'a>> {
        combine(state, &other, |state, other| {
            check_parameters(state.header(), other.header())?;
            Ok(state.combine(other)?)
        })
    }

    fn theta_union_combine<'a>(state: ThetaState<'a>, other: ThetaState<'a>) -> Result<ThetaState<'a>> {
        combine(state, &other, |state, other| Ok(state.combine(other)?))
    }

    fn theta_pack(state: ThetaState<'_>) -> Result<Option<Varlena>, Error> {
        state.read(|state| state.encode()).transpose()
    }

    /// NULL is the empty set, as it is for `&`.
    fn theta_intersect_trans<'a>(state: SharedState<'a>, sketch: Option<ThetaRef<'a>>) -> Result<SharedState<'a>> {
        let header = sketch.map_or(Header::NEUTRAL, ThetaRef::header);
        state.update(
            |memory| Ok(Intersection::new(header, memory)),
            |state| match sketch {
                Some(sketch) => Ok(state.absorb(sketch)?),
                None => Ok(state.absorb_null()?),
            },
        )
    }

    fn theta_intersect_combine<'a>(state: SharedState<'a>, other: SharedState<'a>) -> Result<SharedState<'a>> {
        let Some(header) = other.read(|other| other.header()) else { return Ok(state) };
        state.update(
            |memory| Ok(Intersection::new(header, memory)),
            |state| Ok(other.read(|other| state.combine(other)).unwrap_or(Ok(()))?),
        )
    }

    fn theta_intersect_serialize(state: SharedState<'_>) -> Option<Varlena> {
        state.read(|state| state.serialize())
    }

    fn theta_intersect_deserialize<'a>(call: Call<'a>, bytes: &[u8]) -> Result<SharedState<'a>> {
        State::transient(call, |memory| Ok(Intersection::deserialize(bytes, memory)?))
    }

    fn theta_intersect_pack(state: SharedState<'_>) -> Result<Option<Varlena>, Error> {
        state.read(|state| (!state.is_null()).then(|| state.encode())).flatten().transpose()
    }
}
