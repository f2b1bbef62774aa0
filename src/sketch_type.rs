//! What every type of sketch has: its ways in and out, its equality, and a partial state for parallel plans.
//!
//! Every way in validates. The ways out and equality do not read the bytes, so a row that postgresql-hll let in
//! unchecked can still be found, seen and replaced. Order and hashing are `bytea`'s, named in the SQL script.

use sketch::interop::Reader;

use crate::error::Result;
use crate::pg::{MemoryContext, Output, Resident, State, Varlena};

/// A SQL type that is stored as bytes. As a [`Resident`], it names the state of its aggregates.
pub trait SketchType: Resident {
    /// How a hint names its way in.
    const READER: Reader;

    /// Refuses bytes that are no such sketch, or that do not fit a column's modifier.
    fn validate(sketch: Output<'_>, modifier: Option<i32>) -> Result<()>;

    /// A state of no rows that `other` can be combined into.
    fn empty_like<'m>(other: &Self::In<'_>, memory: MemoryContext<'m>) -> Self::In<'m>;

    fn serialize(state: &Self::In<'_>) -> Result<Varlena>;

    fn deserialize<'m>(bytes: &[u8], memory: MemoryContext<'m>) -> Result<Self::In<'m>>;
}

/// Exports a [`SketchType`]'s functions under these symbols.
macro_rules! sketch_functions {
    ($type:ty {
        input: $input:ident, output: $output:ident, receive: $receive:ident, cast: $cast:ident,
        serialize: $serialize:ident, deserialize: $deserialize:ident $(,)?
    }) => {
        const _: () = {
            use std::ffi::CStr;

            use $crate::error::Result;
            use $crate::pg::call::builtin::{self, ByteaText, Message};
            use $crate::pg::{Call, Output, State, Varlena, sql_function};
            use $crate::sketch_type::{SketchType, checked};

            sql_function! {
                /// Whatever the catalog declares, PostgreSQL passes all three arguments.
                fn $input<'a>(call: Call<'a>, text: &CStr, _element: Option<i32>, modifier: Option<i32>) -> Result<Output<'a>> {
                    checked::<$type>(builtin::bytea_in(call, text), modifier)
                }

                fn $output(sketch: Output<'_>) -> ByteaText<'_> {
                    ByteaText(sketch)
                }

                fn $receive<'a>(call: Call<'a>, message: Message<'a>, _element: Option<i32>, modifier: Option<i32>) -> Result<Output<'a>> {
                    checked::<$type>(Varlena::copy_of(message.0).into_output(call), modifier)
                }

                /// The cast that applies a type modifier. With one argument, it is the cast from `bytea`.
                fn $cast(sketch: Output<'_>, modifier: Option<i32>) -> Result<Output<'_>> {
                    checked::<$type>(sketch, modifier)
                }

                fn $serialize(state: State<'_, $type>) -> Result<Option<Varlena>> {
                    state.read(<$type>::serialize).transpose()
                }

                fn $deserialize<'a>(call: Call<'a>, bytes: &[u8]) -> Result<State<'a, $type>> {
                    State::transient(call, |memory| <$type>::deserialize(bytes, memory))
                }
            }
        };
    };
}
pub(crate) use sketch_functions;

pub fn checked<T: SketchType>(sketch: Output<'_>, modifier: Option<i32>) -> Result<Output<'_>> {
    match T::validate(sketch, modifier.filter(|&modifier| modifier >= 0)) {
        Ok(()) => Ok(sketch),
        Err(error) => Err(error.hint_mistake(sketch.bytes(), T::READER)),
    }
}

pub fn same_bytes(left: Output<'_>, right: Output<'_>) -> bool {
    left.with_bytes(|left| right.with_bytes(|right| left == right))
}

/// The body of a combine function: `unite` adds the other state to this one.
pub fn combine<'a, T: SketchType>(
    state: State<'a, T>,
    other: &State<'_, T>,
    unite: impl FnOnce(&mut T::In<'_>, &T::In<'_>) -> Result<()>,
) -> Result<State<'a, T>> {
    if other.read(|_| ()).is_none() {
        return Ok(state);
    }
    let update =
        |other: &T::In<'_>| state.update(|memory| Ok(T::empty_like(other, memory)), |state| unite(state, other));
    other.read(update).expect("there is another state")
}
