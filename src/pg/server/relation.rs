//! Tables and views: what they are, who may use them, and what hangs on them.

use std::ffi::c_int;

use pgrx::pg_sys::{self, List, Oid};

use super::transaction::Subxact;
use crate::pg::catalog::names;
use crate::pg::datum::{ColumnType, Tid, column_type};
use crate::pg::ffi::guard::{pg, protect};
use crate::pg::ffi::memory::MemoryContext;
use crate::pg::ffi::node::{copy, oids};
use crate::pg::ffi::string;
use crate::pg::tree::{Expr, Select};

/// The OID of the access method `heap`, which pgrx does not have.
pub(super) const HEAP_AM: Oid = Oid::from_u32(2);

/// The same for `btree`.
const BTREE_AM: Oid = Oid::from_u32(403);

#[derive(Clone, Copy)]
pub enum LockMode {
    /// The transaction has one already.
    NoLock = pg_sys::NoLock as isize,
    AccessShare = pg_sys::AccessShareLock as isize,
    RowExclusive = pg_sys::RowExclusiveLock as isize,
    ShareUpdateExclusive = pg_sys::ShareUpdateExclusiveLock as isize,
    ShareRowExclusive = pg_sys::ShareRowExclusiveLock as isize,
    AccessExclusive = pg_sys::AccessExclusiveLock as isize,
}

/// An open relation. Its lock is held until the transaction ends.
///
/// It belongs to the subtransaction that opened it, and not to the statement. PostgreSQL closes it when that ends,
/// and may then free it. To use it after that is an internal error.
pub struct Relation {
    entry: pg_sys::Relation,
    opened_in: Subxact,
    /// The resource owner of that subtransaction.
    resource_owner: pg_sys::ResourceOwner,
}

/// Runs `body` with this as `CurrentResourceOwner`. After an error, the end of the subtransaction sets its own.
///
/// # Safety
/// The owner is live.
pub(super) unsafe fn with_resource_owner<T>(owner: pg_sys::ResourceOwner, body: impl FnOnce() -> T) -> T {
    // SAFETY: a backend has one thread.
    unsafe {
        let outer = (&raw mut pg_sys::CurrentResourceOwner).replace(owner);
        let result = body();
        pg_sys::CurrentResourceOwner = outer;
        result
    }
}

impl Drop for Relation {
    fn drop(&mut self) {
        // After an error, the end of the transaction closes it.
        if !std::thread::panicking() && self.opened_in.is_active() {
            // SAFETY: it is open, and its owner lives as long as its subtransaction.
            unsafe {
                with_resource_owner(self.resource_owner, || pg!(relation_close(self.entry, pg_sys::NoLock as c_int)))
            }
        }
    }
}

impl Relation {
    /// Lends a relation, if there is one, and keeps no lock on it.
    pub fn peek<T>(oid: Oid, read: impl FnOnce(&Self) -> T) -> Option<T> {
        with_brief_lock(oid, || Self::open(oid, LockMode::NoLock).map(|relation| read(&relation)))
    }

    /// `None` if there is no such relation.
    pub fn open(oid: Oid, lock: LockMode) -> Option<Self> {
        // SAFETY: it gives an open relation or null.
        unsafe {
            let owner = pg_sys::CurTransactionResourceOwner;
            assert!(!owner.is_null(), "there is no transaction");
            let entry = with_resource_owner(owner, || pg!(try_relation_open(oid, lock as c_int)));
            (!entry.is_null()).then(|| Self { entry, opened_in: Subxact::current(), resource_owner: owner })
        }
    }

    /// Its entry in the relation cache.
    pub(super) fn entry(&self) -> pg_sys::Relation {
        assert!(self.opened_in.is_active(), "the relation has outlived its transaction");
        self.entry
    }

    /// Its row of `pg_class` as it is now. An invalidation may replace that.
    fn class(&self) -> pg_sys::FormData_pg_class {
        // SAFETY: an open relation has the row.
        unsafe { *(*self.entry()).rd_rel }
    }

    pub fn oid(&self) -> Oid {
        self.class().oid
    }

    /// One of the `RELKIND` letters.
    pub fn relkind(&self) -> u8 {
        self.class().relkind as u8
    }

    /// One of the `RELPERSISTENCE` letters.
    pub fn relpersistence(&self) -> u8 {
        self.class().relpersistence as u8
    }

    pub fn owner(&self) -> Oid {
        self.class().relowner
    }

    pub fn is_heap(&self) -> bool {
        self.relkind() == pg_sys::RELKIND_RELATION && self.class().relam == HEAP_AM
    }

    pub fn has_row_security(&self) -> bool {
        self.class().relrowsecurity
    }

