//! Rows that a query gives, and rows that are kept for a query to read.

use std::cell::Cell;
use std::ffi::c_void;
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{self, Datum, TupleTableSlot, Tuplestorestate};

use super::{ColumnType, Draft, describe};
use crate::pg::error::Result;
use crate::pg::guard::guard;
use crate::pg::memory::OwnContext;
use crate::pg::value::Layout;
use crate::pg::{Call, Context, Value, executor, pg, rows};

/// Where a row lies in its table: its `ctid`.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub struct Address {
    pub(in crate::pg) page: u32,
    pub(in crate::pg) item: u16,
}

impl Address {
    pub fn of(value: Value<'_>) -> Self {
        let &[a, b, c, d, e, f] = value.fixed();
        Self { page: u32::from_le_bytes([c, d, a, b]), item: u16::from_le_bytes([e, f]) }
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "({},{})", self.page, self.item)
    }
}

/// One row. Its columns are numbered from 0.
#[derive(Clone, Copy)]
pub struct Tuple<'a> {
    slot: *mut TupleTableSlot,
    layouts: &'a [Layout],
    lifetime: PhantomData<&'a ()>,
}

impl<'a> Tuple<'a> {
    /// # Safety
    /// The slot holds a row with these layouts for all of `'a`.
    pub(super) unsafe fn new(slot: *mut TupleTableSlot, layouts: &'a [Layout]) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            if ((*slot).tts_nvalid as usize) < layouts.len() {
                pg!(slot_getsomeattrs_int(slot, layouts.len() as i32));
            }
        }
        Self { slot, layouts, lifetime: PhantomData }
    }

    pub fn get(self, column: usize) -> Option<Value<'a>> {
        let layout = self.layouts[column];
        // SAFETY: the slot has this column, and `new` read it.
        unsafe {
            (!*(*self.slot).tts_isnull.add(column)).then(|| Value::new(*(*self.slot).tts_values.add(column), layout))
        }
    }

    pub fn values(self) -> Vec<Option<Value<'a>>> {
        (0..self.layouts.len()).map(|column| self.get(column)).collect()
    }

    /// A `bigint`, with 0 for NULL.
    pub fn number(self, column: usize) -> i64 {
        self.get(column).map_or(0, |value| value.signed(0))
    }

    /// A `boolean`, with false for NULL.
    pub fn is_true(self, column: usize) -> bool {
        self.get(column).is_some_and(|value| value.word() as u8 != 0)
    }

    pub fn address(self, column: usize) -> Address {
        Address::of(self.get(column).expect("an address"))
    }
}

/// Rows in the order in which they came.
pub struct Store {
    rows: Cell<*mut Tuplestorestate>,
    slot: *mut TupleTableSlot,
    draft: Draft,
    layouts: Vec<Layout>,
    is_lent: Cell<bool>,
    memory: OwnContext,
}

impl Store {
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
        let memory = OwnContext::new(c"hll rows", pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize, 8 << 20);
        // SAFETY: the context lasts as long as the store.
        let (rows, slot) = unsafe {
            let context = Context::new(memory.raw());
            context.within(|| {
                let slot = pg!(MakeSingleTupleTableSlot(describe(context, types), &pg_sys::TTSOpsMinimalTuple));
                (pg!(tuplestore_begin_heap(false, false, kilobytes)), slot)
            })
        };
        let layouts = types.iter().map(|column| column.layout()).collect();
        Self {
            rows: Cell::new(rows),
            slot,
            draft: Draft::new(types.into()),
            layouts,
            is_lent: Cell::new(false),
            memory,
        }
    }

    pub fn types(&self) -> &[ColumnType] {
        self.draft.types()
    }

    pub(super) fn columns(&self) -> pg_sys::TupleDesc {
        // SAFETY: the slot is live.
        unsafe { (*self.slot).tts_tupleDescriptor }
    }

    pub(super) fn rows(&self) -> *mut Tuplestorestate {
        assert!(!self.rows.get().is_null() && !self.is_lent.get(), "the store is closed or in use");
        self.rows.get()
    }

    #[inline]
    pub fn push<'v>(&mut self, values: impl IntoIterator<Item = Option<Value<'v>>>) {
        let (datums, nulls) = self.draft.fill(values);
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
            Context::new(self.memory.raw()).within(|| pg!(tuplestore_gettupleslot(self.rows(), true, true, self.slot)))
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
            executor::clear(self.slot);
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
                    (*store.cast_mut_ptr::<Rc<Store>>()).end();
                    Ok(())
                })
            }
        }
        let (store, executor) = (Rc::new(self), rows::executor(call)?);
        // SAFETY: the executor is running. A rescan shuts down only the expression contexts of its own nodes.
        unsafe {
            let kept: *mut c_void = Context::new((*executor).es_query_cxt).adopt(Rc::clone(&store)).cast();
            pg!(RegisterExprContextCallback(pg!(CreateExprContext(executor)), Some(end), kept.into()));
        }
        Ok(store)
    }
}
