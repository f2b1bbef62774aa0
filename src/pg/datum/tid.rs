//! The place of a row in its table.

use super::value::Value;

/// Where a row lies in its table: its `ctid`.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub struct Address {
    pub(in crate::pg) page: u32,
    pub(in crate::pg) item: u16,
}

impl Address {
    pub fn of(value: Value<'_>) -> Self {
        let &[a, b, c, d, e, f] = value.fixed();
        Self { page: u32::from_le_bytes([c, d, a, b]), item: u16::from_le_bytes([e, f]) }
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "({},{})", self.page, self.item)
    }
}
