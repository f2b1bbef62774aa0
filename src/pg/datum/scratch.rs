//! Memory for reading one value at a time.

use pgrx::pg_sys;

use super::value::Value;
use crate::pg::ffi::memory::{FIRST_BLOCK, OwnedContext, Restore, tidy};

/// Memory for what reading a value leaves behind, such as a detoasted copy.
#[derive(Default)]
pub struct Scratch(Option<OwnedContext>);

impl Scratch {
    /// Calls `read` with this as the current context. It is a plain function, so it can keep nothing from there.
    #[inline(always)]
    pub fn read<S: 'static, T: 'static>(
        &mut self,
        state: &mut S,
        value: Value<'_>,
        read: fn(&mut S, Value<'_>) -> T,
    ) -> T {
        let context = self.0.get_or_insert_with(|| OwnedContext::new(c"hll scratch", FIRST_BLOCK, 1 << 20)).raw();
        // SAFETY: the context is live, and neither the state nor the result borrows from it.
        unsafe {
            let outer = Restore(pg_sys::MemoryContextSwitchTo(context));
            let result = read(state, value);
            drop(outer);
            tidy(context);
            result
        }
    }
}
