//! What the catalogs say of a type.

use std::ffi::{CStr, c_int};
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering};

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

use super::syscache::{is_built_in, is_ours, read_rows, with_row};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::string;

/// PostgreSQL 13 has another name for it.
pub const MONEYOID: Oid = Oid::from_u32(790);

/// The number of a B-tree's support function, which pgrx does not have.
const BTEQUALIMAGE_PROC: i16 = 4;

/// A type, with the collation that the query compares it under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ValueType {
    pub oid: Oid,
    pub collation: Oid,
}

impl ValueType {
    /// The type under any domains.
    pub fn base(self) -> Self {
        // SAFETY: a catalog lookup, which raises an error for an unknown type.
        Self { oid: unsafe { pg!(getBaseType(self.oid)) }, ..self }
    }

    /// The bits of a datum that an integer type leaves unused, or `None` for any other type.
    pub fn unused_bits(self) -> Option<u32> {
        match self.oid {
            pg_sys::INT2OID => Some(48),
            pg_sys::INT4OID => Some(32),
            pg_sys::INT8OID => Some(0),
            _ => None,
        }
    }

    /// Whether two of its values can be ordered, with any fields and elements that the type itself tells of.
    pub fn is_ordered(self) -> bool {
        // SAFETY: entries of the type cache are never freed, and the other is a catalog lookup.
        unsafe {
            (*self.base().cached(pg_sys::TYPECACHE_CMP_PROC)).cmp_proc != pg_sys::InvalidOid
                && (self.collation != pg_sys::InvalidOid || !pg!(type_is_collatable(self.oid)))
        }
    }

    /// That of its default B-tree operator class.
    pub fn btree_family(self) -> Oid {
        // SAFETY: entries of the type cache are never freed.
        unsafe { (*self.base().cached(pg_sys::TYPECACHE_BTREE_OPFAMILY)).btree_opf }
    }

    /// What its B-tree class says about equal values having equal bytes.
    pub(in crate::pg) fn is_equal_image(self) -> bool {
        // SAFETY: as above. That support function takes the type of its class.
        unsafe {
            let entry = &*self.base().cached(pg_sys::TYPECACHE_BTREE_OPFAMILY);
            let (family, of_type) = (entry.btree_opf, entry.btree_opintype);
            let function = pg!(get_opfamily_proc(family, of_type, of_type, BTEQUALIMAGE_PROC));
            function != pg_sys::InvalidOid
                && pg!(OidFunctionCall1Coll(function, self.collation, of_type.into())).value() != 0
        }
    }

    /// The type of an array's elements.
    pub fn element(self) -> Self {
        // SAFETY: as in `base`.
        Self { oid: unsafe { pg!(get_element_type(self.base().oid)) }, ..self }
    }

    /// Whether it is one of PostgreSQL's types that store an object's OID and print its name, as `regclass` does.
    pub fn names_objects(self) -> bool {
        is_built_in(self.oid) && (self.oid == pg_sys::ACLITEMOID || self.name().starts_with("reg"))
    }

    /// The name that SQL gives it, in UTF-8.
    pub fn name(self) -> String {
        // SAFETY: as in `base`; the result is a terminated string.
        unsafe { string::read(pg!(format_type_be(self.oid))) }
    }

    /// Whether the collation holds only identical strings equal. `None` if the query leaves it undecided.
    pub fn is_deterministic(self) -> Option<bool> {
        // SAFETY: as in `base`.
        (self.collation != pg_sys::InvalidOid).then(|| unsafe { pg!(get_collation_isdeterministic(self.collation)) })
    }

    /// Whether it is the type of this name that this extension made, in whichever schema.
    pub fn is_ours(self, name: &CStr) -> bool {
        // SAFETY: catalog lookups. The cache's rows are those of `pg_type`, and the extension's name is terminated.
        !is_built_in(self.oid)
            && unsafe {
                let named = with_row(SysCacheIdentifier::TYPEOID, self.oid, |row| {
                    CStr::from_ptr(
                        (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(row)).typname.data.as_ptr(),
                    ) == name
                });
                named && is_ours(pg_sys::TypeRelationId, self.oid)
            }
    }

    pub fn is_enum(self) -> bool {
        // SAFETY: as in `base`.
        unsafe { pg!(get_typtype(self.oid)) as u8 == pg_sys::TYPTYPE_ENUM }
    }

    /// The values of an enum, in their order. Any other type has none.
    pub fn enum_values(self) -> Vec<u32> {
        // SAFETY: the cache holds rows of `pg_enum`, by their type first.
        let mut rows = unsafe {
            let copy = |row| *pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_enum>(row);
            read_rows(SysCacheIdentifier::ENUMTYPOIDNAME, self.oid.into(), copy)
        };
        rows.sort_by(|one, other| one.enumsortorder.total_cmp(&other.enumsortorder));
        rows.iter().map(|row| row.oid.to_u32()).collect()
    }

    /// The type's entry in the type cache, with what `flags` ask for filled in.
    pub(in crate::pg) fn cached(self, flags: u32) -> *mut pg_sys::TypeCacheEntry {
        // SAFETY: as in `base`.
        unsafe { pg!(lookup_type_cache(self.oid, flags as c_int)) }
    }
}

/// Each enum of this name, with its schema.
pub fn enums_named(name: &str) -> Vec<(ValueType, Oid)> {
    // SAFETY: the cache holds rows of `pg_type`, by their name first.
    let types = unsafe {
        let name = string::write(name);
        let read = |row| {
            let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(row);
            let of_type = ValueType { oid: row.oid, collation: pg_sys::InvalidOid };
            (row.typtype as u8 == pg_sys::TYPTYPE_ENUM).then_some((of_type, row.typnamespace))
        };
        read_rows(SysCacheIdentifier::TYPENAMENSP, name.as_ptr().into(), read)
    };
    types.into_iter().flatten().collect()
}

/// Lends the label of an enum's value, in the database's encoding.
pub fn enum_label<T>(value: u32, read: impl FnOnce(&[u8]) -> T) -> T {
    with_row(SysCacheIdentifier::ENUMOID, value.into(), |row| {
        // SAFETY: it is a row of `pg_enum`, and a name is terminated.
        let label = unsafe {
            CStr::from_ptr((*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_enum>(row)).enumlabel.data.as_ptr())
        };
        read(label.to_bytes())
    })
}

/// A number that changes whenever an enum's label may have, as it can while a PL/pgSQL expression is cached.
#[inline]
pub fn enum_version() -> u64 {
    static VERSION: AtomicU64 = AtomicU64::new(0);
    static WATCH: Once = Once::new();
    extern "C-unwind" fn changed(_: Datum, _: c_int, _: u32) {
        VERSION.fetch_add(1, Ordering::Relaxed);
    }
    // SAFETY: the library is never unloaded, so the callback stays valid.
    WATCH.call_once(|| unsafe {
        pg!(CacheRegisterSyscacheCallback(SysCacheIdentifier::ENUMOID as c_int, Some(changed), Datum::null()));
    });
    VERSION.load(Ordering::Relaxed)
}
