//! Rows written straight to a heap and its indexes.
//!
//! No trigger, rule, constraint or privilege applies, and logical replication passes none of it on.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, ResultRelInfo, TupleTableSlot};

use super::memory::scoped;
use super::relation::Relation;
use super::sql::{self, Address, ColumnType};
use super::{Value, executor, pg};

pub struct HeapWriter<'a> {
    table: &'a Relation,
    types: Vec<ColumnType>,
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
            let target = memory.place(ResultRelInfo { ri_RelationDesc: table.0, ..Default::default() });
            pg!(ExecOpenIndices(target, false));
            let executor = pg!(CreateExecutorState());
            #[cfg(feature = "pg13")]
            {
                (*executor).es_result_relation_info = target;
            }
            let slot = pg!(MakeSingleTupleTableSlot((*table.0).rd_att, &pg_sys::TTSOpsHeapTuple));
            let result = write(&HeapWriter { table, types: table.types(), target, executor, slot });
            pg!(ExecDropSingleTupleTableSlot(slot));
            pg!(ExecCloseIndices(target));
            pg!(FreeExecutorState(executor));
            result
        })
    }

    /// Inserts a row as if this command of the transaction had, or else the current one.
    pub fn insert(&self, values: &[Option<Value<'_>>], command: Option<u32>) {
        let (mut datums, mut nulls) = sql::unzip(values, &self.types);
        let Self { table, executor, slot, .. } = *self;
        // SAFETY: there is a value of the right type for each column, and the slot lets go of the tuple.
        unsafe {
            let tuple = pg!(heap_form_tuple((*table.0).rd_att, datums.as_mut_ptr(), nulls.as_mut_ptr()));
            let command = command.unwrap_or_else(|| pg!(GetCurrentCommandId(true)));
            pg!(heap_insert(table.0, tuple, command, pg_sys::TABLE_INSERT_NO_LOGICAL as i32, null_mut()));
            pg!(ExecStoreHeapTuple(tuple, slot, true));
            #[cfg(feature = "pg13")]
            pg!(ExecInsertIndexTuples(slot, executor, false, null_mut(), null_mut()));
            #[cfg(any(feature = "pg14", feature = "pg15"))]
            pg!(ExecInsertIndexTuples(self.target, slot, executor, false, false, null_mut(), null_mut()));
            #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
            pg!(ExecInsertIndexTuples(self.target, slot, executor, false, false, null_mut(), null_mut(), false));
            executor::clear(slot);
            if let Some(per_row) = (*executor).es_per_tuple_exprcontext.as_ref() {
                pg!(MemoryContextReset(per_row.ecxt_per_tuple_memory));
            }
        }
    }

    /// Deletes a row that a query of this table has just shown, and that nobody else may be deleting.
    pub fn delete(&self, Address { page, item }: Address) {
        let ip_blkid = pg_sys::BlockIdData { bi_hi: (page >> 16) as u16, bi_lo: page as u16 };
        // SAFETY: the query's snapshot keeps the row where it is.
        unsafe { pg!(simple_heap_delete(self.table.0, &mut pg_sys::ItemPointerData { ip_blkid, ip_posid: item })) }
    }
}
