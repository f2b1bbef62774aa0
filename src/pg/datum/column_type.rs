//! The types of a row's columns.

use pgrx::pg_sys::{self, Oid};

use super::layout::Layout;
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::MemoryContext;
use crate::pg::ffi::string;

/// The type of a column or an expression, in full.
#[derive(Clone, Copy, PartialEq)]
pub struct ColumnType {
    pub oid: Oid,
    pub modifier: i32,
    pub collation: Oid,
}

impl ColumnType {
    /// A type that has no modifier or collation.
    pub const fn plain(oid: Oid) -> Self {
        Self { oid, modifier: -1, collation: pg_sys::InvalidOid }
    }

    /// The type under any domains.
    pub fn base(mut self) -> Self {
        // SAFETY: a catalog lookup.
        self.oid = unsafe { pg!(getBaseTypeAndTypmod(self.oid, &mut self.modifier)) };
        self
    }

    /// Whether equal values are the same in all else too. 1.0 and 1.00 are not, nor are two spellings of a `citext`.
    pub fn has_one_image(self) -> bool {
        let Self { oid, modifier, collation } = self.base();
        match oid {
            // A modifier fixes the scale, or the number of trailing blanks.
            pg_sys::NUMERICOID => modifier >= 0,
            pg_sys::BPCHAROID => {
                modifier >= 0 && crate::pg::catalog::ValueType { oid: pg_sys::TEXTOID, collation }.is_equal_image()
            }
            // Its class claimed otherwise before version 16.1.
            pg_sys::INTERVALOID => false,
            _ => crate::pg::catalog::ValueType { oid, collation }.is_equal_image(),
        }
    }

    pub fn layout(self) -> Layout {
        Layout::of(self.oid)
    }

    /// Whether no column can have it.
    pub fn is_pseudo(self) -> bool {
        // SAFETY: a catalog lookup.
        unsafe { pg!(get_typtype(self.oid)) as u8 == pg_sys::TYPTYPE_PSEUDO }
    }

    /// Its name in a cast.
    pub fn name(self) -> String {
        // SAFETY: a catalog lookup, which gives a terminated string.
        unsafe { string::read(pg!(format_type_with_typemod(self.oid, self.modifier))) }
    }

    /// Its `COLLATE` clause with a space before it, if it needs one.
    pub fn collate(self) -> String {
        // SAFETY: as in `name`.
        unsafe {
            if self.collation == pg!(get_typcollation(self.oid)) || self.collation == pg_sys::InvalidOid {
                return String::new();
            }
            format!(" COLLATE {}", string::read(pg!(generate_collation_name(self.collation))))
        }
    }
}

/// The columns of a descriptor, dropped ones too.
///
/// # Safety
/// The descriptor lives for `'a`.
pub(in crate::pg) unsafe fn attributes<'a>(columns: pg_sys::TupleDesc) -> &'a [pg_sys::FormData_pg_attribute] {
    // SAFETY: they end the descriptor, from PostgreSQL 18 after as many short ones.
    unsafe {
        let len = (*columns).natts as usize;
        #[cfg(not(feature = "pg18"))]
        let first = (*columns).attrs.as_ptr();
        #[cfg(feature = "pg18")]
        let first = (*columns).compact_attrs.as_ptr().add(len).cast();
        std::slice::from_raw_parts(first, len)
    }
}

/// # Safety
/// The descriptor is live.
pub(in crate::pg) unsafe fn types(columns: pg_sys::TupleDesc) -> Vec<ColumnType> {
    let of = |column: &pg_sys::FormData_pg_attribute| ColumnType {
        oid: column.atttypid,
        modifier: column.atttypmod,
        collation: column.attcollation,
    };
    // SAFETY: the caller's promise.
    unsafe { attributes(columns).iter().map(of).collect() }
}

/// A descriptor of columns that are named `c1`, `c2` and so on.
pub fn describe(memory: MemoryContext<'_>, types: &[ColumnType]) -> pg_sys::TupleDesc {
    // SAFETY: each entry is within the descriptor, and its name is copied.
    memory.within(|| unsafe {
        let columns = pg!(CreateTemplateTupleDesc(types.len() as i32));
        for (number, column) in (1..).zip(types) {
            let name = string::write(&format!("c{number}"));
            pg!(TupleDescInitEntry(columns, number, name.as_ptr(), column.oid, column.modifier, 0));
            pg!(TupleDescInitEntryCollation(columns, number, column.collation));
        }
        columns
    })
}
