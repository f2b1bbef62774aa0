//! How a type's values are stored, and so what they may be read as.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, Oid};

use super::varlena;
use crate::pg::ffi::guard::pg;

/// Only the catalog can make one, so it is true of its type.
#[derive(Clone, Copy, PartialEq)]
pub struct Layout {
    pub(in crate::pg) oid: Oid,
    pub(in crate::pg) len: i16,
    alignment: u8,
    pub(in crate::pg) class: Class,
}

/// From `Varlena` on, they are all varlenas.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(in crate::pg) enum Class {
    Word,
    Fixed,
    CString,
    Varlena,
    Array,
    Row,
    Range,
    Multirange,
}

impl Layout {
    /// For a datum of no known type, which can be read as nothing but its bits.
    pub const OPAQUE: Self = Self { oid: pg_sys::InvalidOid, len: 8, alignment: 8, class: Class::Word };
    pub(in crate::pg) const BIGINT: Self = Self { oid: pg_sys::INT8OID, ..Self::OPAQUE };
    pub(in crate::pg) const BOOLEAN: Self = Self { oid: pg_sys::BOOLOID, len: 1, alignment: 1, class: Class::Word };
    pub(in crate::pg) const CHAR: Self = Self { oid: pg_sys::CHAROID, ..Self::BOOLEAN };
    pub(in crate::pg) const BYTEA: Self = Self { oid: pg_sys::BYTEAOID, len: -1, alignment: 4, class: Class::Varlena };

    pub fn of(oid: Oid) -> Self {
        let (mut len, mut by_value, mut alignment) = (0, false, 0);
        // SAFETY: a catalog lookup, which raises an error for an unknown type.
        unsafe { pg!(get_typlenbyvalalign(oid, &mut len, &mut by_value, &mut alignment)) };
        let class = match len {
            _ if by_value => Class::Word,
            -1 => varlena_class(oid),
            -2 => Class::CString,
            _ => Class::Fixed,
        };
        Self { oid, len, alignment: alignment_of(alignment as u8), class }
    }

    /// How a table's column lies in its tuples. That is known even after the column and its type were dropped.
    pub fn of_attribute(attribute: &pg_sys::FormData_pg_attribute) -> Self {
        let class = match attribute.attlen {
            _ if attribute.attbyval => Class::Word,
            -1 => Class::Varlena,
            -2 => Class::CString,
            _ => Class::Fixed,
        };
        Self {
            oid: pg_sys::InvalidOid,
            len: attribute.attlen,
            alignment: alignment_of(attribute.attalign as u8),
            class,
        }
    }

    /// The bytes of each value, unless they vary.
    #[inline(always)]
    pub fn fixed_len(self) -> Option<usize> {
        usize::try_from(self.len).ok()
    }

    #[inline]
    pub fn type_oid(self) -> Oid {
        self.oid
    }

    #[inline(always)]
    pub fn alignment(self) -> usize {
        self.alignment.into()
    }

    /// Whether a value is passed as its own bits, and not by reference.
    #[inline(always)]
    pub fn is_word(self) -> bool {
        self.class == Class::Word
    }

    #[inline(always)]
    pub fn is_varlena(self) -> bool {
        self.class >= Class::Varlena
    }

    /// Whether the datums of the two are passed and measured alike.
    pub fn is_stored_as(self, other: Self) -> bool {
        (self.len, self.is_word()) == (other.len, other.is_word())
    }

    /// The bytes that the value here takes.
    ///
    /// # Safety
    /// A value of this layout starts here, and is not a pointer to a varlena in memory.
    #[inline(always)]
    pub unsafe fn stored_len(self, start: *const u8) -> usize {
        // SAFETY: the caller's promise.
        unsafe {
            match self.len {
                -1 => varlena::stored_len(start),
                -2 => CStr::from_ptr(start.cast()).count_bytes() + 1,
                len => len as usize,
            }
        }
    }

    /// The datum of the value that is stored here.
    ///
    /// # Safety
    /// A value of this layout starts here.
    #[inline(always)]
    pub unsafe fn fetch(self, start: *const u8) -> Datum {
        // SAFETY: the caller's promise.
        unsafe {
            match (self.class, self.len) {
                (Class::Word, 1) => Datum::from(start.cast::<std::ffi::c_char>().read() as usize),
                (Class::Word, 2) => Datum::from(start.cast::<i16>().read_unaligned() as usize),
                (Class::Word, 4) => Datum::from(start.cast::<i32>().read_unaligned() as usize),
                (Class::Word, _) => Datum::from(start.cast::<usize>().read_unaligned()),
                _ => start.into(),
            }
        }
    }
}

fn alignment_of(code: u8) -> u8 {
    match code {
        b'd' => pg_sys::ALIGNOF_DOUBLE as u8,
        b'i' => pg_sys::ALIGNOF_INT as u8,
        b's' => pg_sys::ALIGNOF_SHORT as u8,
        _ => 1,
    }
}

fn varlena_class(oid: Oid) -> Class {
    // SAFETY: catalog lookups.
    unsafe {
        let base = pg!(getBaseType(oid));
        match pg!(get_typtype(base)) as u8 {
            b'c' => Class::Row,
            b'r' => Class::Range,
            b'm' => Class::Multirange,
            _ if base == pg_sys::RECORDOID => Class::Row,
            _ if base == pg_sys::ANYARRAYOID || pg!(get_element_type(base)) != pg_sys::InvalidOid => Class::Array,
            _ => Class::Varlena,
        }
    }
}