    /// How many rows the last vacuum found.
    pub fn reltuples(&self) -> u64 {
        self.class().reltuples as u64
    }

    /// How many pages and rows the planner would expect.
    pub fn estimated_size(&self) -> (f64, f64) {
        let (mut pages, mut rows) = (0, 0.0);
        // SAFETY: it is open.
        unsafe { pg!(estimate_rel_size(self.entry(), std::ptr::null_mut(), &mut pages, &mut rows, &mut 0.0)) };
        (pages.into(), rows)
    }

    /// Those that a heap has now.
    pub fn pages(&self) -> f64 {
        // SAFETY: it is open, and a table has that fork.
        unsafe { pg!(RelationGetNumberOfBlocksInFork(self.entry(), pg_sys::ForkNumber::MAIN_FORKNUM)) }.into()
    }

    /// Whether a heap is at least twice as large as the last vacuum or `ANALYZE` found it.
    pub fn has_outgrown_its_statistics(&self) -> bool {
        self.pages() >= 2.0 * f64::from(self.class().relpages.max(1))
    }

    /// Whether it is a heap that nothing was ever written to.
    pub fn has_no_pages(&self) -> bool {
        self.is_heap() && self.pages() == 0.0
    }

    /// Whether an `UPDATE` made the row at this place in a heap. A query that is still running has shown the row.
    pub fn is_from_an_update(&self, tid: Tid) -> bool {
        assert!(self.is_heap(), "the table is no heap");
        let mut row = pg_sys::HeapTupleData { t_self: tid.item_pointer(), ..Default::default() };
        let mut buffer = pg_sys::InvalidBuffer as pg_sys::Buffer;
        // SAFETY: the row's header stays where it is while its buffer is pinned, and that flag never changes.
        unsafe {
            let any = &raw mut pg_sys::SnapshotAnyData;
            #[cfg(any(feature = "pg13", feature = "pg14"))]
            let is_there = pg!(heap_fetch(self.entry(), any, &mut row, &mut buffer));
            #[cfg(not(any(feature = "pg13", feature = "pg14")))]
            let is_there = pg!(heap_fetch(self.entry(), any, &mut row, &mut buffer, false));
            assert!(is_there, "the row is gone");
            let flags = u32::from((*row.t_data).t_infomask);
            pg!(ReleaseBuffer(buffer));
            flags & pg_sys::HEAP_UPDATED != 0
        }
    }

    /// The table that holds its long values, in chunks of 2 kB.
    pub fn toast(&self) -> Option<Self> {
        Some(self.class().reltoastrelid)
            .filter(|&oid| oid != pg_sys::InvalidOid)
            .and_then(|oid| Self::open(oid, LockMode::AccessShare))
    }

    /// A valid B-tree of all its rows, whose first columns are these.
    pub fn btree_starting_with(&self, columns: &[i16]) -> Option<Oid> {
        self.find_btree(columns, |_| true)
    }

    /// The same, if it has those columns in the order of a plain `ORDER BY`.
    pub fn default_btree_starting_with(&self, columns: &[i16]) -> Option<Oid> {
        let types = self.types();
        // SAFETY: the index is open and has these columns. Entries of the type cache are never freed.
        let is_as_usual = |index: pg_sys::Relation, place: usize| unsafe {
            let ColumnType { oid, collation, .. } = types[columns[place] as usize - 1];
            let family = (*pg!(lookup_type_cache(oid, pg_sys::TYPECACHE_BTREE_OPFAMILY as i32))).btree_opf;
            let own = (
                *(*index).rd_opfamily.add(place),
                *(*index).rd_indcollation.add(place),
                *(*index).rd_indoption.add(place),
            );
            own == (family, collation, 0)
        };
        // One that was built over updated rows cannot serve an older snapshot.
        // SAFETY: as above.
        let serves_any_snapshot = |index: pg_sys::Relation| unsafe { !(*(*index).rd_index).indcheckxmin };
        self.find_btree(columns, |index| {
            serves_any_snapshot(index) && (0..columns.len()).all(|place| is_as_usual(index, place))
        })
    }

    pub fn indexes(&self) -> Vec<Oid> {
        // SAFETY: it is open, and the list is a copy.
        unsafe { oids(pg!(RelationGetIndexList(self.entry()))) }
    }

