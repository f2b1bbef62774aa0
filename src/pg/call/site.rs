//! What a function keeps for one place in a query that calls it, and the arguments whose types only that place knows.

use std::marker::PhantomData;

use pgrx::pg_sys;

use super::aggregate;
use super::info::{Arg, Call, Cursor, null_argument};
use crate::pg::catalog::ValueType;
use crate::pg::datum::{Layout, Value};
use crate::pg::ffi::error::{Result, SqlError, SqlState};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::MemoryContext;

/// The `T` of this call's place in the query.
///
/// A function's signature has at most one, so the place never holds another type. It is not `Copy`, and opening it
/// uses it up, so there is never a second reference.
pub struct CallSite<'a, T>(Call<'a>, PhantomData<&'a mut T>);

struct Cached<T> {
    layouts: Box<[Layout]>,
    value: T,
}

impl<'a, T: 'static> CallSite<'a, T> {
    /// The value, which is made on the first call and dropped with the query, and this call's arguments.
    #[inline(always)]
    pub fn open(self, make: impl FnOnce(Arguments<'_>) -> Result<T>) -> Result<(&'a mut T, Arguments<'a>)> {
        let call = self.0;
        // SAFETY: the call is live, and `fn_extra` is null or what an earlier call of this function left there.
        // The executor does not enter an expression again before it has left it.
        let Cached { layouts, value } = unsafe {
            match (*call.info).flinfo.as_ref().map(|function| function.fn_extra).filter(|extra| !extra.is_null()) {
                Some(extra) => &mut *extra.cast(),
                None => &mut *self.fill(make)?,
            }
        };
        Ok((value, Arguments { call, layouts }))
    }

    #[cold]
    #[inline(never)]
    fn fill(self, make: impl FnOnce(Arguments<'_>) -> Result<T>) -> Result<*mut Cached<T>> {
        let call = self.0;
        let layout = |position| value_type(call, position).map_or(Layout::OPAQUE, |known| Layout::of(known.oid));
        let layouts: Box<[Layout]> = (0..call.arity()).map(layout).collect();
        let cached = Cached { value: make(Arguments { call, layouts: &layouts })?, layouts };
        // SAFETY: the function record and its context outlive the call, as does the current context.
        unsafe {
            let Some(function) = (*call.info).flinfo.as_mut() else {
                return Ok(MemoryContext::current().adopt(cached));
            };
            function.fn_extra = MemoryContext::new(function.fn_mcxt).adopt(cached).cast();
            Ok(function.fn_extra.cast())
        }
    }
}

impl<'a, T> Arg<'a> for CallSite<'a, T> {
    const CLASS: &'static str = "site";

    #[inline(always)]
    unsafe fn read(call: Call<'a>, cursor: &mut Cursor) -> Result<Self> {
        assert!(!std::mem::replace(&mut cursor.has_site, true), "a function has one site");
        Ok(Self(call, PhantomData))
    }
}

/// An argument that is not NULL, and whose type the script does not fix. [`Arguments::read`] gives its value.
#[derive(Clone, Copy)]
pub struct Any(usize);

impl<'a> Arg<'a> for Option<Any> {
    const CLASS: &'static str = "any";
    const NULLABLE: bool = true;

    #[inline(always)]
    unsafe fn read(call: Call<'a>, cursor: &mut Cursor) -> Result<Self> {
        let position = cursor.advance();
        Ok(call.datum(position).map(|_| Any(position)))
    }
}

impl<'a> Arg<'a> for Any {
    const CLASS: &'static str = "any";

    #[inline(always)]
    unsafe fn read(call: Call<'a>, cursor: &mut Cursor) -> Result<Self> {
        // SAFETY: the caller's promise.
        unsafe { Option::<Self>::read(call, cursor) }?.ok_or_else(|| null_argument(cursor.position))
    }
}

/// A call's arguments, with the types that the query gives them.
#[derive(Clone, Copy)]
pub struct Arguments<'a> {
    call: Call<'a>,
    layouts: &'a [Layout],
}

impl<'a> Arguments<'a> {
    #[inline(always)]
    pub fn arity(self) -> usize {
        self.call.arity()
    }

    pub fn call(self) -> Call<'a> {
        self.call
    }

    /// `None` where it is NULL or was not passed.
    #[inline(always)]
    pub fn value(self, position: usize) -> Option<Value<'a>> {
        // SAFETY: arguments outlive the call, and have the types that they had on the first call from this place.
        self.call.datum(position).map(|datum| unsafe { Value::new(datum, self.layouts[position]) })
    }

    #[inline(always)]
    pub fn read(self, Any(position): Any) -> Value<'a> {
        self.value(position).expect("it is an argument of this call")
    }

    pub fn value_type(self, position: usize) -> Result<ValueType> {
        value_type(self.call, position).ok_or_else(|| {
            SqlError::new(SqlState::ERRCODE_INDETERMINATE_DATATYPE, "could not determine the type of the value")
        })
    }

    /// Whether the argument is a constant or one of the statement's parameters.
    pub fn is_given(self, position: usize) -> bool {
        // SAFETY: as in `is_variadic`.
        unsafe { pg!(get_fn_expr_arg_stable((*self.call.info).flinfo, position as i32)) }
    }

    /// Whether the query passed an array with the word `VARIADIC`.
    pub fn is_variadic(self) -> bool {
        // SAFETY: the call is live, and the lookup accepts a missing function record or expression.
        unsafe { pg!(get_fn_expr_variadic((*self.call.info).flinfo)) }
    }
}

fn value_type(call: Call<'_>, position: usize) -> Option<ValueType> {
    // SAFETY: as in `is_variadic`.
    let (oid, collation) =
        unsafe { (pg!(get_fn_expr_argtype((*call.info).flinfo, position as i32)), (*call.info).fncollation) };
    if oid == pg_sys::InvalidOid {
        return aggregate::wrapped_value_type(call, position);
    }
    Some(ValueType { oid, collation })
}
