//! Where the form of a value that holds others is written.

use sketch::key::Items;
use sketch::memory::Vec;

/// Its items so far, and room for the form of one scalar.
pub struct Writer<'a> {
    pub items: &'a mut Items,
    pub scratch: &'a mut Vec<u8>,
}
