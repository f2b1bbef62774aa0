//! A row in a `TupleTableSlot`.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, TupleTableSlot};

use super::layout::Layout;
use super::tid::Tid;
use super::value::Value;
use crate::pg::ffi::guard::{pg, protect};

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
    #[inline]
    pub(in crate::pg) unsafe fn new(slot: *mut TupleTableSlot, layouts: &'a [Layout]) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            if ((*slot).tts_nvalid as usize) < layouts.len() {
                pg!(slot_getsomeattrs_int(slot, layouts.len() as i32));
            }
        }
        Self { slot, layouts, lifetime: PhantomData }
    }

    #[inline]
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

    pub fn tid(self, column: usize) -> Tid {
        Tid::of(self.get(column).expect("a tid is not NULL"))
    }
}

/// `ExecClearTuple`.
///
/// # Safety
/// The slot is live.
#[inline]
pub unsafe fn clear(slot: *mut TupleTableSlot) {
    // SAFETY: every kind of slot has this method. A virtual one that owns no memory needs only its flags changed.
    unsafe {
        if std::ptr::eq((*slot).tts_ops, &raw const pg_sys::TTSOpsVirtual)
            && u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_SHOULDFREE == 0
        {
            (*slot).tts_flags |= pg_sys::TTS_FLAG_EMPTY as u16;
            (*slot).tts_nvalid = 0;
        } else {
            protect(|| (*(*slot).tts_ops).clear.unwrap_unchecked()(slot));
        }
    }
}

/// `ExecStoreVirtualTuple`, which raises no error and so needs no guard.
///
/// # Safety
/// The slot is empty, and each of its values has been set.
#[inline]
pub unsafe fn store_virtual(slot: *mut TupleTableSlot) {
    // SAFETY: the caller's promise.
    unsafe {
        (*slot).tts_flags &= !(pg_sys::TTS_FLAG_EMPTY as u16);
        (*slot).tts_nvalid = (*(*slot).tts_tupleDescriptor).natts as i16;
    }
}
