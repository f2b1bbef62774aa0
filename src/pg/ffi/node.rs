//! Lists, and copies of nodes.

use pgrx::pg_sys::{List, Oid};

use super::guard::pg;

/// The pointers in a list.
///
/// # Safety
/// The list is null or holds pointers to `T`, and is not changed during `'a`.
pub unsafe fn items<'a, T>(list: *mut List) -> &'a [*mut T] {
    // SAFETY: a cell is a union as wide as a pointer.
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements.cast(), list.length as usize)) }
}

/// The numbers in a list.
///
/// # Safety
/// The list is null or holds integers.
pub unsafe fn integers(list: *mut List) -> Vec<i32> {
    // SAFETY: the caller's promise.
    unsafe {
        let cells =
            list.as_ref().map_or(&[][..], |list| std::slice::from_raw_parts(list.elements, list.length as usize));
        cells.iter().map(|cell| cell.int_value).collect()
    }
}

/// A list of pointers in the current memory context.
pub fn list<T>(pointers: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: `lappend` only stores the pointer.
    pointers.into_iter().fold(std::ptr::null_mut(), |list, item| unsafe { pg!(lappend(list, item.cast())) })
}

/// A deep copy in the current memory context.
///
/// # Safety
/// The pointer is null or a node.
pub unsafe fn copy<T>(node: *mut T) -> *mut T {
    // SAFETY: the caller's promise.
    unsafe { pg!(copyObjectImpl(node.cast_const().cast())).cast() }
}

/// # Safety
/// The list is null or holds OIDs.
pub(in crate::pg) unsafe fn oids(list: *mut List) -> Vec<Oid> {
    // SAFETY: the caller's promise.
    unsafe {
        let Some(list) = list.as_ref() else { return Vec::new() };
        (0..list.length as usize).map(|position| (*list.elements.add(position)).oid_value).collect()
    }
}
