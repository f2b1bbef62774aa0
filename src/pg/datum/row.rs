//! The fields of a named or anonymous row.

use std::cell::OnceCell;
use std::marker::PhantomData;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, Oid};
use sketch::memory::{self, Global, Vec};

use super::layout::{Class, Layout};
use super::value::Value;
use super::varlena;
use crate::pg::catalog::ValueType;
use crate::pg::ffi::error::Result;
use crate::pg::ffi::guard::pg;

/// A row that is neither TOASTed nor expanded. It knows its own type.
#[derive(Clone, Copy)]
pub struct Row<'a>(pg_sys::HeapTupleHeader, PhantomData<&'a ()>);

impl Row<'_> {
    /// Lends a value as a row.
    #[inline]
    pub fn with<T>(value: Value<'_>, read: impl FnOnce(Row<'_>) -> T) -> T {
        value.with_unpacked(Class::Row, |header| read(Row(header, PhantomData)))
    }

    #[inline]
    fn header(self) -> pg_sys::DatumTupleFields {
        // SAFETY: the value is a row, and one that is a datum has this form of header.
        unsafe { (*self.0).t_choice.t_datum }
    }

    pub fn row_type(self) -> RowType {
        RowType::new(self.header().datum_typeid, self.header().datum_typmod)
    }
}

/// The fields of a row type as they were when it was looked up, and room to take a row apart.
pub struct RowType {
    oid: Oid,
    modifier: i32,
    /// The type cache's own. That of an anonymous row is never freed, and that of a named one not before
    /// `version` changes.
    descriptor: pg_sys::TupleDesc,
    /// For a named type, its entry in the type cache and the number that this gave the descriptor.
    version: Option<(*mut pg_sys::TypeCacheEntry, u64)>,
    fields: Vec<Field>,
    datums: Vec<Datum>,
    nulls: Vec<bool>,
}

/// A column that has not been dropped.
struct Field {
    position: usize,
    value_type: ValueType,
    /// Looked up for the first value: while the descriptor is read, no lookup may make the cache drop it.
    layout: OnceCell<Layout>,
}

impl RowType {
    /// `None` for `record`, whose fields only a value can tell.
    pub fn named(value_type: ValueType) -> Option<Self> {
        (value_type.oid != pg_sys::RECORDOID).then(|| Self::new(value_type.oid, -1))
    }

    fn new(oid: Oid, modifier: i32) -> Self {
        // This comes first, as any lookup may make the cache drop its descriptors.
        let entry = (oid != pg_sys::RECORDOID).then(|| ValueType { oid, collation: pg_sys::InvalidOid }.cached(0));
        // SAFETY: a lookup, which raises an error for what is no row type. The wrapper releases its pin.
        let descriptor = unsafe { PgTupleDesc::from_pg(pg!(lookup_rowtype_tupdesc(oid, modifier))) };
        // SAFETY: entries of the type cache are never freed.
        let version = entry.map(|entry| (entry, unsafe { (*entry).tupDesc_identifier }));
        let mut fields = memory::with_capacity(descriptor.len(), Global);
        fields.extend(descriptor.iter().enumerate().filter(|(_, column)| !column.attisdropped).map(
            |(position, column)| {
                let value_type = ValueType { oid: column.atttypid, collation: column.attcollation };
                Field { position, value_type, layout: OnceCell::new() }
            },
        ));
        let mut datums = memory::with_capacity(descriptor.len(), Global);
        datums.resize(descriptor.len(), Datum::null());
        let nulls = memory::zeroed(descriptor.len(), Global);
        Self { oid, modifier, descriptor: descriptor.as_ptr(), version, fields, datums, nulls }
    }

    pub fn field_types(&self) -> impl ExactSizeIterator<Item = ValueType> {
        self.fields.iter().map(|field| field.value_type)
    }

    /// Takes a row apart, unless it has another type or the type has been altered since it was looked up.
    #[inline]
    pub fn fields<'a>(&'a mut self, row: Row<'a>) -> Option<Fields<'a>> {
        let header = row.header();
        let same = header.datum_typeid == self.oid
            && match self.version {
                // SAFETY: entries of the type cache are never freed.
                Some((entry, number)) => unsafe {
                    (*entry).tupDesc_identifier == number && (*entry).tupDesc == self.descriptor
                },
                None => header.datum_typmod == self.modifier,
            };
        same.then(|| {
            let mut tuple =
                pg_sys::HeapTupleData { t_len: header.datum_len_ as u32 >> 2, t_data: row.0, ..Default::default() };
            // SAFETY: the descriptor is live and the row's own, and there is room for each of its columns.
            unsafe {
                pg!(heap_deform_tuple(&mut tuple, self.descriptor, self.datums.as_mut_ptr(), self.nulls.as_mut_ptr(),))
            };
            Fields(self)
        })
    }
}

/// One row, taken apart.
pub struct Fields<'a>(&'a RowType);

impl Fields<'_> {
    /// Lends the field with this index in [`RowType::field_types`].
    #[inline]
    pub fn with(&self, index: usize, visit: impl FnOnce(Option<Value<'_>>) -> Result<()>) -> Result<()> {
        let field = &self.0.fields[index];
        if self.0.nulls[field.position] {
            return visit(None);
        }
        let (datum, layout) =
            (self.0.datums[field.position], *field.layout.get_or_init(|| Layout::of(field.value_type.oid)));
        // SAFETY: the datum points into the row, and a copy is not used once it is freed.
        unsafe {
            if !layout.is_varlena() || varlena::in_place(datum).is_some() {
                return visit(Some(Value::new(datum, layout)));
            }
            // An array of rows can hold far more compressed fields than fit in memory together.
            let copy = pg!(pg_detoast_datum(datum.cast_mut_ptr()));
            let result = visit(Some(Value::new(copy.into(), layout)));
            pg!(pfree(copy.cast()));
            result
        }
    }
}
