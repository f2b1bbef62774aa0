//! Rows written straight to a heap and its indexes.
//!
//! No trigger, rule, constraint or privilege applies, and logical replication passes none of it on.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, ResultRelInfo, TupleTableSlot};

use super::relation::Relation;
use crate::pg::datum::{Tid, TupleValues, Value, slot};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::{MemoryContext, scoped};

pub struct HeapWriter<'a> {
    table: &'a Relation,
    memory: MemoryContext<'a>,
    values_buffer: RefCell<TupleValues>,
    /// The descriptors of the first so many columns.
    prefixes: RefCell<BTreeMap<usize, pg_sys::TupleDesc>>,
    #[cfg_attr(feature = "pg13", expect(dead_code, reason = "the executor holds it"))]
    target: *mut ResultRelInfo,
    executor: *mut pg_sys::EState,
    slot: *mut TupleTableSlot,
}

impl HeapWriter<'_> {
    /// Lends a writer to a table that is locked for writing.
    pub fn with<T>(table: &Relation, write: impl FnOnce(&HeapWriter<'_>) -> T) -> T {
        assert!(table.is_heap(), "the table is no heap");
        // SAFETY: all that is opened lives in this scope. After an error, the end of the transaction closes it.
        scoped(|memory| unsafe {
            // A parallel query could no longer get either.
            pg!(GetCurrentTransactionId());
            pg!(GetCurrentCommandId(true));
            let target = memory.place(ResultRelInfo { ri_RelationDesc: table.entry(), ..Default::default() });
            pg!(ExecOpenIndices(target, false));
            let executor = pg!(CreateExecutorState());
            #[cfg(feature = "pg13")]
            {
                (*executor).es_result_relation_info = target;
            }
            let slot = pg!(MakeSingleTupleTableSlot((*table.entry()).rd_att, &pg_sys::TTSOpsHeapTuple));
            let (values_buffer, prefixes) = (TupleValues::new(table.types()).into(), RefCell::default());
            let result = write(&HeapWriter { table, memory, values_buffer, prefixes, target, executor, slot });
            pg!(ExecDropSingleTupleTableSlot(slot));
            pg!(ExecCloseIndices(target));
            pg!(FreeExecutorState(executor));
            result
        })
    }

    /// The NULLs at the end of a row are left out, as in one that is older than those columns. If it has no others, it
    /// needs no bitmap, which saves eight bytes of heap and of WAL.
    fn form(&self, values: &[Option<Value<'_>>]) -> pg_sys::HeapTuple {
        let mut values_buffer = self.values_buffer.borrow_mut();
        let ((datums, nulls), width) = (values_buffer.fill(values.iter().copied()), values_buffer.width());
        // SAFETY: the table has at least that many columns, and there is a value of the right type for each.
        unsafe {
            let prefix = || {
                let columns = pg!(CreateTemplateTupleDesc(width as i32));
                for number in 1..=width as i16 {
                    pg!(TupleDescCopyEntry(columns, number, (*self.table.entry()).rd_att, number));
                }
                columns
            };
            let mut prefixes = self.prefixes.borrow_mut();
            let columns = prefixes.entry(width).or_insert_with(|| self.memory.within(prefix));
            pg!(heap_form_tuple(*columns, datums, nulls))
        }
    }

    /// Inserts a row as if this command of the transaction had, or else the current one.
    pub fn insert(&self, values: &[Option<Value<'_>>], command: Option<u32>) {
        let (tuple, &Self { table, executor, slot, .. }) = (self.form(values), self);
        // SAFETY: the tuple is of this table, and the slot lets go of it.
        unsafe {
            let command = command.unwrap_or_else(|| pg!(GetCurrentCommandId(true)));
            pg!(heap_insert(table.entry(), tuple, command, pg_sys::TABLE_INSERT_NO_LOGICAL as i32, null_mut()));
            pg!(ExecStoreHeapTuple(tuple, slot, true));
            #[cfg(feature = "pg13")]
            pg!(ExecInsertIndexTuples(slot, executor, false, null_mut(), null_mut()));
            #[cfg(any(feature = "pg14", feature = "pg15"))]
            pg!(ExecInsertIndexTuples(self.target, slot, executor, false, false, null_mut(), null_mut()));
            #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
            pg!(ExecInsertIndexTuples(self.target, slot, executor, false, false, null_mut(), null_mut(), false));
            slot::clear(slot);
            if let Some(per_row) = (*executor).es_per_tuple_exprcontext.as_ref() {
                pg!(MemoryContextReset(per_row.ecxt_per_tuple_memory));
            }
        }
    }

    /// Deletes a row that a query of this table has just shown, and that nobody else may be deleting.
    pub fn delete(&self, tid: Tid) {
        // SAFETY: the query's snapshot keeps the row where it is.
        unsafe { pg!(simple_heap_delete(self.table.entry(), &mut tid.item_pointer())) }
    }
}
