//! The calling convention: a `FunctionCallInfo`, and what can be read from it and returned.

use pgrx::pg_sys::{self, Datum, FunctionCallInfo};

use crate::pg::ffi::error::{Result, SqlError, SqlState};
use crate::pg::ffi::memory::MemoryContext;

/// What can be read from a call's arguments.
pub trait Arg<'a>: Sized {
    /// The SQL types that this may be declared as. See [`signature`](super::signature).
    const CLASS: &'static str;
    /// Whether it may be NULL, or missing from an overload.
    const NULLABLE: bool = false;

    /// Reads at the cursor, and moves it past what was read.
    ///
    /// # Safety
    /// The call has one cursor, and the function's declaration has the SQL type there that `Self` stands for.
    unsafe fn read(call: Call<'a>, cursor: &mut Cursor) -> Result<Self>;
}

/// How far a call's arguments have been read.
#[derive(Default)]
pub struct Cursor {
    pub(in crate::pg) position: usize,
    pub(in crate::pg) has_site: bool,
}

impl Cursor {
    /// The position of the next argument.
    #[inline(always)]
    pub(in crate::pg) fn advance(&mut self) -> usize {
        self.position += 1;
        self.position - 1
    }
}

/// What can be read from one argument that is not NULL.
pub trait FromDatum<'a>: Sized {
    /// As [`Arg::CLASS`].
    const CLASS: &'static str;

    /// # Safety
    /// The datum has the SQL type that `Self` stands for. It and the current context live for `'a`.
    unsafe fn from_datum(datum: Datum) -> Result<Self>;
}

/// What a function can return.
pub trait Ret {
    /// As [`Arg::CLASS`].
    const CLASS: &'static str;
    /// The class of each column of a `record` or a `table`.
    const COLUMNS: &'static [&'static str] = &[];

    /// The datum, or `None` for NULL.
    fn into_datum(self, call: Call<'_>) -> Result<Option<Datum>>;
}

/// One call of a SQL function. What it lends lives until the call returns.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub(in crate::pg) info: FunctionCallInfo,
    memory: MemoryContext<'a>,
}

impl<'a> Call<'a> {
    /// # Safety
    /// `info` is a call in progress for all of `'a`, and the current context is its caller's.
    #[inline(always)]
    pub unsafe fn new(info: FunctionCallInfo) -> Self {
        // SAFETY: the caller resets its context only after the call.
        Self { info, memory: unsafe { MemoryContext::current() } }
    }

    /// The number of arguments.
    #[inline(always)]
    pub fn arity(self) -> usize {
        // SAFETY: the call is live.
        unsafe { (*self.info).nargs as usize }
    }

    /// The context that was current when the call began. The result goes there.
    #[inline(always)]
    pub fn memory(self) -> MemoryContext<'a> {
        self.memory
    }

    /// An argument, or `None` if it is NULL or was not passed.
    #[inline(always)]
    pub(in crate::pg) fn datum(self, position: usize) -> Option<Datum> {
        // SAFETY: a call has `nargs` arguments after its header.
        let argument = (position < self.arity())
            .then(|| unsafe { *(&raw const (*self.info).args).cast::<pg_sys::NullableDatum>().add(position) })?;
        (!argument.isnull).then_some(argument.value)
    }

    /// Hands the result to PostgreSQL.
    #[inline(always)]
    pub fn finish(self, result: impl Ret) -> Result<Datum> {
        Ok(result.into_datum(self)?.unwrap_or_else(|| {
            // SAFETY: the call is live.
            unsafe { (*self.info).isnull = true };
            Datum::null()
        }))
    }
}

impl<'a> Arg<'a> for Call<'a> {
    const CLASS: &'static str = "call";

    #[inline(always)]
    unsafe fn read(call: Call<'a>, _: &mut Cursor) -> Result<Self> {
        Ok(call)
    }
}

/// `None` where the argument is NULL, or where this overload does not have it.
impl<'a, T: FromDatum<'a>> Arg<'a> for Option<T> {
    const CLASS: &'static str = T::CLASS;
    const NULLABLE: bool = true;

    #[inline(always)]
    unsafe fn read(call: Call<'a>, cursor: &mut Cursor) -> Result<Self> {
        // SAFETY: the caller's promise.
        call.datum(cursor.advance()).map(|datum| unsafe { T::from_datum(datum) }).transpose()
    }
}

impl<'a, T: FromDatum<'a>> Arg<'a> for T {
    const CLASS: &'static str = T::CLASS;

    #[inline(always)]
    unsafe fn read(call: Call<'a>, cursor: &mut Cursor) -> Result<Self> {
        // SAFETY: the caller's promise.
        unsafe { <Option<T> as Arg>::read(call, cursor) }?.ok_or_else(|| null_argument(cursor.position))
    }
}

#[cold]
pub(in crate::pg) fn null_argument(number: usize) -> SqlError {
    SqlError::new(SqlState::ERRCODE_NULL_VALUE_NOT_ALLOWED, format!("argument {number} must not be null"))
}

impl<T: Ret> Ret for Option<T> {
    const CLASS: &'static str = T::CLASS;
    const COLUMNS: &'static [&'static str] = T::COLUMNS;

    #[inline(always)]
    fn into_datum(self, call: Call<'_>) -> Result<Option<Datum>> {
        self.map_or(Ok(None), |result| result.into_datum(call))
    }
}

impl<T: Ret, E: Into<SqlError>> Ret for Result<T, E> {
    const CLASS: &'static str = T::CLASS;
    const COLUMNS: &'static [&'static str] = T::COLUMNS;

    #[inline(always)]
    fn into_datum(self, call: Call<'_>) -> Result<Option<Datum>> {
        self.map_err(Into::into)?.into_datum(call)
    }
}
