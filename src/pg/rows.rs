//! A set of rows as a function's result.

use pgrx::pg_sys::{self, Datum, NodeTag, SetFunctionReturnMode};

use super::call::Ret;
use super::error::{Result, SqlError};
use super::{Call, guard, pg};

/// The rows of a function that `RETURNS TABLE` with three columns. They go to a tuplestore, which spills to disk.
pub struct Rows<I>(pub I);

impl<A: Ret, B: Ret, C: Ret, I: Iterator<Item = (A, B, C)>> Ret for Rows<I> {
    const CLASS: &'static str = "table";
    const COLUMNS: &'static [&'static str] = &[A::CLASS, B::CLASS, C::CLASS];

    fn into_datum(self, call: Call<'_>) -> Result<Option<Datum>> {
        let (store, columns) = begin(call, 3)?;
        for (a, b, c) in self.0 {
            guard::check_interrupts();
            let row = [a.into_datum(call)?, b.into_datum(call)?, c.into_datum(call)?];
            let mut values = row.map(|value| value.unwrap_or(Datum::null()));
            let mut nulls = row.map(|value| value.is_none());
            // SAFETY: there is a value for each column, of the type that the script declares.
            unsafe { pg!(tuplestore_putvalues(store, columns, values.as_mut_ptr(), nulls.as_mut_ptr())) };
        }
        Ok(Some(Datum::null()))
    }
}

/// Hands the executor an empty store for rows of `arity` columns, which it frees.
fn begin(call: Call<'_>, arity: i32) -> Result<(*mut pg_sys::Tuplestorestate, pg_sys::TupleDesc)> {
    // SAFETY: the call is live, and the node's tag is checked before it is used. An error while the query's context
    // is current aborts the query, which switches to another.
    unsafe {
        let result = (*call.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
        let allows = |mode| (*result).allowedModes & mode as i32 != 0;
        let mut columns = std::ptr::null_mut();
        if result.is_null()
            || (*result).type_ != NodeTag::T_ReturnSetInfo
            || !allows(SetFunctionReturnMode::SFRM_Materialize)
            || pg!(get_call_result_type(call.info, std::ptr::null_mut(), &mut columns))
                != pg_sys::TypeFuncClass::TYPEFUNC_COMPOSITE
            || (*columns).natts != arity
        {
            return Err(SqlError::unsupported("this function returns a set, which cannot be accepted here"));
        }
        let outer = pg_sys::MemoryContextSwitchTo((*(*result).econtext).ecxt_per_query_memory);
        let scrolls = allows(SetFunctionReturnMode::SFRM_Materialize_Random);
        (*result).returnMode = SetFunctionReturnMode::SFRM_Materialize;
        (*result).setResult = pg!(tuplestore_begin_heap(scrolls, false, pg_sys::work_mem));
        (*result).setDesc = pg!(CreateTupleDescCopy(columns));
        pg_sys::MemoryContextSwitchTo(outer);
        Ok(((*result).setResult, columns))
    }
}
