//! What a backend keeps of the catalog from one statement to the next.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::c_int;
use std::mem::ManuallyDrop;
use std::rc::Rc;

use pgrx::pg_sys::SysCacheIdentifier::{ENUMOID, NAMESPACEOID, PROCOID, TSCONFIGMAP, TSCONFIGOID, TSDICTOID, TYPEOID};
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::ffi::error::Result;
use crate::pg::ffi::guard::pg;

/// Beyond so many changed relations, all is forgotten.
const MOST_CHANGES: usize = 256;

/// A value, and the relations that it was made from.
type Kept<T> = (Rc<T>, Vec<Oid>);

/// Values by OID. One is made anew after a change to its relations, or to any function, type, enum label, schema
/// or text search configuration or dictionary.
///
/// It is never dropped: when a process ends, its memory contexts may be gone already.
pub struct Cache<T> {
    entries: ManuallyDrop<RefCell<BTreeMap<u32, Kept<T>>>>,
    changes: Cell<Option<&'static Changes>>,
}

/// The relations that have changed since the last lookup, with `InvalidOid` for all.
type Changes = RefCell<Vec<Oid>>;

impl<T> Cache<T> {
    pub const fn new() -> Self {
        Self { entries: ManuallyDrop::new(RefCell::new(BTreeMap::new())), changes: Cell::new(None) }
    }

    #[inline]
    pub fn get(&self, key: Oid, make: impl FnOnce() -> Result<(T, Vec<Oid>)>) -> Result<Rc<T>> {
        let changes = self.changes.get().unwrap_or_else(watch);
        self.changes.set(Some(changes));
        if !changes.borrow().is_empty() {
            let changed = changes.take();
            let is_stale = |from: &[Oid]| changed.iter().any(|oid| *oid == pg_sys::InvalidOid || from.contains(oid));
            self.entries.borrow_mut().retain(|_, (_, from)| !is_stale(from));
        }
        if let Some((value, _)) = self.entries.borrow().get(&key.to_u32()) {
            return Ok(Rc::clone(value));
        }
        let (value, from) = make()?;
        let value = Rc::new(value);
        self.entries.borrow_mut().insert(key.to_u32(), (Rc::clone(&value), from));
        Ok(value)
    }

    pub fn forget(&self, key: Oid) {
        self.entries.borrow_mut().remove(&key.to_u32());
    }
}

thread_local! {
    /// That of each cache which has been used. They share their callbacks, since a backend has room for only ten on
    /// relations, and Citus takes five.
    static WATCHERS: ManuallyDrop<RefCell<Vec<&'static Changes>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

#[cold]
fn watch() -> &'static Changes {
    unsafe extern "C-unwind" fn relation(_: Datum, oid: Oid) {
        note_change(oid);
    }
    unsafe extern "C-unwind" fn other(_: Datum, _: c_int, _: u32) {
        note_change(pg_sys::InvalidOid);
    }
    if WATCHERS.with(|watchers| watchers.borrow().is_empty()) {
        // SAFETY: the library is never unloaded, so the callbacks stay valid.
        unsafe {
            pg!(CacheRegisterRelcacheCallback(Some(relation), Datum::null()));
            for catalog in [PROCOID, TYPEOID, ENUMOID, NAMESPACEOID, TSCONFIGOID, TSCONFIGMAP, TSDICTOID] {
                pg!(CacheRegisterSyscacheCallback(catalog as c_int, Some(other), Datum::null()));
            }
        }
    }
    let changes: &'static Changes = Box::leak(Box::default());
    WATCHERS.with(|watchers| watchers.borrow_mut().push(changes));
    changes
}

fn note_change(oid: Oid) {
    WATCHERS.with(|watchers| {
        for mut changes in watchers.borrow().iter().map(|changes| changes.borrow_mut()) {
            if changes.len() == MOST_CHANGES {
                changes[0] = pg_sys::InvalidOid;
            } else {
                changes.push(oid);
            }
        }
    });
}

/// Has this backend make each value anew.
pub fn forget_all() {
    note_change(pg_sys::InvalidOid);
}

/// Takes in what other transactions have changed in the catalog. PostgreSQL itself does so only for a new lock.
pub fn catch_up() {
    // SAFETY: any lock does the same.
    unsafe { pg!(AcceptInvalidationMessages()) }
}

/// Has each backend forget what it keeps of a relation: this one at once, and the others after the commit.
pub fn invalidate(relation: Oid) {
    // SAFETY: it raises an error if there is no such relation. Only a command that is in use ends with its messages.
    unsafe {
        pg!(CacheInvalidateRelcacheByRelid(relation));
        pg!(GetCurrentCommandId(true));
        pg!(CommandCounterIncrement());
    }
}
