//! Whether the executor is still at the row, or in the statement, of an earlier call.

use std::rc::{Rc, Weak};

use super::info::Call;
use crate::pg::ffi::memory::MemoryContext;

/// It lasts until a memory context is reset. The default has ended.
#[derive(Default)]
pub struct Lease(Weak<()>);

impl Lease {
    /// Until the executor turns to its next row.
    pub fn of_row(call: Call<'_>) -> Self {
        Self::of(call.memory())
    }

    /// Until the executor has ended.
    pub fn of_statement(call: Call<'_>) -> Self {
        Self::of(call.statement_memory())
    }

    fn of(memory: MemoryContext<'_>) -> Self {
        let token = Rc::new(());
        let lease = Self(Rc::downgrade(&token));
        // SAFETY: to drop it only frees Rust's memory, and the pointer is not used.
        unsafe { memory.adopt(token) };
        lease
    }

    pub fn lasts(&self) -> bool {
        self.0.strong_count() > 0
    }
}

impl<'a> Call<'a> {
    /// A number that all calls from one executor share. Once that has ended, another may get it.
    pub fn statement_id(self) -> usize {
        // SAFETY: the call is live.
        unsafe { (*self.info).flinfo.as_ref().map_or(0, |function| function.fn_mcxt.addr()) }
    }

    fn statement_memory(self) -> MemoryContext<'a> {
        // SAFETY: the function record and its context outlive the call.
        unsafe { (*self.info).flinfo.as_ref().map_or(self.memory(), |function| MemoryContext::new(function.fn_mcxt)) }
    }
}
