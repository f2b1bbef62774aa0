//! A few words of shared memory. They need no preloading, since the server keeps some room for small things.

use std::ffi::CStr;
use std::sync::atomic::AtomicU64;

use crate::pg::ffi::error::SqlState;
use crate::pg::ffi::guard::{pg, unless};

/// The words with this name, which are zero when the server starts. `None` if the table of locks took all the room.
pub fn words<const N: usize>(name: &CStr) -> Option<&'static [AtomicU64; N]> {
    // SAFETY: it gives aligned memory that stays mapped, and lets go of its lock before it raises that error. The
    // system maps the segment as zeros, and no part of it is given out twice.
    unsafe {
        let find = || pg!(ShmemInitStruct(name.as_ptr(), size_of::<[AtomicU64; N]>(), &mut false));
        unless(SqlState::ERRCODE_OUT_OF_MEMORY, find).map(|words| &*words.cast())
    }
}
