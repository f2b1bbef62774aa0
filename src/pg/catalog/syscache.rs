//! Rows of the system caches, and where an object comes from.

use std::ffi::{CStr, c_int};

use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

use crate::pg::ffi::guard::pg;

/// Whether an object comes with PostgreSQL.
pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstNormalObjectId
}

/// Lends the row of a catalog whose key is one OID.
pub fn with_row<T>(cache: SysCacheIdentifier::Type, key: Oid, read: impl FnOnce(pg_sys::HeapTuple) -> T) -> T {
    // SAFETY: the row is pinned until it is released, here or by the end of the transaction.
    unsafe {
        let row = pg!(SearchSysCache1(cache as c_int, key.into()));
        assert!(!row.is_null(), "cache lookup failed for object {}", key.to_u32());
        let result = read(row);
        pg!(ReleaseSysCache(row));
        result
    }
}

/// What `read` makes of each row of a cache that has this first key.
///
/// # Safety
/// The datum has the type of that key.
pub(super) unsafe fn read_rows<T>(
    cache: SysCacheIdentifier::Type,
    key: Datum,
    read: impl Fn(pg_sys::HeapTuple) -> T,
) -> Vec<T> {
    // SAFETY: the caller's promise. The list is pinned until it is released, here or by the end of the transaction.
    unsafe {
        let list = pg!(SearchSysCacheList(cache as c_int, 1, key, Datum::null(), Datum::null()));
        let members = (*list).members.as_slice((*list).n_members as usize);
        let results = members.iter().map(|&member| read(&raw mut (*member).tuple)).collect();
        pg!(ReleaseCatCacheList(list));
        results
    }
}

/// Whether an object in this catalog belongs to this extension.
pub fn is_ours(catalog: Oid, object: Oid) -> bool {
    // SAFETY: catalog lookups, which give a terminated name or null.
    !is_built_in(object)
        && unsafe {
            let extension = pg!(get_extension_name(pg!(getExtensionOfObject(catalog, object))));
            !extension.is_null() && CStr::from_ptr(extension) == c"hll"
        }
}

/// Whether it belongs to any.
pub fn is_of_an_extension(catalog: Oid, object: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg!(getExtensionOfObject(catalog, object)) != pg_sys::InvalidOid }
}

/// How many columns a relation has ever had. It takes no lock.
pub fn column_count(relation: Oid) -> usize {
    // SAFETY: it is a row of `pg_class`.
    let count = |row| unsafe { (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row)).relnatts };
    with_row(SysCacheIdentifier::RELOID, relation, count) as usize
}

/// Whether this database has the extension.
pub fn has_extension(name: &CStr) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg!(get_extension_oid(name.as_ptr(), true)) != pg_sys::InvalidOid }
}
