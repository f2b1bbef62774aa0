//! Tables and views: what they are, who may use them, and what hangs on them.

use std::ffi::c_int;

use pgrx::pg_sys::{self, List, Oid};

use super::expr::{Expr, copy};
use super::guard::protect;
use super::sql::{self, ColumnType, Select};
use super::trigger::Trigger;
use super::{Context, ValueType, catalog, names, pg};

#[derive(Clone, Copy)]
pub enum Lock {
    /// The transaction has one already.
    Held = pg_sys::NoLock as isize,
    Read = pg_sys::AccessShareLock as isize,
    Write = pg_sys::RowExclusiveLock as isize,
    Exclusive = pg_sys::AccessExclusiveLock as isize,
}

/// An open relation. Its lock is held until the transaction ends.
pub struct Relation(pub(super) pg_sys::Relation);

impl Drop for Relation {
    fn drop(&mut self) {
        // After an error, the end of the transaction closes it.
        if !std::thread::panicking() {
            // SAFETY: it is open.
            unsafe { pg!(relation_close(self.0, pg_sys::NoLock as c_int)) }
        }
    }
}

impl Relation {
    /// `None` if there is no such relation.
    pub fn open(oid: Oid, lock: Lock) -> Option<Self> {
        // SAFETY: it gives an open relation or null.
        let relation = unsafe { pg!(try_relation_open(oid, lock as c_int)) };
        (!relation.is_null()).then(|| Self(relation))
    }

    /// Its row of `pg_class` as it is now. An invalidation may replace that.
    fn class(&self) -> pg_sys::FormData_pg_class {
        // SAFETY: an open relation has the row.
        unsafe { *(*self.0).rd_rel }
    }

    pub fn oid(&self) -> Oid {
        self.class().oid
    }

    /// One of the `RELKIND` letters.
    pub fn kind(&self) -> u8 {
        self.class().relkind as u8
    }

    /// One of the `RELPERSISTENCE` letters.
    pub fn persistence(&self) -> u8 {
        self.class().relpersistence as u8
    }

    pub fn owner(&self) -> Oid {
        self.class().relowner
    }

    pub fn is_heap(&self) -> bool {
        self.kind() == pg_sys::RELKIND_RELATION && self.class().relam == Oid::from(2)
    }

    pub fn has_row_security(&self) -> bool {
        self.class().relrowsecurity
    }

    /// How many rows the last vacuum found.
    pub fn known_rows(&self) -> u64 {
        self.class().reltuples as u64
    }

    /// Whether it is a heap that nothing was ever written to.
    pub fn has_no_pages(&self) -> bool {
        // SAFETY: it is open, and a heap has that fork.
        self.is_heap() && unsafe { pg!(RelationGetNumberOfBlocksInFork(self.0, pg_sys::ForkNumber::MAIN_FORKNUM)) } == 0
    }

    /// The table that holds its long values, in chunks of 2 kB.
    pub fn toast(&self) -> Option<Self> {
        Some(self.class().reltoastrelid)
            .filter(|&oid| oid != pg_sys::InvalidOid)
            .and_then(|oid| Self::open(oid, Lock::Read))
    }

    /// The number of its file, which changes when it is truncated or rewritten.
    pub fn file(&self) -> Oid {
        self.class().relfilenode
    }

    /// Whether this transaction made its file. `TRUNCATE` may then empty the file and keep it.
    pub fn has_new_file(&self) -> bool {
        // SAFETY: it is open.
        unsafe {
            #[cfg(any(feature = "pg13", feature = "pg14", feature = "pg15"))]
            let maker = (*self.0).rd_firstRelfilenodeSubid;
            #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
            let maker = (*self.0).rd_firstRelfilelocatorSubid;
            self.is_new() || maker != 0
        }
    }

    /// Whether this transaction made it.
    pub fn is_new(&self) -> bool {
        // SAFETY: it is open.
        unsafe { (*self.0).rd_createSubid != 0 }
    }

    /// Its name with its schema, quoted.
    pub fn name(&self) -> String {
        names::relation(self.oid()).expect("it is open")
    }

    /// The types of its columns. A dropped one has none.
    pub fn types(&self) -> Vec<ColumnType> {
        // SAFETY: it is open.
        unsafe { sql::types((*self.0).rd_att) }
    }

    fn attribute(&self, number: i16) -> pg_sys::FormData_pg_attribute {
        // SAFETY: it is open.
        unsafe { sql::attributes((*self.0).rd_att)[number as usize - 1] }
    }

    pub fn column_name(&self, number: i16) -> String {
        // SAFETY: a name is terminated.
        unsafe { names::read(self.attribute(number).attname.data.as_ptr()) }
    }

    pub fn column_number(&self, name: &str) -> i16 {
        // SAFETY: a catalog lookup.
        unsafe { pg!(get_attnum(self.oid(), names::write(name).as_ptr())) }
    }

    /// Whether the column is generated as it is read, and so is in no stored row.
    pub fn is_virtual(&self, number: i16) -> bool {
        self.attribute(number).attgenerated as u8 == b'v'
    }

    pub fn triggers(&self) -> Vec<Trigger> {
        // SAFETY: it is open. The triggers are copied before any lookup could replace them.
        unsafe {
            let Some(all) = pg!(CopyTriggerDesc((*self.0).trigdesc)).as_mut() else { return Vec::new() };
            let triggers = (0..all.numtriggers as usize).map(|index| Trigger::new(&*all.triggers.add(index))).collect();
            pg!(FreeTriggerDesc(all));
            triggers
        }
    }

