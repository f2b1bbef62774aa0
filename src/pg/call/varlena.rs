//! A varlena as an argument or a result.

use pgrx::pg_sys::Datum;

use super::info::{Call, FromDatum, Ret};
use crate::pg::datum::varlena::payload;
use crate::pg::datum::{Layout, Value, Varlena};
use crate::pg::ffi::error::Result;
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::MemoryContext;

/// What can be made from any varlena, because it checks what it reads.
pub trait FromVarlena<'a>: Sized {
    /// As [`FromDatum::CLASS`].
    const CLASS: &'static str = "varlena";

    fn from_varlena(varlena: Output<'a>) -> Result<Self>;
}

impl<'a, T: FromVarlena<'a>> FromDatum<'a> for T {
    const CLASS: &'static str = <T as FromVarlena>::CLASS;

    #[inline(always)]
    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: the caller's promise.
        T::from_varlena(unsafe { Output::new(datum, MemoryContext::current()) })
    }
}

/// A `bytea` or `text`, or the bytes of a sketch, unchecked.
impl<'a> FromVarlena<'a> for &'a [u8] {
    #[inline(always)]
    fn from_varlena(varlena: Output<'a>) -> Result<Self> {
        Ok(varlena.bytes())
    }
}

/// A varlena that is passed on unread: an argument as it came, TOASTed or not, or a new one.
#[derive(Clone, Copy)]
pub struct Output<'a> {
    /// Any varlena is read as a `bytea` is.
    value: Value<'a>,
    /// Where a detoasted copy goes, whichever context is current by then.
    memory: MemoryContext<'a>,
}

impl<'a> Output<'a> {
    /// # Safety
    /// The datum is a varlena that lives for `'a`.
    #[inline(always)]
    pub(super) unsafe fn new(datum: Datum, memory: MemoryContext<'a>) -> Self {
        // SAFETY: the caller's promise.
        Self { value: unsafe { Value::new(datum, Layout::BYTEA) }, memory }
    }

    pub(super) fn datum(self) -> Datum {
        self.value.datum()
    }

    /// A copy of what it is stored as. Nothing is detoasted.
    pub fn copy_to<'m>(self, memory: MemoryContext<'m>) -> Output<'m> {
        Output { value: self.value.copy_to(memory), memory }
    }

    /// At least its first `len` bytes if it has so many, and how many it has in all.
    pub fn start(self, len: usize) -> (&'a [u8], usize) {
        // SAFETY: it is a varlena, and the slice is made in a context that lives for `'a`.
        let fetch = || unsafe {
            let slice = pg!(pg_detoast_datum_slice(self.datum().cast_mut_ptr(), 0, len as i32));
            payload(slice.into())
        };
        (self.in_place().unwrap_or_else(|| self.memory.within(fetch)), self.value.payload_len())
    }

    /// Its bytes. If it is TOASTed, they are copied into the memory of the call.
    #[inline(always)]
    pub fn bytes(self) -> &'a [u8] {
        self.value.bytes(self.memory)
    }

    /// Its bytes, unless it is TOASTed.
    #[inline(always)]
    pub fn in_place(self) -> Option<&'a [u8]> {
        self.value.bytes_in_place()
    }

    /// Lends its bytes, and frees any copy that this took. Sorts and indexes compare in long-lived contexts.
    #[inline(always)]
    pub fn with_bytes<T>(self, read: impl FnOnce(&[u8]) -> T) -> T {
        self.value.with_bytes(read)
    }
}

impl Varlena {
    /// Makes it something that this call can read and return.
    pub fn into_output(self, call: Call<'_>) -> Output<'_> {
        self.into_memory(call.memory())
    }

    fn into_memory(self, memory: MemoryContext<'_>) -> Output<'_> {
        // SAFETY: it is a varlena, and is now in that context.
        unsafe { Output::new(self.move_to(memory), memory) }
    }
}

impl<'a> FromVarlena<'a> for Output<'a> {
    #[inline(always)]
    fn from_varlena(varlena: Self) -> Result<Self> {
        Ok(varlena)
    }
}

impl Ret for Output<'_> {
    const CLASS: &'static str = "varlena";

    fn into_datum(self, _: Call<'_>) -> Result<Option<Datum>> {
        Ok(Some(self.datum()))
    }
}

/// A varlena argument that has been read, and may yet be returned as it came.
#[derive(Clone, Copy)]
pub struct Stored<'a> {
    pub original: Output<'a>,
    pub bytes: &'a [u8],
}

impl<'a> Stored<'a> {
    /// The argument itself if `new` has its bytes, so that an `UPDATE` writes no new TOAST value.
    pub fn replaced_by(self, new: Varlena) -> Output<'a> {
        if *new == *self.bytes { self.original } else { new.into_memory(self.original.memory) }
    }
}

impl<'a> FromVarlena<'a> for Stored<'a> {
    #[inline]
    fn from_varlena(original: Output<'a>) -> Result<Self> {
        Ok(Self { original, bytes: original.bytes() })
    }
}

impl Ret for Varlena {
    const CLASS: &'static str = "varlena";

    fn into_datum(self, call: Call<'_>) -> Result<Option<Datum>> {
        Ok(Some(self.move_to(call.memory())))
    }
}
