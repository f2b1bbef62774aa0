//! PostgreSQL's memory contexts as a Rust allocator. What lives in one counts toward `work_mem`.

use std::alloc::Layout;
use std::ffi::{CStr, c_void};
use std::marker::PhantomData;
use std::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator};
use pgrx::pg_sys;

use super::guard::{guard, pg};

/// A memory context that is not reset during `'m`.
#[derive(Clone, Copy)]
pub struct MemoryContext<'m>(NonNull<pg_sys::MemoryContextData>, PhantomData<&'m ()>);

/// Names a type that lives in a memory context. It is never dropped, so it should own no other memory.
///
/// Those who hold one lend it to closures that must work for any `'m`. So nothing of the context can get out, and
/// no other borrow can get in.
pub trait Resident {
    type In<'m>;
}

/// What `palloc` aligns to.
const ALIGNMENT: usize = pg_sys::MAXIMUM_ALIGNOF as usize;

impl MemoryContext<'_> {
    /// # Safety
    /// The context outlives this handle and all that is allocated through it.
    pub unsafe fn new(context: pg_sys::MemoryContext) -> Self {
        Self(NonNull::new(context).expect("a memory context"), PhantomData)
    }

    /// # Safety
    /// As for [`Self::new`].
    pub unsafe fn current() -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::new(pg_sys::CurrentMemoryContext) }
    }

    pub(in crate::pg) fn raw(self) -> pg_sys::MemoryContext {
        self.0.as_ptr()
    }

    /// Runs `body` with this as the current context.
    #[inline]
    pub fn within<T>(self, body: impl FnOnce() -> T) -> T {
        // SAFETY: the context is live.
        let _outer = Restore(unsafe { pg_sys::MemoryContextSwitchTo(self.0.as_ptr()) });
        body()
    }

    /// A new context that goes when this one does.
    pub(in crate::pg) fn child(self) -> pg_sys::MemoryContext {
        // SAFETY: the context is live.
        unsafe { pg!(AllocSetContextCreateInternal(self.0.as_ptr(), c"hll".as_ptr(), 0, FIRST_BLOCK, 8 << 20)) }
    }

    /// Moves a value into the context. It is never dropped, so all that it owns must be in the context too.
    pub fn place<T>(self, value: T) -> *mut T {
        const { assert!(align_of::<T>() <= ALIGNMENT) };
        // SAFETY: the allocation has the value's size and alignment, or raises an error.
        unsafe {
            let place = pg!(MemoryContextAlloc(self.0.as_ptr(), size_of::<T>())).cast::<T>();
            place.write(value);
            place
        }
    }

    /// Moves a value into the context, to be dropped when the context is reset.
    ///
    /// # Safety
    /// What dropping the value reads lasts until then.
    pub unsafe fn adopt<T>(self, value: T) -> *mut T {
        unsafe extern "C-unwind" fn drop_value<T>(value: *mut c_void) {
            // SAFETY: this is the box made below, and the callback runs once.
            unsafe {
                guard(|| {
                    drop(Box::from_raw(value.cast::<T>()));
                    Ok(())
                })
            }
        }
        let callback = self.place(pg_sys::MemoryContextCallback::default());
        let value = Box::into_raw(Box::new(value));
        // SAFETY: the callback lives in the context that it is registered with.
        unsafe {
            (*callback).func = Some(drop_value::<T>);
            (*callback).arg = value.cast();
            pg!(MemoryContextRegisterResetCallback(self.0.as_ptr(), callback));
        }
        value
    }
}

// SAFETY: a chunk stays valid until it is freed or its context is reset, which `MemoryContext::new` rules out.
unsafe impl Allocator for MemoryContext<'_> {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        assert!(layout.align() <= ALIGNMENT);
        let flags = (pg_sys::MCXT_ALLOC_HUGE | pg_sys::MCXT_ALLOC_NO_OOM) as i32;
        // SAFETY: the context is live.
        let start = unsafe { pg!(MemoryContextAllocExtended(self.0.as_ptr(), layout.size(), flags)) };
        Ok(NonNull::slice_from_raw_parts(NonNull::new(start.cast()).ok_or(AllocError)?, layout.size()))
    }

    /// A large chunk grows in place or by remapping, without a copy that could not be cancelled.
    unsafe fn grow(&self, start: NonNull<u8>, _: Layout, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the caller passes a chunk from `allocate`. Where there is no memory, this raises an error.
        let start = unsafe { pg!(repalloc_huge(start.as_ptr().cast(), layout.size())) };
        Ok(NonNull::slice_from_raw_parts(NonNull::new(start.cast()).ok_or(AllocError)?, layout.size()))
    }

    unsafe fn deallocate(&self, start: NonNull<u8>, _: Layout) {
        // SAFETY: the caller passes a chunk from `allocate`.
        unsafe { pg!(pfree(start.as_ptr().cast())) }
    }
}

