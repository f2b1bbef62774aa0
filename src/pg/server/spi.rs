//! Commands that go through SPI.

use std::ptr::null_mut;

use crate::pg::ffi::guard::pg;
use crate::pg::ffi::string;

/// Runs commands such as `CREATE TABLE`.
pub fn execute(commands: &str) {
    let commands = string::write(commands);
    // SAFETY: an error leaves the connection to the end of the transaction.
    unsafe {
        pg!(SPI_connect());
        let outcome = pg!(SPI_execute(commands.as_ptr(), false, 0));
        assert!(outcome >= 0, "a command could not be run");
        pg!(SPI_finish());
    }
}

/// Raises any error that the parser finds in a user's text, with its position in that text.
pub(in crate::pg) fn check_syntax(text: &std::ffi::CStr) {
    // SAFETY: as in `execute`.
    unsafe {
        pg!(SPI_connect());
        pg!(SPI_prepare(text.as_ptr(), 0, null_mut()));
        pg!(SPI_finish());
    }
}