    fn find_btree(&self, columns: &[i16], is_wanted: impl Fn(pg_sys::Relation) -> bool) -> Option<Oid> {
        // SAFETY: the table's lock keeps each from being dropped. An open index has its row of `pg_index`, with a
        // number for each column.
        self.indexes().into_iter().find(|&oid| unsafe {
            let index = pg!(index_open(oid, LockMode::AccessShare as c_int));
            let is_partial = !pg!(RelationGetIndexPredicate(index)).is_null();
            let (class, row) = (&*(*index).rd_rel, &*(*index).rd_index);
            let own_columns = row.indkey.values.as_slice(row.indnkeyatts as usize);
            let is_it = class.relam == BTREE_AM
                && row.indisvalid
                && !is_partial
                && own_columns.starts_with(columns)
                && is_wanted(index);
            pg!(index_close(index, LockMode::AccessShare as c_int));
            is_it
        })
    }

    /// The number of its file, which changes when it is truncated or rewritten.
    pub fn relfilenode(&self) -> Oid {
        self.class().relfilenode
    }

    /// Whether this transaction made its file. `TRUNCATE` may then empty the file and keep it.
    pub fn has_new_relfilenode(&self) -> bool {
        // SAFETY: it is open.
        unsafe {
            #[cfg(any(feature = "pg13", feature = "pg14", feature = "pg15"))]
            let made_in_subxact = (*self.entry()).rd_firstRelfilenodeSubid;
            #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
            let made_in_subxact = (*self.entry()).rd_firstRelfilelocatorSubid;
            self.is_new() || made_in_subxact != 0
        }
    }

    /// Whether this transaction made it.
    pub fn is_new(&self) -> bool {
        // SAFETY: it is open.
        unsafe { (*self.entry()).rd_createSubid != 0 }
    }

    /// Its name with its schema, quoted.
    pub fn name(&self) -> String {
        names::relation(self.oid()).expect("it is open")
    }

    /// The types of its columns. A dropped one has none.
    pub fn types(&self) -> Vec<ColumnType> {
        // SAFETY: it is open.
        unsafe { column_type::types((*self.entry()).rd_att) }
    }

    fn attribute(&self, number: i16) -> pg_sys::FormData_pg_attribute {
        // SAFETY: it is open.
        unsafe { column_type::attributes((*self.entry()).rd_att)[number as usize - 1] }
    }

    pub fn column_number(&self, name: &str) -> i16 {
        // SAFETY: a catalog lookup.
        unsafe { pg!(get_attnum(self.oid(), string::write(name).as_ptr())) }
    }

    /// Whether the column is generated as it is read, and so is in no stored row.
    pub fn is_virtual(&self, number: i16) -> bool {
        self.attribute(number).attgenerated as u8 == b'v'
    }

