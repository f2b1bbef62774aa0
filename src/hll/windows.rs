//! The support functions of the aggregates' moving forms, which PostgreSQL uses for a frame whose start moves.

use sketch::hll::{Error, Header, HllRef, Rule, Sparsity, Window, WindowCount};

use super::inputs::{self, Entrant, Purpose, ValueInput, ValueSite};
use super::{estimates, settings};
use crate::error::Result;
use crate::pg::call::convert::ShapeArgs;
use crate::pg::{Any, CallSite, MemoryContext, Resident, State, Varlena, sql_function};

struct Frame<'m> {
    window: Window<MemoryContext<'m>>,
    /// The rows of `approx_count_distinct` enter here instead.
    count: Option<WindowCount<MemoryContext<'m>>>,
    /// The rows whose first argument is not NULL.
    values: u64,
}

impl Resident for Frame<'static> {
    type In<'m> = Frame<'m>;
}

type FrameState<'a> = State<'a, Frame<'static>>;

/// A moving aggregate may never have a NULL state, so even a NULL row makes one.
#[inline]
fn enter(
    state: FrameState<'_>,
    is_value: bool,
    push: impl FnOnce(&mut Window<MemoryContext<'_>>),
) -> Result<FrameState<'_>> {
    state.update(
        |memory| Ok(Frame { window: Window::new(memory), count: None, values: 0 }),
        |frame| {
            frame.values += u64::from(is_value);
            push(&mut frame.window);
            Ok(())
        },
    )
}

fn pack(mut state: FrameState<'_>, rule: Rule, sparsity: Sparsity) -> Result<Option<Varlena>, Error> {
    state.change(|frame| frame.window.read(rule, |sketch| sketch.encode(sparsity))).unwrap_or(Ok(None))
}

sql_function! {
    fn hll_window_add_hash<'a>(site: CallSite<'a, Header>, state: FrameState<'a>, hash: Option<u64>, parameters: ShapeArgs<'a>) -> Result<FrameState<'a>> {
        // Without parameters, the settings are read once. A frame that `EXCLUDE` restarts adds each row many times.
        let mut header = *site.open(|_| inputs::hash_header(parameters.values()))?.0;
        if inputs::check_hash_parameters(header.shape, parameters).is_err() {
            header = inputs::hash_header(parameters.values())?;
        }
        enter(state, hash.is_some(), |window| window.push_hash(header, hash))
    }

    fn hll_window_add_value<'a>(site: ValueSite<'a>, state: FrameState<'a>, value: Option<Any>) -> Result<FrameState<'a>> {
        let Entrant { header, hash, .. } = ValueInput::read(site, value, Purpose::Add)?;
        enter(state, value.is_some(), |window| window.push_hash(header, hash))
    }

    fn hll_window_count_value<'a>(site: ValueSite<'a>, state: FrameState<'a>, value: Option<Any>) -> Result<FrameState<'a>> {
        let Entrant { header, hash, .. } = ValueInput::read(site, value, Purpose::Count)?;
        state.update(
            |memory| Ok(Frame { window: Window::new(memory), count: Some(WindowCount::new(header, memory)), values: 0 }),
            |frame| {
                frame.values += u64::from(value.is_some());
                frame.count.iter_mut().for_each(|count| count.push(header, hash));
                Ok(())
            },
        )
    }

    fn hll_window_add_sketch<'a>(state: FrameState<'a>, sketch: Option<HllRef<'a>>) -> Result<FrameState<'a>> {
        enter(state, sketch.is_some(), |window| match sketch {
            Some(sketch) => window.push(sketch),
            None => window.push_null(),
        })
    }

    /// The inverse of them all. Rows leave in the order that they entered, so it need not read its row.
    fn hll_window_remove(state: FrameState<'_>, value: Option<Any>) -> FrameState<'_> {
        let mut state = state;
        state.change(|frame| {
            frame.values = frame.values.saturating_sub(value.is_some().into());
            frame.window.pop();
            frame.count.iter_mut().for_each(WindowCount::pop);
        });
        state
    }

    fn hll_window_pack(state: FrameState<'_>) -> Result<Option<Varlena>, Error> {
        pack(state, Rule::Union, settings::sparsity())
    }

    fn hll_window_merge_pack(state: FrameState<'_>) -> Result<Option<Varlena>, Error> {
        pack(state, Rule::Merge, Sparsity::Auto)
    }

    fn hll_window_value_pack(state: FrameState<'_>) -> Result<Option<Varlena>, Error> {
        pack(state, Rule::Identical, Sparsity::Auto)
    }

    fn hll_window_count(state: FrameState<'_>) -> Result<i64, Error> {
        let mut state = state;
        let count = state.change(|frame| {
            let estimate = match &mut frame.count {
                Some(count) => Some(count.estimate()?),
                None => frame.window.read(Rule::Identical, |sketch| sketch.estimate())?.flatten(),
            };
            Ok(estimates::whole(estimate.unwrap_or(0.0), frame.values))
        });
        count.unwrap_or(Ok(0))
    }
}
