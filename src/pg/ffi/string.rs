//! Text, between Rust's strings and the database's encoding.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys;

use super::encoding::Encoding;
use super::guard::pg;

/// Text in the database's encoding.
pub fn decode(text: &[u8]) -> String {
    String::from_utf8_lossy(Encoding::of_database().utf8(text, &mut sketch::memory::Vec::new())).into_owned()
}

/// # Safety
/// It is a terminated string.
pub(in crate::pg) unsafe fn read(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    decode(unsafe { CStr::from_ptr(text) }.to_bytes())
}

pub(in crate::pg) fn write(text: &str) -> CString {
    let text = CString::new(text).expect("the database's text holds no NUL");
    let len = i32::try_from(text.count_bytes()).expect("the text came from a datum");
    // SAFETY: the result is the text itself, or else a new terminated string.
    unsafe { CStr::from_ptr(pg!(pg_any_to_server(text.as_ptr(), len, pg_sys::pg_enc::PG_UTF8 as i32))).into() }
}