    /// The query of a view.
    pub fn query<'a>(&self, memory: MemoryContext<'a>) -> Option<Select<'a>> {
        // SAFETY: a view has one, and the copy is ours.
        (self.relkind() == pg_sys::RELKIND_VIEW)
            .then(|| unsafe { Select::new(memory.within(|| copy(pg!(get_view_query(self.entry())))), memory) })
    }

    /// `SELECT FROM` it. That is built and not parsed, since the current role may have no right on its schema.
    pub(super) fn empty_select(&self, memory: MemoryContext<'_>) -> *mut pg_sys::Query {
        let none = std::ptr::null_mut::<()>();
        // SAFETY: it is open, and the parser's state lends its lists to the query.
        memory.within(|| unsafe {
            let state = pg!(make_parsestate(none.cast()));
            let item = pg!(addRangeTableEntryForRelation(
                state,
                self.entry(),
                LockMode::AccessShare as c_int,
                none.cast(),
                true,
                true
            ));
            pg!(addNSItemToQuery(state, item, true, false, false));
            memory.place(pg_sys::Query {
                type_: pg_sys::NodeTag::T_Query,
                commandType: pg_sys::CmdType::CMD_SELECT,
                canSetTag: true,
                rtable: (*state).p_rtable,
                #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
                rteperminfos: (*state).p_rteperminfos,
                jointree: pg!(makeFromExpr((*state).p_joinlist, none.cast())),
                ..Default::default()
            })
        })
    }

    /// What the rows of this partition meet and no other's do, in the columns of a table above it.
    pub fn bounds_in<'a>(&self, memory: MemoryContext<'a>, ancestor: &Self) -> Expr<'a> {
        // SAFETY: both are open, and the bounds are an expression in the partition's columns or null.
        memory.within(|| unsafe {
            let own = pg!(make_ands_implicit(protect(|| get_partition_qual_relid(self.oid()))));
            Expr::all_of(memory, Expr::all(protect(|| map_partition_varattnos(own, 1, ancestor.entry(), self.entry()))))
        })
    }

    /// Whether a constraint keeps every row from having NULL in the column.
    pub fn is_never_null(&self, number: i16) -> bool {
        // SAFETY: it is open, and has the column. From version 18, such a constraint may be `NOT VALID`.
        #[cfg(feature = "pg18")]
        let is_valid = unsafe {
            let columns = &*(*self.entry()).rd_att;
            columns.compact_attrs.as_slice(columns.natts as usize)[number as usize - 1].attnullability as u8 == b'v'
        };
        #[cfg(not(feature = "pg18"))]
        let is_valid = true;
        self.attribute(number).attnotnull && is_valid
    }

    /// What the rows of this partition meet, in its own columns, as SQL.
    pub fn bounds(&self) -> Option<String> {
        // SAFETY: it gives an expression in the current memory or null.
        unsafe {
            let bounds = protect(|| get_partition_qual_relid(self.oid()));
            (!bounds.is_null()).then(|| Expr::new(bounds).sql(self.oid()))
        }
    }

    /// The partitioned tables above it, nearest first. One that it is being detached from is still among them.
    pub fn ancestors(&self) -> Vec<Oid> {
        let parent = |&oid: &Oid| {
            // SAFETY: catalog lookups, and a partition has a parent.
            unsafe {
                #[cfg(feature = "pg13")]
                let find = || get_partition_parent(oid);
                #[cfg(not(feature = "pg13"))]
                let find = || get_partition_parent(oid, true);
                pg!(get_rel_relispartition(oid)).then(|| protect(find))
            }
        };
        std::iter::successors(parent(&self.oid()), parent).collect()
    }

    /// It and every table that inherits from it.
    pub fn all_inheritors(&self, lock: LockMode) -> Vec<Oid> {
        let oid = self.oid();
        // SAFETY: it gives a list of OIDs.
        unsafe { oids(protect(|| find_all_inheritors(oid, lock as c_int, std::ptr::null_mut()))) }
    }

    /// Whether one of its own partitions is being detached. Its partitions then depend on the snapshot.
    pub fn has_pending_detach(&self) -> bool {
        #[cfg(feature = "pg13")]
        return false;
        // SAFETY: it is open, and a partitioned table has a descriptor.
        #[cfg(not(feature = "pg13"))]
        return self.relkind() == pg_sys::RELKIND_PARTITIONED_TABLE
            && unsafe { (*pg!(RelationGetPartitionDesc(self.entry(), false))).detached_exist };
    }

    /// It and its partitions. A heap table stands alone, even if others inherit from it.
    pub fn with_partitions(&self, lock: LockMode) -> Vec<Oid> {
        if self.is_heap() { vec![self.oid()] } else { self.all_inheritors(lock) }
    }
}

unsafe extern "C-unwind" {
    fn find_all_inheritors(parent: Oid, lock: c_int, parents: *mut *mut List) -> *mut List;
    #[cfg(feature = "pg13")]
    fn get_partition_parent(partition: Oid) -> Oid;
    #[cfg(not(feature = "pg13"))]
    fn get_partition_parent(partition: Oid, even_if_detached: bool) -> Oid;
    fn map_partition_varattnos(
        exprs: *mut List,
        table: c_int,
        to: pg_sys::Relation,
        from: pg_sys::Relation,
    ) -> *mut List;
    fn get_partition_qual_relid(partition: Oid) -> *mut pg_sys::Expr;
}

/// Takes a lock if that needs no waiting.
pub fn try_lock(relation: Oid, lock: LockMode) -> bool {
    // SAFETY: any OID will do.
    unsafe { pg!(ConditionalLockRelationOid(relation, lock as c_int)) }
}

/// Whether a reader would have to wait for it now.
pub fn is_busy(relation: Oid) -> bool {
    let is_locked = try_lock(relation, LockMode::AccessShare);
    if is_locked {
        // SAFETY: that lock was just taken.
        unsafe { pg!(UnlockRelationOid(relation, LockMode::AccessShare as c_int)) }
    }
    !is_locked
}

/// Runs `body` under `AccessShareLock` on a relation, and then gives that back. Any OID will do.
pub fn with_brief_lock<T>(relation: Oid, body: impl FnOnce() -> T) -> T {
    // SAFETY: after an error, the end of the transaction releases it.
    unsafe {
        pg!(LockRelationOid(relation, LockMode::AccessShare as c_int));
        let result = body();
        pg!(UnlockRelationOid(relation, LockMode::AccessShare as c_int));
        result
    }
}

/// Whether a role may read all of a relation.
pub fn may_select(role: Oid, relation: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg!(pg_class_aclcheck(relation, role, pg_sys::ACL_SELECT as _)) == pg_sys::AclResult::ACLCHECK_OK }
}

/// The relation whose rows have this type, or `InvalidOid`.
pub fn of_row_type(row_type: Oid) -> Oid {
    // SAFETY: a catalog lookup.
    unsafe { pg!(get_typ_typrelid(row_type)) }
}
