//! Commands of our own, such as `CREATE TABLE`.

use std::ffi::c_void;
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, NodeTag};

use super::snapshot::{self, Snapshot};
use crate::pg::ffi::context::with_callback;
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::scoped;
use crate::pg::ffi::node::items;
use crate::pg::ffi::string;

/// Runs them. Unlike SPI, this quotes none of their text in an error, since the user did not write it.
pub fn execute(commands: &str) {
    unsafe extern "C-unwind" fn drop_position(_: *mut c_void) {
        unsafe extern "C-unwind" {
            fn errposition(position: i32) -> i32;
        }
        // SAFETY: a report is being made.
        unsafe { errposition(0) };
    }
    let text = string::write(commands);
    // SAFETY: each is a raw statement. One that is no utility command raises an error.
    let run = |raw: *mut pg_sys::RawStmt| unsafe {
        let mut command = pg_sys::PlannedStmt {
            type_: NodeTag::T_PlannedStmt,
            commandType: pg_sys::CmdType::CMD_UTILITY,
            utilityStmt: (*raw).stmt,
            stmt_location: (*raw).stmt_location,
            stmt_len: (*raw).stmt_len,
            ..Default::default()
        };
        let (how, to) = (pg_sys::ProcessUtilityContext::PROCESS_UTILITY_QUERY, pg_sys::None_Receiver);
        #[cfg(feature = "pg13")]
        pg!(ProcessUtility(&mut command, text.as_ptr(), how, null_mut(), null_mut(), to, null_mut()));
        #[cfg(not(feature = "pg13"))]
        pg!(ProcessUtility(&mut command, text.as_ptr(), false, how, null_mut(), null_mut(), to, null_mut()));
        pg!(CommandCounterIncrement());
    };
    // SAFETY: the parser gives raw statements, and the callback takes no argument.
    scoped(|_| unsafe {
        with_callback(drop_position, null(), || {
            for &raw in items(pg!(pg_parse_query(text.as_ptr()))) {
                snapshot::with(Snapshot::Transaction, || run(raw));
            }
        })
    })
}

/// Runs `body` as if no extension's script were running, so that nothing it makes or replaces belongs to one.
pub fn outside_script<T>(body: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: a backend has one thread.
            unsafe { pg_sys::creating_extension = self.0 }
        }
    }
    // SAFETY: as above.
    let _restore = Restore(unsafe { (&raw mut pg_sys::creating_extension).replace(false) });
    body()
}
