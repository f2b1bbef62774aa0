//! An array's shape and elements, read in place.

use pgrx::pg_sys::{self, Oid};

use super::layout::{Class, Layout};
use super::value::Value;
use crate::pg::ffi::error::Result;
use crate::pg::ffi::guard;

/// An array that is neither TOASTed nor expanded.
#[derive(Clone, Copy)]
pub struct Array<'a> {
    element_type: Oid,
    lengths: &'a [i32],
    lower_bounds: &'a [i32],
    /// A bit for each element that is not NULL, if any may be.
    present: Option<*const u8>,
    data: *const u8,
}

impl<'a> Array<'a> {
    /// Lends a value as an array.
    #[inline]
    pub fn with<T>(value: Value<'_>, read: impl FnOnce(Array<'_>) -> T) -> T {
        // SAFETY: the array stays in place while it is lent.
        value.with_unpacked(Class::Array, |start| read(unsafe { Array::at(start) }))
    }

    /// # Safety
    /// An array with a four-byte header starts here, and lives for `'a`.
    #[inline]
    pub(in crate::pg) unsafe fn at(start: *mut pg_sys::ArrayType) -> Self {
        // SAFETY: an array is a header, the lengths, the lower bounds, perhaps a bitmap, and the data.
        unsafe {
            let header = start.read();
            let shape = std::slice::from_raw_parts(start.add(1).cast::<i32>(), 2 * header.ndim as usize);
            let (lengths, lower_bounds) = shape.split_at(header.ndim as usize);
            let after_shape = size_of_val(&header) + size_of_val(shape);
            let (present, data) = match header.dataoffset {
                0 => (None, after_shape.next_multiple_of(pg_sys::MAXIMUM_ALIGNOF as usize)),
                offset => (Some(start.cast::<u8>().cast_const().add(after_shape)), offset as usize),
            };
            Self { element_type: header.elemtype, lengths, lower_bounds, present, data: start.cast::<u8>().add(data) }
        }
    }

    pub fn element_type(self) -> Oid {
        self.element_type
    }

    /// The length and the lower bound of each dimension.
    pub fn dimensions(self) -> (&'a [i32], &'a [i32]) {
        (self.lengths, self.lower_bounds)
    }

    /// The number of elements, NULL or not.
    #[inline]
    pub fn count(self) -> usize {
        self.lengths.iter().map(|&len| len as usize).reduce(usize::wrapping_mul).unwrap_or(0)
    }

    /// The elements in storage order. The layout is that of [`Self::element_type`].
    #[inline]
    pub fn elements(self, layout: Layout) -> impl Iterator<Item = Option<Value<'a>>> {
        assert!(layout.oid == self.element_type, "the array has other elements");
        let mut next = self.data;
        // SAFETY: the bitmap has a bit for each element, and the data a value for each bit that is set.
        (0..self.count()).map(move |index| unsafe {
            self.present.is_none_or(|bits| *bits.add(index / 8) >> (index % 8) & 1 == 1).then(|| {
                let start = next;
                next =
                    next.wrapping_add((layout.stored_len(start) + layout.alignment() - 1) & !(layout.alignment() - 1));
                Value::new(layout.fetch(start), layout)
            })
        })
    }

    /// Visits the elements that are not NULL.
    pub fn for_each_element(self, mut visit: impl FnMut(Value<'a>) -> Result<()>) -> Result<()> {
        self.elements(Layout::of(self.element_type)).flatten().try_for_each(|element| {
            guard::check_interrupts();
            visit(element)
        })
    }
}
