//! A row as the `values` and `isnull` arrays that PostgreSQL makes a tuple from.

use pgrx::pg_sys::Datum;

use super::column_type::ColumnType;
use super::value::Value;

/// A datum and a null flag for each column. One of these serves row after row.
pub struct TupleValues {
    types: Vec<ColumnType>,
    datums: Vec<Datum>,
    nulls: Vec<bool>,
}

impl TupleValues {
    pub fn new(types: Vec<ColumnType>) -> Self {
        Self { datums: vec![Datum::null(); types.len()], nulls: vec![true; types.len()], types }
    }

    pub fn types(&self) -> &[ColumnType] {
        &self.types
    }

    /// Gives the two arrays, which are good for as long as the values are. Columns after the last value are NULL.
    #[inline]
    pub fn fill<'v>(&mut self, values: impl IntoIterator<Item = Option<Value<'v>>>) -> (*mut Datum, *mut bool) {
        let mut values = values.into_iter().fuse();
        for ((column, datum), is_null) in self.types.iter().zip(&mut self.datums).zip(&mut self.nulls) {
            let value = values.next().flatten();
            if let Some(value) = value {
                let oid = value.layout().oid;
                assert!(
                    oid == column.oid || ColumnType::plain(oid).base().oid == column.oid,
                    "a column has another type"
                );
                *datum = value.datum();
            }
            *is_null = value.is_none();
        }
        assert!(values.next().is_none(), "the row has too many columns");
        (self.datums.as_mut_ptr(), self.nulls.as_mut_ptr())
    }

    /// The number of columns up to the last that is not NULL.
    pub fn width(&self) -> usize {
        self.nulls.iter().rposition(|is_null| !is_null).map_or(0, |last| last + 1)
    }
}
