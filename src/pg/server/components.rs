//! The types that a type is made of.

use pgrx::pg_sys;

use super::relation::{self, LockMode, Relation};
use crate::pg::catalog::ValueType;
use crate::pg::ffi::guard::pg;

impl ValueType {
    /// Its base type, and those of its elements, fields and bounds at any depth.
    pub fn components(self) -> Vec<Self> {
        let mut components = Vec::new();
        let mut waiting = vec![self.oid];
        while let Some(oid) = waiting.pop() {
            let base = Self { oid, ..self }.base();
            if components.contains(&base) {
                continue;
            }
            components.push(base);
            // SAFETY: catalog lookups. Each gives no OID for a type of another kind.
            let inner = unsafe {
                [
                    base.element().oid,
                    pg!(get_range_subtype(base.oid)),
                    #[cfg(not(feature = "pg13"))]
                    pg!(get_multirange_range(base.oid)),
                ]
            };
            waiting.extend(inner.into_iter().filter(|&oid| oid != pg_sys::InvalidOid));
            waiting.extend(base.fields().into_iter().map(|field| field.oid));
        }
        components
    }

    /// The types of the fields of a named row. Any other type has none.
    pub fn fields(self) -> Vec<Self> {
        let row = Some(relation::of_row_type(self.oid)).filter(|&row| row != pg_sys::InvalidOid);
        let columns = row.and_then(|row| Relation::open(row, LockMode::AccessShare)).map(|row| row.types());
        let fields = columns.into_iter().flatten().filter(|column| column.oid != pg_sys::InvalidOid);
        fields.map(|column| Self { oid: column.oid, collation: column.collation }).collect()
    }

    /// Whether its values hold OIDs that are dumped as names, and so change in a restore, as those of an enum do.
    pub fn holds_named_oids(self) -> bool {
        self.components().into_iter().any(|component| component.is_enum() || component.names_objects())
    }
}
