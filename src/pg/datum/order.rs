//! Comparing and adding values of a type that is known only when the query runs.

use std::cmp::Ordering;

use pgrx::pg_sys::{self, Oid};

use super::column_type::ColumnType;
use super::layout::Layout;
use super::value::Value;
use crate::pg::catalog::{MONEYOID, ValueType};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::MemoryContext;

/// The order of `ORDER BY`, under one collation. Its functions may allocate in the current memory context.
#[derive(Clone, Copy)]
pub struct Order {
    layout: Layout,
    collation: Oid,
    /// The bits of a word that a signed integer leaves unused, if the type is ordered as one.
    unused_bits: Option<u32>,
    entry: *mut pg_sys::TypeCacheEntry,
}

impl Order {
    pub fn of(column: ColumnType) -> Self {
        let ColumnType { oid, collation, .. } = column.base();
        let (layout, wanted) = (column.layout(), pg_sys::TYPECACHE_CMP_PROC_FINFO | pg_sys::TYPECACHE_EQ_OPR_FINFO);
        let unused_bits = layout.fixed_len().filter(|_| Value::is_number(oid)).map(|len| 64 - 8 * len as u32);
        Self { layout, collation, unused_bits, entry: ValueType { oid, collation }.cached(wanted) }
    }

    /// NULL comes last.
    #[inline]
    pub fn compare(&self, one: Option<Value<'_>>, other: Option<Value<'_>>) -> Ordering {
        let (Some(one), Some(other)) = (one, other) else { return one.is_none().cmp(&other.is_none()) };
        match self.unused_bits {
            Some(bits) => one.signed(bits).cmp(&other.signed(bits)),
            // SAFETY: entries of the type cache are never freed.
            None => (self.call(unsafe { &raw mut (*self.entry).cmp_proc_finfo }, one, other) as i32).cmp(&0),
        }
    }

    /// NULL equals NULL.
    #[inline]
    pub fn equals(&self, one: Option<Value<'_>>, other: Option<Value<'_>>) -> bool {
        let (Some(one), Some(other)) = (one, other) else { return one.is_none() == other.is_none() };
        match self.unused_bits {
            Some(bits) => one.signed(bits) == other.signed(bits),
            // SAFETY: as above.
            None => self.call(unsafe { &raw mut (*self.entry).eq_opr_finfo }, one, other) as u8 != 0,
        }
    }

    #[inline]
    fn call(&self, function: *mut pg_sys::FmgrInfo, one: Value<'_>, other: Value<'_>) -> usize {
        assert!(one.layout == self.layout && other.layout == self.layout, "the values have another type");
        // SAFETY: the function is the type's own.
        unsafe {
            assert!((*function).fn_addr.is_some(), "the type has no order");
            pg!(FunctionCall2Coll(function, self.collation, one.datum, other.datum)).value()
        }
    }
}

/// `+` for a type that `sum` gives.
#[derive(Clone, Copy)]
pub struct Addition {
    layout: Layout,
    function: Oid,
}

impl Addition {
    pub fn of(column: ColumnType) -> Option<Self> {
        let function = match column.oid {
            pg_sys::INT8OID => pg_sys::F_INT8PL,
            pg_sys::NUMERICOID => pg_sys::F_NUMERIC_ADD,
            pg_sys::FLOAT4OID => pg_sys::F_FLOAT4PL,
            pg_sys::FLOAT8OID => pg_sys::F_FLOAT8PL,
            pg_sys::INTERVALOID => pg_sys::F_INTERVAL_PL,
            MONEYOID => pg_sys::F_CASH_PL,
            _ => return None,
        };
        Some(Self { layout: column.layout(), function: function.into() })
    }

    pub fn sum<'m, 'v>(
        &self,
        memory: MemoryContext<'m>,
        mut values: impl Iterator<Item = Value<'v>>,
    ) -> Option<Value<'m>> {
        let first = values.next()?.copy_to(memory);
        Some(values.fold(first, |sum, value| self.add(memory, sum, value)))
    }

    fn add<'m>(&self, memory: MemoryContext<'m>, one: Value<'_>, other: Value<'_>) -> Value<'m> {
        assert!(one.layout == self.layout && other.layout == self.layout, "the values have another type");
        // SAFETY: the function takes two such values, and gives a new one.
        memory.within(|| unsafe {
            Value::new(
                pg!(OidFunctionCall2Coll(self.function, pg_sys::InvalidOid, one.datum, other.datum)),
                self.layout,
            )
        })
    }
}
