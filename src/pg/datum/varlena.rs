//! Values of variable length: read in place where they can be.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum};

use super::buffer::Varlena;
use super::layout::Layout;
use super::value::Value;
use crate::pg::call::{Call, FromDatum, Ret};
use crate::pg::ffi::error::Result;
use crate::pg::ffi::guard::{check_interrupts, pg};
use crate::pg::ffi::memory::Context;

pub(in crate::pg) const HEADER: usize = pg_sys::VARHDRSZ;

const _: () = assert!(cfg!(target_endian = "little"), "varlena headers are read in little-endian form");

/// A slice that may start at a null pointer when it is empty.
///
/// # Safety
/// `len` bytes at `start` live for `'a`.
#[inline(always)]
pub(in crate::pg) unsafe fn slice<'a>(start: *const u8, len: usize) -> &'a [u8] {
    // SAFETY: the caller's promise.
    if len == 0 { &[] } else { unsafe { std::slice::from_raw_parts(start, len) } }
}

/// The payload of a varlena that is neither compressed nor stored out of line.
///
/// # Safety
/// The datum is a varlena that lives for `'a`.
#[inline(always)]
pub(in crate::pg) unsafe fn in_place<'a>(datum: Datum) -> Option<&'a [u8]> {
    let start = datum.cast_mut_ptr::<u8>();
    // SAFETY: the first byte tells the header's form, and the header the length, which includes it.
    unsafe {
        match *start {
            1 => None,
            short if short & 1 == 1 => Some(std::slice::from_raw_parts(start.add(1), usize::from(short >> 1) - 1)),
            long if long & 2 == 0 => {
                let len = start.cast::<u32>().read_unaligned() as usize >> 2;
                Some(std::slice::from_raw_parts(start.add(HEADER), len - HEADER))
            }
            _ => None,
        }
    }
}

/// The bytes that a varlena takes in a tuple, with its header.
///
/// # Safety
/// A varlena starts here, and is not a pointer to memory.
#[inline(always)]
pub unsafe fn stored_len(start: *const u8) -> usize {
    // SAFETY: as in `in_place`.
    unsafe {
        match *start {
            1 => 2 + size_of::<pg_sys::varatt_external>(),
            short if short & 1 == 1 => usize::from(short >> 1),
            _ => start.cast::<u32>().read_unaligned() as usize >> 2,
        }
    }
}

/// Whether a varlena is a pointer to a value in a TOAST table.
///
/// # Safety
/// A varlena starts here.
#[inline(always)]
pub(in crate::pg) unsafe fn is_on_disk(start: *const u8) -> bool {
    // SAFETY: a first byte of 1 is followed by a tag.
    unsafe { *start == 1 && u32::from(*start.add(1)) == pg_sys::vartag_external::VARTAG_ONDISK }
}

/// Writes the four-byte header for a payload of `len` bytes.
///
/// # Safety
/// `start` is aligned and writable, and `len` is under 1 GB.
pub(in crate::pg) unsafe fn set_len(start: *mut u8, len: usize) {
    // SAFETY: the caller's promise.
    unsafe { start.cast::<u32>().write(((HEADER + len) << 2) as u32) }
}

/// The payload of any varlena. One that is TOASTed is copied into the current memory context.
///
/// # Safety
/// The datum is a varlena, and it and the current context live for `'a`.
#[inline(always)]
pub(in crate::pg) unsafe fn payload<'a>(datum: Datum) -> &'a [u8] {
    #[inline(never)]
    unsafe fn detoasted<'a>(datum: Datum) -> &'a [u8] {
        // SAFETY: the caller's promise.
        unsafe { in_place(pg!(pg_detoast_datum_packed(datum.cast_mut_ptr())).into()) }.expect("it was detoasted")
    }
    // SAFETY: the caller's promise.
    unsafe { in_place(datum).unwrap_or_else(|| detoasted(datum)) }
}

/// The varlena with a four-byte header, which also aligns it. Any other is copied into the current context.
///
/// # Safety
/// The datum is a varlena.
#[inline]
pub(in crate::pg) unsafe fn unpacked<T>(datum: Datum) -> *mut T {
    let start = datum.cast_mut_ptr::<u8>();
    // SAFETY: the caller's promise.
    unsafe { if *start & 3 == 0 { start.cast() } else { pg!(pg_detoast_datum(start.cast())).cast() } }
}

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
        T::from_varlena(Output(datum, PhantomData))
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
pub struct Output<'a>(Datum, PhantomData<&'a [u8]>);

impl<'a> Output<'a> {
    /// # Safety
    /// The datum is a varlena that lives for `'a`.
    #[inline(always)]
    pub(in crate::pg) unsafe fn new(datum: Datum) -> Self {
        Self(datum, PhantomData)
    }

    pub(in crate::pg) fn datum(self) -> Datum {
        self.0
    }

    /// A copy of what it is stored as. Nothing is detoasted.
    pub fn copy_to<'m>(self, memory: Context<'m>) -> Output<'m> {
        // SAFETY: any varlena is copied as a `bytea` is.
        unsafe { Value::new(self.0, Layout::BYTEA) }.copy_to(memory).varlena()
    }

    /// At least its first `len` bytes if it has so many, and how many it has in all.
    pub fn start(self, len: usize) -> (&'a [u8], usize) {
        // SAFETY: it is a varlena that lives for `'a`, as does the current context.
        unsafe {
            let start = in_place(self.0)
                .unwrap_or_else(|| payload(pg!(pg_detoast_datum_slice(self.0.cast_mut_ptr(), 0, len as i32)).into()));
            (start, pg!(toast_raw_datum_size(self.0)) - HEADER)
        }
    }

    /// Its bytes. If it is TOASTed, they are copied into the current memory context.
    #[inline(always)]
    pub fn bytes(self) -> &'a [u8] {
        // SAFETY: it is a varlena that lives for `'a`, as does the current context.
        unsafe { payload(self.0) }
    }

    /// Its bytes, unless it is TOASTed.
    #[inline(always)]
    pub fn in_place(self) -> Option<&'a [u8]> {
        // SAFETY: it is a varlena that lives for `'a`.
        unsafe { in_place(self.0) }
    }

    /// Lends its bytes, and frees any copy that this took. Sorts and indexes compare in long-lived contexts.
    #[inline(always)]
    pub fn with_bytes<T>(self, reader: impl FnOnce(&[u8]) -> T) -> T {
        match self.in_place() {
            Some(bytes) => reader(bytes),
            None => self.with_copy(reader),
        }
    }

    #[inline(never)]
    fn with_copy<T>(self, reader: impl FnOnce(&[u8]) -> T) -> T {
        check_interrupts();
        // SAFETY: it is a TOASTed varlena, and the copy is not used once it is freed.
        unsafe {
            let copy = pg!(pg_detoast_datum_packed(self.0.cast_mut_ptr()));
            let result = reader(payload(copy.into()));
            pg!(pfree(copy.cast()));
            result
        }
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
        Ok(Some(self.0))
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
        if *new == *self.bytes { self.original } else { Output(new.settle(), PhantomData) }
    }
}

impl<'a> FromVarlena<'a> for Stored<'a> {
    #[inline]
    fn from_varlena(original: Output<'a>) -> Result<Self> {
        Ok(Self { original, bytes: original.bytes() })
    }
}
