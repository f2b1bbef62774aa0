//! The `internal` state of an aggregate.

use pgrx::pg_sys::{self, Datum, NodeTag};

use super::info::{Arg, Call, Cursor, Ret};
use crate::pg::catalog::ValueType;
use crate::pg::ffi::error::{Result, SqlError};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::{MemoryContext, Resident};
use crate::pg::ffi::node::items;

/// A pointer to the state, or NULL before the first row.
///
/// The state is only ever lent to a closure, so no reference to it or its memory can be kept.
pub struct State<'a, R: Resident> {
    pointer: *mut R::In<'a>,
    call: Call<'a>,
}

impl<'a, R: Resident> State<'a, R> {
    /// A state that lives only until the next row, as a deserialized one does.
    pub fn transient(
        call: Call<'a>,
        make: impl for<'m> FnOnce(MemoryContext<'m>) -> Result<R::In<'m>>,
    ) -> Result<Self> {
        let memory = call.memory();
        Ok(Self { pointer: memory.place(make(memory)?), call })
    }

    /// Runs `read` on the state, if there is one yet.
    #[inline(always)]
    pub fn read<T>(&self, read: impl FnOnce(&R::In<'_>) -> T) -> Option<T> {
        // SAFETY: the pointer is null or what an earlier call of this aggregate returned, and no other argument has it.
        unsafe { self.pointer.as_ref() }.map(read)
    }

    /// Runs `change` on the state, if there is one yet.
    #[inline(always)]
    pub fn change<T>(&mut self, change: impl FnOnce(&mut R::In<'_>) -> T) -> Option<T> {
        // SAFETY: as in `read`.
        unsafe { self.pointer.as_mut() }.map(change)
    }

    /// Runs `update` on the state, which `make` first creates in the aggregate's context if there is none yet.
    #[inline(always)]
    pub fn update(
        mut self,
        make: impl for<'m> FnOnce(MemoryContext<'m>) -> Result<R::In<'m>>,
        update: impl FnOnce(&mut R::In<'_>) -> Result<()>,
    ) -> Result<Self> {
        if self.pointer.is_null() {
            self.pointer = create(self.call, make)?;
        }
        // SAFETY: as in `read`.
        update(unsafe { &mut *self.pointer })?;
        Ok(self)
    }
}

#[inline(never)]
fn create<'a, T>(call: Call<'a>, make: impl FnOnce(MemoryContext<'a>) -> Result<T>) -> Result<*mut T> {
    let mut context = std::ptr::null_mut();
    // SAFETY: the call is live, and the aggregate's context lasts as long as the state is passed around.
    let memory = unsafe {
        if pg!(AggCheckCallContext(call.info, &mut context)) == 0 {
            return Err(SqlError::data("this function can only be called by an aggregate"));
        }
        MemoryContext::new(context)
    };
    Ok(memory.place(make(memory)?))
}

impl<'a, R: Resident> Arg<'a> for State<'a, R> {
    const CLASS: &'static str = "state";

    #[inline(always)]
    unsafe fn read(call: Call<'a>, cursor: &mut Cursor) -> Result<Self> {
        Ok(Self { pointer: call.datum(cursor.advance()).map_or(std::ptr::null_mut(), Datum::cast_mut_ptr), call })
    }
}

impl<R: Resident> Ret for State<'_, R> {
    const CLASS: &'static str = "state";

    #[inline(always)]
    fn into_datum(self, _: Call<'_>) -> Result<Option<Datum>> {
        Ok((!self.pointer.is_null()).then(|| self.pointer.into()))
    }
}

/// The type of a transition function's argument where it has no expression of its own.
///
/// Citus runs an aggregate on its shards inside a wrapper aggregate of two arguments: the OID of the real one,
/// and its one input or else a row of its inputs.
pub(in crate::pg) fn wrapped_value_type(call: Call<'_>, position: usize) -> Option<ValueType> {
    // The state comes before the inputs.
    let field = position.checked_sub(1)?;
    // SAFETY: these are nodes of the running plan, and each one's tag is checked before it is cast.
    unsafe {
        let &[_, inputs] = items::<pg_sys::TargetEntry>(pg!(AggGetAggref(call.info)).as_ref()?.args) else {
            return None;
        };
        let mut input = (*inputs).expr;
        if call.arity() > 2 {
            let row = ((*input).type_ == NodeTag::T_RowExpr).then(|| input.cast::<pg_sys::RowExpr>())?;
            let fields = items((*row).args);
            input = *fields.get(field).filter(|_| fields.len() == call.arity() - 1)?;
        }
        Some(ValueType { oid: pg!(exprType(input.cast())), collation: pg!(exprCollation(input.cast())) })
    }
}
