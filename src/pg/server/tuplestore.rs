//! Rows that are kept for a query to read.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, TupleTableSlot, Tuplestorestate};

use crate::pg::call::{Call, rows};
use crate::pg::datum::column_type::describe;
use crate::pg::datum::{ColumnType, Layout, Tuple, TupleValues, Value, slot};
use crate::pg::ffi::error::Result;
use crate::pg::ffi::guard::{check_interrupts, guard, pg};
use crate::pg::ffi::memory::{MemoryContext, OwnedContext};

/// Rows in the order in which they came.
pub struct Tuplestore {
    rows: Cell<*mut Tuplestorestate>,
    slot: *mut TupleTableSlot,
    values: TupleValues,
    layouts: Vec<Layout>,
    is_lent: Cell<bool>,
    memory: OwnedContext,
}

impl Tuplestore {
    /// One that has no file, so it needs no closing.
    pub fn in_memory(types: &[ColumnType]) -> Self {
        Self::new(types, i32::MAX)
    }

    /// One that goes to a file beyond `work_mem`. Unless the transaction fails, it must be closed.
    pub fn spilling(types: &[ColumnType]) -> Self {
        // SAFETY: it reads a setting.
        Self::new(types, unsafe { pg_sys::work_mem })
    }

    fn new(types: &[ColumnType], kilobytes: i32) -> Self {
        let memory = OwnedContext::new(c"hll rows", pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize, 8 << 20);
        // SAFETY: the context lasts as long as the store.
        let (rows, slot) = unsafe {
            let context = MemoryContext::new(memory.raw());
            context.within(|| {
                let slot = pg!(MakeSingleTupleTableSlot(describe(context, types), &pg_sys::TTSOpsMinimalTuple));
                (pg!(tuplestore_begin_heap(false, false, kilobytes)), slot)
            })
        };
        let layouts = types.iter().map(|column| column.layout()).collect();
        Self {
            rows: Cell::new(rows),
            slot,
            values: TupleValues::new(types.into()),
            layouts,
            is_lent: Cell::new(false),
            memory,
        }
    }

    pub fn types(&self) -> &[ColumnType] {
        self.values.types()
    }

    pub(in crate::pg) fn columns(&self) -> pg_sys::TupleDesc {
        // SAFETY: the slot is live.
        unsafe { (*self.slot).tts_tupleDescriptor }
    }

    pub(in crate::pg) fn rows(&self) -> *mut Tuplestorestate {
        assert!(!self.rows.get().is_null() && !self.is_lent.get(), "the store is closed or in use");
        self.rows.get()
    }

