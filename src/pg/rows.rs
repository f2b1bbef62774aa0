//! A set of rows as a function's result.

use pgrx::pg_sys::{self, Datum, NodeTag, SetFunctionReturnMode};

use super::call::Ret;
use super::error::{Result, SqlError};
use super::{Call, guard, pg};

/// The rows of a function that `RETURNS TABLE`, each a tuple. They go to a tuplestore, which spills to disk.
pub struct Rows<I>(pub I);

/// A tuple with an item for each column.
pub trait Fields {
    const CLASSES: &'static [&'static str];

    /// Lends each field's datum, and whether it is NULL.
    fn with_datums(self, call: Call<'_>, read: impl FnOnce(&mut [Datum], &mut [bool])) -> Result<()>;
}

macro_rules! fields {
    ($($type:ident $field:ident),*) => {
        impl<$($type: Ret),*> Fields for ($($type,)*) {
            const CLASSES: &'static [&'static str] = &[$($type::CLASS),*];

            fn with_datums(self, call: Call<'_>, read: impl FnOnce(&mut [Datum], &mut [bool])) -> Result<()> {
                let ($($field,)*) = self;
                let row = [$($field.into_datum(call)?),*];
                read(&mut row.map(|value| value.unwrap_or(Datum::null())), &mut row.map(|value| value.is_none()));
                Ok(())
            }
        }
    };
}
fields!(A a, B b, C c);
fields!(A a, B b, C c, D d);

impl<I: Iterator<Item: Fields>> Ret for Rows<I> {
    const CLASS: &'static str = "table";
    const COLUMNS: &'static [&'static str] = I::Item::CLASSES;

    fn into_datum(self, call: Call<'_>) -> Result<Option<Datum>> {
        let (store, columns) = begin(call, Self::COLUMNS.len() as i32)?;
        for row in self.0 {
            guard::check_interrupts();
            // SAFETY: there is a value for each column, of the type that the script declares.
            row.with_datums(call, |values, nulls| unsafe {
                pg!(tuplestore_putvalues(store, columns, values.as_mut_ptr(), nulls.as_mut_ptr()))
            })?;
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