    /// The query of a view.
    pub fn query<'a>(&self, memory: Context<'a>) -> Option<Select<'a>> {
        // SAFETY: a view has one, and the copy is ours.
        (self.kind() == pg_sys::RELKIND_VIEW)
            .then(|| unsafe { Select::new(memory.within(|| copy(pg!(get_view_query(self.0)))), memory) })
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
    pub fn family(&self, lock: Lock) -> Vec<Oid> {
        let oid = self.oid();
        // SAFETY: it gives a list of OIDs.
        unsafe { oids(protect(|| find_all_inheritors(oid, lock as c_int, std::ptr::null_mut()))) }
    }
}

unsafe extern "C-unwind" {
    fn find_all_inheritors(parent: Oid, lock: c_int, parents: *mut *mut List) -> *mut List;
    #[cfg(feature = "pg13")]
    fn get_partition_parent(partition: Oid) -> Oid;
    #[cfg(not(feature = "pg13"))]
    fn get_partition_parent(partition: Oid, even_if_detached: bool) -> Oid;
    fn get_partition_qual_relid(partition: Oid) -> *mut pg_sys::Expr;
}

/// # Safety
/// The list is null or holds OIDs.
pub(super) unsafe fn oids(list: *mut List) -> Vec<Oid> {
    // SAFETY: the caller's promise.
    unsafe {
        let Some(list) = list.as_ref() else { return Vec::new() };
        (0..list.length as usize).map(|position| (*list.elements.add(position)).oid_value).collect()
    }
}

/// If a table is partitioned by hash, the types of the keys and of all that they are computed from.
///
/// It takes no lock, so that the holder of a partition can ask about its parent and not risk a deadlock.
pub fn hashed_types(table: Oid) -> Vec<ValueType> {
    // SAFETY: a catalog lookup.
    if unsafe { pg!(get_rel_relkind(table)) } as u8 != pg_sys::RELKIND_PARTITIONED_TABLE {
        return Vec::new();
    }
    // The numbers of three columns of `pg_partitioned_table`, which pgrx does not have.
    let (cache, partstrat, partattrs, partexprs) = (pg_sys::SysCacheIdentifier::PARTRELID, 2, 5, 8);
    // SAFETY: it has such a row. The columns are a letter, a vector of column numbers that is never compressed, and
    // the text of a list with an expression for each 0 in that.
    catalog::with_row(cache, table, |row| unsafe {
        let column = |number| pg!(SysCacheGetAttr(cache as c_int, row, number, &mut false));
        if column(partstrat).value() as u8 != b'h' {
            return Vec::new();
        }
        let numbers = &*column(partattrs).cast_mut_ptr::<pg_sys::int2vector>();
        let numbers = numbers.values.as_slice(numbers.dim1 as usize);
        let column_type = |&number| {
            let (mut oid, mut collation) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
            pg!(get_atttypetypmodcoll(table, number, &mut oid, &mut 0, &mut collation));
            ValueType { oid, collation }
        };
        let mut types: Vec<_> = numbers.iter().filter(|&&number| number != 0).map(column_type).collect();
        if types.len() < numbers.len() {
            let text = pg!(text_to_cstring(column(partexprs).cast_mut_ptr()));
            let parts = Expr::all(pg!(stringToNode(text)).cast()).into_iter().flat_map(Expr::parts);
            types.extend(parts.map(Expr::value_type));
        }
        types
    })
}

/// The `FOR VALUES …` or `DEFAULT` of a partition.
pub fn partition_clause(partition: Oid) -> String {
    let (cache, column) = (pg_sys::SysCacheIdentifier::RELOID, pg_sys::Anum_pg_class_relpartbound as i16);
    // SAFETY: the column is the text of a node that can be printed with no table.
    catalog::with_row(cache, partition, |row| unsafe {
        let mut is_null = false;
        let stored = pg!(SysCacheGetAttr(cache as c_int, row, column, &mut is_null));
        if is_null {
            return String::new();
        }
        let clause = pg!(stringToNode(pg!(text_to_cstring(stored.cast_mut_ptr()))));
        names::read(pg!(deparse_expression(clause.cast(), std::ptr::null_mut(), false, false)))
    })
}

/// Takes a lock if that needs no waiting.
pub fn try_lock(relation: Oid, lock: Lock) -> bool {
    // SAFETY: any OID will do.
    unsafe { pg!(ConditionalLockRelationOid(relation, lock as c_int)) }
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

fn object(catalog: Oid, oid: Oid) -> pg_sys::ObjectAddress {
    pg_sys::ObjectAddress { classId: catalog, objectId: oid, objectSubId: 0 }
}

/// Makes `DROP … CASCADE` of one relation take another along. A dump does not keep this.
pub fn depend(dependent: Oid, on: Oid) {
    let [dependent, on] = [dependent, on].map(|oid| object(pg_sys::RelationRelationId, oid));
    // SAFETY: both are complete addresses.
    unsafe { pg!(recordDependencyOn(&dependent, &on, pg_sys::DependencyType::DEPENDENCY_NORMAL)) }
}

/// Drops these together, whoever owns them, unless something else depends on one.
pub fn drop_all(triggers: &[Oid], relations: &[Oid]) {
    let triggers = triggers.iter().map(|&oid| object(pg_sys::TriggerRelationId, oid));
    // SAFETY: the addresses are copied.
    unsafe {
        let objects = pg!(new_object_addresses());
        for address in triggers.chain(relations.iter().map(|&oid| object(pg_sys::RelationRelationId, oid))) {
            pg!(add_exact_object_address(&address, objects));
        }
        pg!(performMultipleDeletions(objects, pg_sys::DropBehavior::DROP_RESTRICT, 0));
    }
}
