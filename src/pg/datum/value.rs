//! A datum whose type is known only when the query runs.
//!
//! A [`Value`] carries its type's [`Layout`], which is checked before its datum is followed as a pointer.

use std::ffi::CStr;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, Oid};

use super::layout::{Class, Layout};
use super::varlena;
use crate::pg::ffi::guard::{pg, protect};
use crate::pg::ffi::memory::MemoryContext;
use crate::pg::ffi::string;

/// A datum that is not NULL.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub(super) datum: Datum,
    pub(super) layout: Layout,
    pub(super) lifetime: PhantomData<&'a ()>,
}

impl<'a> Value<'a> {
    /// # Safety
    /// The datum has this layout, and what it points to lives for `'a`.
    #[inline(always)]
    pub unsafe fn new(datum: Datum, layout: Layout) -> Self {
        Self { datum, layout, lifetime: PhantomData }
    }

    /// Whether a type's values are signed integers, and are ordered as those.
    pub fn is_number(value_type: Oid) -> bool {
        use pgrx::pg_sys::{DATEOID, INT2OID, INT4OID, INT8OID, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID};
        [INT2OID, INT4OID, INT8OID, DATEOID, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID].contains(&value_type)
    }

    /// A value of such a type.
    pub fn number(number: i64, layout: Layout) -> Self {
        assert!(Self::is_number(layout.oid), "the type is no number");
        Self { datum: number.into(), layout, lifetime: PhantomData }
    }

    #[inline(always)]
    pub fn datum(self) -> Datum {
        self.datum
    }

    #[inline(always)]
    pub fn layout(self) -> Layout {
        self.layout
    }

    /// The same bytes as a value of another type, which stores them alike.
    pub fn stored_as(self, layout: Layout) -> Self {
        assert!(self.layout.is_stored_as(layout), "the type is stored otherwise");
        Self { layout, ..self }
    }

    /// The bits of a value that is passed by value.
    #[inline(always)]
    pub fn word(self) -> u64 {
        self.datum.value() as u64
    }

    /// An `oid` or a `regclass`.
    pub fn oid(self) -> Oid {
        (self.word() as u32).into()
    }

    /// Whether the two are stored alike. Equal values need not be.
    #[inline]
    pub fn is_identical(self, other: Value<'_>) -> bool {
        if self.layout.is_word() { self.word() == other.word() } else { self.image() == other.image() }
    }

