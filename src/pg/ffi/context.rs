//! The `CONTEXT` of an error.

use std::ffi::{CString, c_char, c_int, c_void};

use pgrx::pg_sys::{self, ErrorContextCallback};

use super::string;

/// A line that says what was being done.
pub struct ErrorContext(CString);

/// Takes a callback off `error_context_stack`, also when an error unwinds.
struct Pop(*mut ErrorContextCallback);

impl Drop for Pop {
    fn drop(&mut self) {
        // SAFETY: a backend has one thread.
        unsafe { pg_sys::error_context_stack = self.0 }
    }
}

impl ErrorContext {
    pub fn new(line: &str) -> Self {
        Self(string::write(line))
    }

    /// Adds the line to each report that PostgreSQL makes while `body` runs.
    pub fn around<T>(&self, body: impl FnOnce() -> T) -> T {
        unsafe extern "C-unwind" {
            fn set_errcontext_domain(domain: *const c_char) -> c_int;
            fn errcontext_msg(format: *const c_char, ...) -> c_int;
        }
        unsafe extern "C-unwind" fn add_line(line: *mut c_void) {
            // SAFETY: a report is being made, and this frame holds nothing to drop.
            unsafe {
                set_errcontext_domain(std::ptr::null());
                errcontext_msg(c"%s".as_ptr(), line);
            }
        }
        // SAFETY: the callback takes this line.
        unsafe { with_callback(add_line, self.0.as_ptr().cast(), body) }
    }
}

/// Has a function called for each report that PostgreSQL makes while `body` runs.
///
/// # Safety
/// The function takes this argument, which outlasts the call.
pub(in crate::pg) unsafe fn with_callback<T>(
    function: unsafe extern "C-unwind" fn(*mut c_void),
    argument: *const c_void,
    body: impl FnOnce() -> T,
) -> T {
    // SAFETY: the callback outlasts its time on the stack.
    unsafe {
        let previous = pg_sys::error_context_stack;
        let mut callback = ErrorContextCallback { previous, callback: Some(function), arg: argument.cast_mut() };
        let _pop = Pop(previous);
        pg_sys::error_context_stack = &raw mut callback;
        body()
    }
}
