//! The headers of values of variable length, and detoasting.

use pgrx::pg_sys::{self, Datum};

use crate::pg::ffi::guard::{check_interrupts, pg};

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
    // SAFETY: the caller's promise.
    unsafe { in_place(datum).or_else(|| in_place(detoast(datum))).expect("it was detoasted") }
}

/// Lends the payload of any varlena, and frees any copy that this took.
///
/// # Safety
/// The datum is a varlena.
#[inline(always)]
pub(in crate::pg) unsafe fn with_payload<T>(datum: Datum, read: impl FnOnce(&[u8]) -> T) -> T {
    // SAFETY: the caller's promise. The copy is not used once it is freed.
    unsafe {
        let (bytes, copy) = match in_place(datum) {
            Some(bytes) => (bytes, None),
            None => {
                let copy = detoast(datum);
                (payload(copy), Some(copy))
            }
        };
        let result = read(bytes);
        if let Some(copy) = copy {
            free(copy);
        }
        result
    }
}

#[inline(never)]
unsafe fn detoast(datum: Datum) -> Datum {
    check_interrupts();
    // SAFETY: the caller passes a varlena.
    unsafe { pg!(pg_detoast_datum_packed(datum.cast_mut_ptr())).into() }
}

#[inline(never)]
unsafe fn free(copy: Datum) {
    // SAFETY: the caller passes a chunk that is not used again.
    unsafe { pg!(pfree(copy.cast_mut_ptr())) }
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

/// Lends the varlena with a four-byte header, and frees any detoasted copy. The copy of one that only had a short header
/// is small, and is left in the current context to spare each row a call.
///
/// # Safety
/// The datum is a varlena.
#[inline]
pub(super) unsafe fn with_unpacked<S, T>(datum: Datum, read: impl FnOnce(*mut S) -> T) -> T {
    // SAFETY: the caller's promise. The copy is not used once it is freed.
    unsafe {
        let start = unpacked::<S>(datum);
        let result = read(start);
        if in_place(datum).is_none() {
            free(start.into());
        }
        result
    }
}
