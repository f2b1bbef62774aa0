//! `hll_rollup_unite(hll)`: a union that hands a lone sketch on unread. Most groups of a rollup have one part.

use sketch::hll::{Accumulator, HllRef, Rule, Sparsity};

use crate::error::Result;
use crate::pg::{Call, MemoryContext, Output, Resident, State, Varlena, sql_function};

enum Uniting {}

enum Union<'m> {
    Nothing(MemoryContext<'m>),
    Lone(Output<'m>, MemoryContext<'m>),
    Many(Accumulator<MemoryContext<'m>>),
}

impl Resident for Uniting {
    type In<'m> = Union<'m>;
}

impl Union<'_> {
    fn add(&mut self, sketch: Output<'_>) -> Result<()> {
        if let Self::Lone(first, memory) = *self {
            // `bytes` would leave a detoasted copy in the aggregate's memory.
            let union = first.with_bytes(|bytes| -> Result<_> {
                let first = HllRef::parse(bytes)?;
                let mut union = Accumulator::new(first.header(), memory);
                union.absorb(first, Rule::Union)?;
                Ok(union)
            })?;
            *self = Self::Many(union);
        }
        match self {
            Self::Many(union) => union.absorb(HllRef::parse(sketch.bytes())?, Rule::Union)?,
            Self::Nothing(memory) | Self::Lone(_, memory) => *self = Self::Lone(sketch.copy_to(*memory), *memory),
        }
        Ok(())
    }
}

sql_function! {
    fn hll_rollup_unite_trans<'a>(state: State<'a, Uniting>, sketch: Option<Output<'a>>) -> Result<State<'a, Uniting>> {
        let Some(sketch) = sketch else { return Ok(state) };
        state.update(|memory| Ok(Union::Nothing(memory)), |union| union.add(sketch))
    }

    fn hll_rollup_unite_pack<'a>(call: Call<'a>, state: State<'a, Uniting>) -> Result<Option<Output<'a>>> {
        let packed = state.read(|union| match union {
            Union::Nothing(_) => Ok(None),
            Union::Lone(sketch, _) => Ok(Some(sketch.copy_to(call.memory()))),
            Union::Many(union) => union.sketch().encode(Sparsity::Auto).map(|bytes| Some(Varlena::into_output(bytes, call))),
        });
        Ok(packed.transpose()?.flatten())
    }
}
