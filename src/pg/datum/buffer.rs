//! A new varlena. It owns its memory until it is handed to PostgreSQL, so no reset of a context can take that away.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use pgrx::pg_sys::Datum;
use sketch::memory::{self, Buffer, Global};

use super::layout::Layout;
use super::value::Value;
use super::varlena::{HEADER, set_len};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::{MemoryContext, OwnedContext};

/// Up to this size, handing it over is a copy. A larger one has a context of its own, which is handed over whole.
const MOST_COPIED: usize = 1 << 20;

pub struct Varlena {
    start: *mut u8,
    len: usize,
    owner: Owner,
}

enum Owner {
    Heap { _words: memory::Vec<u32> },
    MemoryContext(OwnedContext),
}

impl Varlena {
    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut copy = Self::zeroed(bytes.len());
        copy.copy_from_slice(bytes);
        copy
    }

    /// Its datum, which lasts as long as it does.
    pub(in crate::pg) fn datum(&self) -> Datum {
        self.start.into()
    }

    /// Moves it into a memory context.
    pub(in crate::pg) fn move_to(self, memory: MemoryContext<'_>) -> Datum {
        // SAFETY: the copy has the varlena's size, and a context that has a new parent is no longer ours to delete.
        unsafe {
            match self.owner {
                Owner::Heap { .. } => {
                    let copy = pg!(MemoryContextAlloc(memory.raw(), HEADER + self.len)).cast::<u8>();
                    copy.copy_from_nonoverlapping(self.start, HEADER + self.len);
                    copy.into()
                }
                Owner::MemoryContext(context) => {
                    pg!(MemoryContextSetParent(context.raw(), memory.raw()));
                    std::mem::forget(context);
                    self.start.into()
                }
            }
        }
    }
}

impl Buffer for Varlena {
    fn zeroed(len: usize) -> Self {
        let (start, owner) = if len <= MOST_COPIED {
            let mut words = memory::zeroed::<u32, _>((HEADER + len).div_ceil(4), Global);
            (words.as_mut_ptr().cast(), Owner::Heap { _words: words })
        } else {
            let context = OwnedContext::new(c"hll result", 1 << 10, 1 << 10);
            // SAFETY: the context is live. This raises an error for 1 GB and up, which is what a header can hold.
            (
                unsafe { pg!(MemoryContextAllocZero(context.raw(), len.saturating_add(HEADER))) }.cast(),
                Owner::MemoryContext(context),
            )
        };
        // SAFETY: the memory is aligned, and has room for the header.
        unsafe { set_len(start, len) };
        Self { start, len, owner }
    }
}

impl Deref for Varlena {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: `len` bytes follow the header.
        unsafe { std::slice::from_raw_parts(self.start.add(HEADER), self.len) }
    }
}

impl DerefMut for Varlena {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: `len` bytes follow the header, and they are ours alone.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(HEADER), self.len) }
    }
}

/// A `bytea`.
impl<'a> From<&'a Varlena> for Value<'a> {
    fn from(bytes: &'a Varlena) -> Self {
        Self { datum: bytes.datum(), layout: Layout::BYTEA, lifetime: PhantomData }
    }
}