    #[inline]
    pub fn push<'v>(&mut self, row: impl IntoIterator<Item = Option<Value<'v>>>) {
        let (datums, nulls) = self.values.fill(row);
        // SAFETY: there is a value of the right type for each column.
        unsafe { pg!(tuplestore_putvalues(self.rows(), self.columns(), datums, nulls)) }
    }

    /// The memory that it has taken.
    pub fn bytes(&self) -> usize {
        // SAFETY: the context is live.
        unsafe { (*self.memory.raw()).mem_allocated }
    }

    /// Lends the next row, if there is one.
    pub fn next<T>(&self, read: impl FnOnce(Tuple<'_>) -> T) -> Option<T> {
        self.advance();
        self.current(read)
    }

    /// Lends the first row that `is_it` accepts, from the current one on.
    pub fn seek(&self, is_it: impl Fn(Tuple<'_>) -> bool, read: impl FnOnce(Tuple<'_>)) {
        while self.current(&is_it) != Some(true) && self.advance() {}
        self.current(read);
    }

    fn advance(&self) -> bool {
        // SAFETY: the slot is of the store's kind, and its row is not lent.
        unsafe {
            MemoryContext::new(self.memory.raw())
                .within(|| pg!(tuplestore_gettupleslot(self.rows(), true, true, self.slot)))
        }
    }

    fn current<T>(&self, read: impl FnOnce(Tuple<'_>) -> T) -> Option<T> {
        let was_lent = self.is_lent.replace(true);
        // SAFETY: the slot has its own copy of the row, and nothing moves it on while that is lent.
        let result = unsafe {
            let has_row = u32::from((*self.slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0;
            has_row.then(|| read(Tuple::new(self.slot, &self.layouts)))
        };
        self.is_lent.set(was_lent);
        result
    }

    /// Goes back to before the first row.
    pub fn rewind(&self) {
        // SAFETY: it is open, and its row is not lent.
        unsafe {
            pg!(tuplestore_rescan(self.rows()));
            slot::clear(self.slot);
        }
    }

    pub fn close(self) {
        self.end();
    }

    fn end(&self) {
        // SAFETY: it is open, and is not used again.
        unsafe { pg!(tuplestore_end(self.rows())) };
        self.rows.set(null_mut());
    }

    /// Has it closed when the query ends that called this function for a set.
    pub fn close_after(self, call: Call<'_>) -> Result<Rc<Self>> {
        unsafe extern "C-unwind" fn end(store: Datum) {
            // SAFETY: this is the pointer below, whose memory is freed after the callbacks have run.
            unsafe {
                guard(|| {
                    (*store.cast_mut_ptr::<Rc<Tuplestore>>()).end();
                    Ok(())
                })
            }
        }
        let (store, executor) = (Rc::new(self), rows::executor(call)?);
        // SAFETY: the executor is running. A rescan shuts down only the expression contexts of its own nodes.
        unsafe {
            let kept: *mut c_void = MemoryContext::new((*executor).es_query_cxt).adopt(Rc::clone(&store)).cast();
            pg!(RegisterExprContextCallback(pg!(CreateExprContext(executor)), Some(end), kept.into()));
        }
        Ok(store)
    }
}

/// A store that is only read, and whose current row can be borrowed.
pub struct StoreCursor {
    store: Tuplestore,
    /// The read pointer before every so many rows, once a search has needed those.
    bookmarks: Vec<c_int>,
}

impl StoreCursor {
    const ROWS_PER_BOOKMARK: usize = 16;

    pub fn new(store: Tuplestore) -> Self {
        Self { store, bookmarks: Vec::new() }
    }

    /// Goes to before the first row.
    pub fn rewind(&mut self) {
        self.store.rewind();
    }

    pub fn advance(&mut self) -> bool {
        self.store.advance()
    }

    pub fn row(&self) -> Option<Tuple<'_>> {
        // SAFETY: the slot has its own copy of the row, until `self` is next changed.
        self.store.current(|_| ()).map(|()| unsafe { Tuple::new(self.store.slot, &self.store.layouts) })
    }

    /// Moves on from the current row past all that are too early, which come first in the store.
    pub fn skip_while(&mut self, is_too_early: impl Fn(Tuple<'_>) -> bool) {
        let is_at_one = |store: &Tuplestore| store.current(&is_too_early) == Some(true);
        for _ in 0..Self::ROWS_PER_BOOKMARK {
            if !is_at_one(&self.store) {
                return;
            }
            self.advance();
        }
        if self.bookmarks.is_empty() {
            self.place_bookmarks();
        }
        let is_before_one = |&bookmark: &c_int| {
            self.go_to(bookmark);
            self.store.advance() && is_at_one(&self.store)
        };
        self.go_to(self.bookmarks[self.bookmarks.partition_point(is_before_one).saturating_sub(1)]);
        while self.advance() && is_at_one(&self.store) {}
    }

    fn place_bookmarks(&mut self) {
        self.rewind();
        loop {
            check_interrupts();
            // SAFETY: the store is open, and can be rewound. It reads by pointer 0.
            unsafe {
                let bookmark = pg!(tuplestore_alloc_read_pointer(self.store.rows(), pg_sys::EXEC_FLAG_REWIND as c_int));
                pg!(tuplestore_copy_read_pointer(self.store.rows(), 0, bookmark));
                self.bookmarks.push(bookmark);
            }
            if !(0..Self::ROWS_PER_BOOKMARK).all(|_| self.advance()) {
                return;
            }
        }
    }

    fn go_to(&self, bookmark: c_int) {
        // SAFETY: it is one of the store's read pointers, and the slot keeps its row.
        unsafe { pg!(tuplestore_copy_read_pointer(self.store.rows(), bookmark, 0)) }
    }

    pub fn close(self) {
        self.store.close();
    }
}

/// What lets a query read rows of these columns under the name `input`.
pub(in crate::pg) fn environment(
    memory: MemoryContext<'_>,
    columns: pg_sys::TupleDesc,
    rows: *mut pg_sys::Tuplestorestate,
) -> *mut pg_sys::QueryEnvironment {
    let md = pg_sys::EphemeralNamedRelationMetadataData {
        name: c"input".as_ptr().cast_mut(),
        reliddesc: pg_sys::InvalidOid,
        tupdesc: columns,
        enrtype: pg_sys::EphemeralNameRelationType::ENR_NAMED_TUPLESTORE,
        enrtuples: 100.0,
    };
    // SAFETY: the environment only stores the pointer.
    memory.within(|| unsafe {
        let environment = pg!(create_queryEnv());
        pg!(register_ENR(environment, memory.place(pg_sys::EphemeralNamedRelationData { md, reldata: rows.cast() })));
        environment
    })
}
