//! A set of rows as a function's result. They go to a tuplestore, which spills to disk.

use pgrx::pg_sys::{self, Datum, NodeTag, SetFunctionReturnMode};

use super::info::{Call, Ret};
use crate::pg::datum::{TupleValues, Value, column_type};
use crate::pg::ffi::error::{Result, SqlError};
use crate::pg::ffi::guard::{self, pg};

/// The rows of a function that `RETURNS TABLE`, each a tuple.
pub struct Rows<I>(pub I);

/// A tuple with an item for each column.
pub trait Listed {
    const CLASSES: &'static [&'static str];

    /// Lends each field's datum, and whether it is NULL.
    fn with_datums(self, call: Call<'_>, read: impl FnOnce(&mut [Datum], &mut [bool])) -> Result<()>;
}

macro_rules! fields {
    ($($type:ident $field:ident),*) => {
        impl<$($type: Ret),*> Listed for ($($type,)*) {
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

impl<I: Iterator<Item: Listed>> Ret for Rows<I> {
    const CLASS: &'static str = "table";
    const COLUMNS: &'static [&'static str] = I::Item::CLASSES;

    fn into_datum(self, call: Call<'_>) -> Result<Option<Datum>> {
        let RowSet { store, columns, buffer, .. } = RowSet::begin(call)?;
        if buffer.types().len() != Self::COLUMNS.len() {
            return Err(misplaced());
        }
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

/// Rows of whichever columns the call has. Each value is checked against its column.
pub struct RowSet<'a> {
    store: *mut pg_sys::Tuplestorestate,
    columns: pg_sys::TupleDesc,
    buffer: TupleValues,
    _call: Call<'a>,
}

impl<'a> RowSet<'a> {
    /// Hands the executor an empty store, which it frees.
    pub fn begin(call: Call<'a>) -> Result<Self> {
        let (result, mut columns) = (request(call)?, std::ptr::null_mut());
        // SAFETY: the call is live. An error while the query's context is current aborts the query, which switches to
        // another.
        unsafe {
            let class = pg!(get_call_result_type(call.info, std::ptr::null_mut(), &mut columns));
            if class != pg_sys::TypeFuncClass::TYPEFUNC_COMPOSITE {
                return Err(misplaced());
            }
            let outer = pg_sys::MemoryContextSwitchTo((*(*result).econtext).ecxt_per_query_memory);
            let scrolls = (*result).allowedModes & SetFunctionReturnMode::SFRM_Materialize_Random as i32 != 0;
            (*result).returnMode = SetFunctionReturnMode::SFRM_Materialize;
            (*result).setResult = pg!(tuplestore_begin_heap(scrolls, false, pg_sys::work_mem));
            (*result).setDesc = pg!(CreateTupleDescCopy(columns));
            pg_sys::MemoryContextSwitchTo(outer);
            Ok(Self {
                store: (*result).setResult,
                columns,
                buffer: TupleValues::new(column_type::types(columns)),
                _call: call,
            })
        }
    }

    pub fn push(&mut self, values: &[Option<Value<'_>>]) {
        let (datums, nulls) = self.buffer.fill(values.iter().copied());
        // SAFETY: there is a value of the right type for each column.
        unsafe { pg!(tuplestore_putvalues(self.store, self.columns, datums, nulls)) };
    }
}

impl Ret for RowSet<'_> {
    const CLASS: &'static str = "rows";

    fn into_datum(self, _: Call<'_>) -> Result<Option<Datum>> {
        Ok(Some(Datum::null()))
    }
}

/// The executor that asked for a set.
pub(in crate::pg) fn executor(call: Call<'_>) -> Result<*mut pg_sys::EState> {
    // SAFETY: the request has an expression context.
    Some(unsafe { (*(*request(call)?).econtext).ecxt_estate }).filter(|state| !state.is_null()).ok_or_else(misplaced)
}

fn request(call: Call<'_>) -> Result<*mut pg_sys::ReturnSetInfo> {
    // SAFETY: the call is live, and the node's tag is checked before it is used.
    unsafe {
        let result = (*call.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
        let is_for_a_set = !result.is_null()
            && (*result).type_ == NodeTag::T_ReturnSetInfo
            && (*result).allowedModes & SetFunctionReturnMode::SFRM_Materialize as i32 != 0;
        is_for_a_set.then_some(result).ok_or_else(misplaced)
    }
}

fn misplaced() -> SqlError {
    SqlError::unsupported("this function returns a set, which cannot be accepted here")
}