    /// A copy of what it is stored as. Nothing is detoasted.
    pub fn copy_to<'m>(self, memory: MemoryContext<'m>) -> Value<'m> {
        unsafe extern "C-unwind" {
            fn datumCopy(value: Datum, by_value: bool, len: i32) -> Datum;
        }
        let Self { datum, layout, .. } = self;
        // SAFETY: the datum has this layout.
        memory
            .within(|| unsafe { Value::new(protect(|| datumCopy(datum, layout.is_word(), layout.len.into())), layout) })
    }

    /// A signed integer whose type leaves so many high bits of the word unused. They may hold anything.
    #[inline(always)]
    pub fn signed(self, unused_bits: u32) -> i64 {
        (self.word() << unused_bits) as i64 >> unused_bits
    }

    #[inline(always)]
    fn varlena(self) -> Datum {
        assert!(self.layout.is_varlena(), "the value is no varlena");
        self.datum
    }

    /// The payload of a varlena, unless it is TOASTed.
    #[inline(always)]
    pub fn bytes_in_place(self) -> Option<&'a [u8]> {
        // SAFETY: it is a varlena that lives for `'a`.
        unsafe { varlena::in_place(self.varlena()) }
    }

    /// The payload of a varlena. One that is TOASTed is copied into `memory`.
    #[inline(always)]
    pub fn bytes(self, memory: MemoryContext<'a>) -> &'a [u8] {
        // SAFETY: the varlena and the context live for `'a`.
        self.bytes_in_place().unwrap_or_else(|| memory.within(|| unsafe { varlena::payload(self.datum) }))
    }

    /// Lends the payload of a varlena, and frees any copy that this took.
    #[inline(always)]
    pub fn with_bytes<T>(self, read: impl FnOnce(&[u8]) -> T) -> T {
        // SAFETY: it is a varlena.
        unsafe { varlena::with_payload(self.varlena(), read) }
    }

    /// The length of a varlena's payload, once it is fetched and decompressed.
    pub fn payload_len(self) -> usize {
        // SAFETY: it is a varlena.
        unsafe { pg!(toast_raw_datum_size(self.varlena())) - varlena::HEADER }
    }

    /// A `text`, in UTF-8.
    pub fn text(self) -> String {
        self.with_bytes(string::decode)
    }

    /// A value of `N` bytes that is passed by reference.
    #[inline(always)]
    pub fn fixed<const N: usize>(self) -> &'a [u8; N] {
        assert!(self.layout.class == Class::Fixed && self.layout.fixed_len() == Some(N), "the value has another size");
        // SAFETY: it points to so many bytes.
        unsafe { &*self.datum.cast_mut_ptr() }
    }

    /// The text of a `name`, a `cstring` or a literal that has no type yet.
    pub fn c_bytes(self) -> &'a [u8] {
        assert!(matches!(self.layout.class, Class::Fixed | Class::CString), "the value is no string");
        CStr::from_bytes_until_nul(self.image()).expect("a string is terminated").to_bytes()
    }

    /// The bytes that a value which is passed by reference is stored as, header and all. Nothing is detoasted.
    #[inline(always)]
    pub fn image(self) -> &'a [u8] {
        assert!(!self.layout.is_word() && !self.is_in_memory(), "the value has no image");
        let start = self.datum.cast_mut_ptr();
        // SAFETY: a value of this layout starts there.
        unsafe { std::slice::from_raw_parts(start, self.layout.stored_len(start)) }
    }

    /// Whether a copy for each row of a batch takes little memory.
    pub fn is_small(self) -> bool {
        self.layout.is_word() || !self.is_in_memory() && self.image().len() <= 128
    }

    /// Whether it only points to a varlena elsewhere in memory, such as an expanded array.
    #[inline(always)]
    pub(super) fn is_in_memory(self) -> bool {
        let start = self.datum.cast_mut_ptr::<u8>();
        // SAFETY: a varlena starts there. A first byte of 1 starts a pointer.
        self.layout.is_varlena() && unsafe { *start == 1 && !varlena::is_on_disk(start) }
    }

    /// Lends a varlena of this class with a four-byte header, which also aligns it.
    #[inline]
    pub(super) fn with_unpacked<S, T>(self, class: Class, read: impl FnOnce(*mut S) -> T) -> T {
        assert!(self.layout.class == class, "the value is of another class of type");
        // SAFETY: these classes are varlenas.
        unsafe { varlena::with_unpacked(self.datum, read) }
    }
}

/// A `bigint`.
impl From<i64> for Value<'_> {
    fn from(number: i64) -> Self {
        Self { datum: number.into(), layout: Layout::BIGINT, lifetime: PhantomData }
    }
}

impl From<bool> for Value<'_> {
    fn from(truth: bool) -> Self {
        Self { datum: truth.into(), layout: Layout::BOOLEAN, lifetime: PhantomData }
    }
}

/// A `"char"`.
impl From<u8> for Value<'_> {
    fn from(letter: u8) -> Self {
        Self { datum: letter.into(), layout: Layout::CHAR, lifetime: PhantomData }
    }
}

impl<'a> Value<'a> {
    /// Reads the text form of a type.
    pub fn parse(memory: MemoryContext<'a>, oid: Oid, text: &str) -> Self {
        let (mut input, mut parameter, text) = (pg_sys::InvalidOid, pg_sys::InvalidOid, string::write(text));
        // SAFETY: the function is the type's own, and gives a new value for any text or raises an error.
        memory.within(|| unsafe {
            pg!(getTypeInputInfo(oid, &mut input, &mut parameter));
            Self::new(pg!(OidInputFunctionCall(input, pg!(pstrdup(text.as_ptr())), parameter, -1)), Layout::of(oid))
        })
    }
}
