//! What depends on what, and dropping objects together.

use pgrx::pg_sys::{self, Oid};

use crate::pg::ffi::guard::pg;

fn object(catalog: Oid, oid: Oid) -> pg_sys::ObjectAddress {
    pg_sys::ObjectAddress { classId: catalog, objectId: oid, objectSubId: 0 }
}

/// Makes the `DROP` of one relation take another along. A dump does not keep this.
pub fn depend(dependent: Oid, on: Oid) {
    let [dependent, on] = [dependent, on].map(|oid| object(pg_sys::RelationRelationId, oid));
    // SAFETY: both are complete addresses.
    unsafe { pg!(recordDependencyOn(&dependent, &on, pg_sys::DependencyType::DEPENDENCY_AUTO)) }
}

/// Deletes each normal dependency of a table as a whole on another relation.
pub fn forget(dependent: Oid) {
    let (relations, normal) = (pg_sys::RelationRelationId, pg_sys::DependencyType::DEPENDENCY_NORMAL);
    // SAFETY: any OID will do.
    unsafe { pg!(deleteDependencyRecordsForClass(relations, dependent, relations, normal as _)) };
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
        pg!(CommandCounterIncrement());
    }
}
