//! A temporary file that outlasts subtransactions, for reads and writes of a few bytes at any place.

use std::ffi::c_void;

use pgrx::pg_sys;

use super::relation::with_resource_owner;
use crate::pg::ffi::error::{SqlError, SqlState};
use crate::pg::ffi::guard::{pg, throw};

pub fn work_mem_bytes() -> usize {
    // SAFETY: it reads a setting.
    1024 * unsafe { pg_sys::work_mem } as usize
}

/// It is made by the first write. Unless its transaction fails, it must be closed before that ends.
#[derive(Default)]
pub struct TempFile(Option<pg_sys::File>);

impl TempFile {
    /// What was never written reads as zeros.
    pub fn read(&mut self, offset: usize, words: &mut [u128]) {
        words.fill(0);
        let Some(file) = self.0 else { return };
        let (start, len, offset) = (words.as_mut_ptr().cast::<c_void>(), size_of_val(words), offset as pg_sys::off_t);
        // SAFETY: the file is open, and the buffer has so many bytes, for which any value is valid.
        let read = unsafe {
            #[cfg(not(any(feature = "pg17", feature = "pg18")))]
            let read = pg!(FileRead(file, start.cast(), len as _, offset, pg_sys::PG_WAIT_EXTENSION));
            #[cfg(any(feature = "pg17", feature = "pg18"))]
            let read = {
                let buffer = pg_sys::iovec { iov_base: start, iov_len: len };
                pg!(FileReadV(file, &buffer, 1, offset, pg_sys::PG_WAIT_EXTENSION))
            };
            read
        };
        if read < 0 {
            fail(SqlState::ERRCODE_IO_ERROR, "read from");
        }
    }

    pub fn write(&mut self, offset: usize, words: &[u128]) {
        // SAFETY: a transaction is in progress, and its abort closes the file.
        let open =
            || unsafe { with_resource_owner(pg_sys::TopTransactionResourceOwner, || pg!(OpenTemporaryFile(false))) };
        let file = *self.0.get_or_insert_with(open);
        // One call of the system takes less than 2 GB.
        const MOST_WORDS: usize = 1 << 20;
        for (number, words) in words.chunks(MOST_WORDS).enumerate() {
            let (start, len) = (words.as_ptr().cast::<c_void>().cast_mut(), size_of_val(words));
            let offset = (offset + number * MOST_WORDS * size_of::<u128>()) as pg_sys::off_t;
            // SAFETY: the file is open, and so many bytes of the buffer are only read.
            let written = unsafe {
                #[cfg(not(any(feature = "pg17", feature = "pg18")))]
                let written = pg!(FileWrite(file, start.cast(), len as _, offset, pg_sys::PG_WAIT_EXTENSION));
                #[cfg(any(feature = "pg17", feature = "pg18"))]
                let written = {
                    let buffer = pg_sys::iovec { iov_base: start, iov_len: len };
                    pg!(FileWriteV(file, &buffer, 1, offset, pg_sys::PG_WAIT_EXTENSION))
                };
                written
            };
            if usize::try_from(written) != Ok(len) {
                fail(SqlState::ERRCODE_DISK_FULL, "write to");
            }
        }
    }

    pub fn close(self) {
        if let Some(file) = self.0 {
            // SAFETY: it is open, and is not used again.
            unsafe { pg!(FileClose(file)) }
        }
    }
}

fn fail(state: SqlState, action: &str) -> ! {
    let cause = std::io::Error::last_os_error();
    throw(SqlError::new(state, format!("could not {action} a temporary file: {cause}")))
}
