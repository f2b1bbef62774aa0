//! The versions of a catalog's row, of which the system caches show only the last.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::relation::{LockMode, Relation};
use crate::pg::ffi::guard::pg;

/// The first row whose leading columns are these OIDs. The index is on those columns.
pub(in crate::pg) struct CatalogRow<'k> {
    pub catalog: Oid,
    pub index: u32,
    pub key: &'k [Oid],
}

impl CatalogRow<'_> {
    /// The transaction that wrote its last version.
    pub fn xmin(&self) -> Option<u32> {
        // SAFETY: the row has a header, and a null snapshot is the catalog's own.
        unsafe { self.read(null_mut(), |row| (*(*row).t_data).t_choice.t_heap.t_xmin.into_inner()) }
    }

    /// Writes a new version, which is a copy that `change` has been lent.
    ///
    /// # Safety
    /// The change leaves a valid row, and no other transaction may be changing it.
    pub unsafe fn update<T>(&self, change: impl FnOnce(pg_sys::HeapTuple) -> T) -> T {
        let catalog = Relation::open(self.catalog, LockMode::RowExclusive).expect("it is a catalog");
        // SAFETY: the caller's promise.
        unsafe {
            let row = self.read(null_mut(), |row| pg!(heap_copytuple(row))).expect("the row exists");
            let result = change(row);
            pg!(CatalogTupleUpdate(catalog.entry(), &raw mut (*row).t_self, row));
            pg!(heap_freetuple(row));
            result
        }
    }

    /// # Safety
    /// The snapshot is live or null.
    unsafe fn read<T>(&self, snapshot: pg_sys::Snapshot, read: impl FnOnce(pg_sys::HeapTuple) -> T) -> Option<T> {
        let catalog = Relation::open(self.catalog, LockMode::AccessShare)?;
        let mut keys = vec![pg_sys::ScanKeyData::default(); self.key.len()];
        // SAFETY: each key is on a column of OIDs. The row is read before the scan ends.
        unsafe {
            for ((column, key), &oid) in (1..).zip(&mut keys).zip(self.key) {
                pg!(ScanKeyInit(key, column, pg_sys::BTEqualStrategyNumber as u16, pg_sys::F_OIDEQ.into(), oid.into()));
            }
            let (index, count) = (self.index.into(), keys.len() as i32);
            let scan = pg!(systable_beginscan(catalog.entry(), index, true, snapshot, count, keys.as_mut_ptr()));
            let row = pg!(systable_getnext(scan));
            let result = (!row.is_null()).then(|| read(row));
            pg!(systable_endscan(scan));
            result
        }
    }
}

/// The number that a relation's file had when the active snapshot was taken. `None` if there was no such relation.
pub fn relfilenode_in_snapshot(relation: Oid) -> Option<Oid> {
    let row = CatalogRow { catalog: pg_sys::RelationRelationId, index: pg_sys::ClassOidIndexId, key: &[relation] };
    // SAFETY: a query is running, and the row is one of `pg_class`.
    unsafe {
        row.read(pg!(GetActiveSnapshot()), |row| {
            (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row)).relfilenode
        })
    }
}

/// The transaction that last changed a relation's row of `pg_class`, as a new file does. The relation is locked.
pub fn relation_xmin(relation: Oid) -> u32 {
    let row = CatalogRow { catalog: pg_sys::RelationRelationId, index: pg_sys::ClassOidIndexId, key: &[relation] };
    row.xmin().expect("the relation exists")
}