/// Makes a context current again.
pub struct Restore(pub pg_sys::MemoryContext);

impl Drop for Restore {
    fn drop(&mut self) {
        // SAFETY: it was current, and is still live.
        unsafe { pg_sys::CurrentMemoryContext = self.0 };
    }
}

/// Runs `body` in a new current context, which is freed after it. After an error, it goes with the one around it.
pub fn scoped<T>(body: impl for<'m> FnOnce(MemoryContext<'m>) -> T) -> T {
    // SAFETY: the result cannot borrow from the context.
    unsafe {
        let context = MemoryContext::current().child();
        let memory = MemoryContext::new(context);
        let result = memory.within(|| body(memory));
        pg!(MemoryContextDelete(context));
        result
    }
}

/// A memory context that Rust owns.
pub struct OwnedContext(pg_sys::MemoryContext);

impl OwnedContext {
    /// Its blocks double in size, from `first` bytes up to `largest`.
    pub fn new(name: &'static CStr, first: usize, largest: usize) -> Self {
        // SAFETY: the top context is never deleted.
        Self(unsafe { pg!(AllocSetContextCreateInternal(pg_sys::TopMemoryContext, name.as_ptr(), 0, first, largest)) })
    }

    pub fn raw(&self) -> pg_sys::MemoryContext {
        self.0
    }
}

impl Drop for OwnedContext {
    fn drop(&mut self) {
        // SAFETY: nothing else refers to the context.
        unsafe { pg!(MemoryContextDelete(self.0)) }
    }
}

/// The largest block for a context that should keep to `limit` bytes: a small part of them.
pub fn largest_block(limit: usize) -> usize {
    1 << (limit / 64).clamp(4 << 10, 1 << 20).ilog2()
}

/// A value whose memory is all in a context of its own, so that it can be measured, and is freed at once.
pub struct Arena<R: Resident> {
    context: OwnedContext,
    value: *mut R::In<'static>,
}

impl<R: Resident> Arena<R> {
    /// For a value that should keep to `limit` bytes.
    pub fn new(limit: usize, make: impl for<'m> FnOnce(MemoryContext<'m>) -> R::In<'m>) -> Self {
        let context = OwnedContext::new(c"hll groups", 1 << 10, largest_block(limit));
        // SAFETY: the context lasts as long as the arena, which alone can reach the value.
        let memory = unsafe { MemoryContext::new(context.0) };
        Self { value: memory.place(make(memory)), context }
    }

    #[inline]
    pub fn with<T>(&mut self, work: impl for<'m> FnOnce(&mut R::In<'m>, MemoryContext<'m>) -> T) -> T {
        // SAFETY: as in `new`.
        unsafe { work(&mut *self.value, MemoryContext::new(self.context.0)) }
    }

    /// The bytes that the context has taken from the system.
    pub fn bytes(&self) -> usize {
        // SAFETY: the context is live.
        unsafe { (*self.context.0).mem_allocated }
    }
}

pub const FIRST_BLOCK: usize = pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize;

/// Frees a context's content once that has outgrown the first block. That costs a row less than a reset of its own.
///
/// # Safety
/// The context is live, and nothing in it is used again.
#[inline(always)]
pub unsafe fn tidy(context: pg_sys::MemoryContext) {
    // SAFETY: the caller's promise.
    unsafe {
        if (*context).mem_allocated > FIRST_BLOCK || !(*context).firstchild.is_null() {
            pg!(MemoryContextReset(context));
        }
    }
}

/// The bytes in a page of a table.
pub const PAGE: usize = pg_sys::BLCKSZ as usize;

/// Asks the processor for these bytes ahead of their use. It is only a hint, and any address will do.
#[inline(always)]
pub fn prefetch(start: *const u8, len: usize) {
    const CACHE_LINE: usize = 64;
    for _address in (0..len).step_by(CACHE_LINE).map(|offset| start.wrapping_add(offset)) {
        // SAFETY: a prefetch never faults, and every x86-64 processor has it.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
        }
    }
}
