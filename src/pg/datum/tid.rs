//! The place of a row in its table.

use pgrx::pg_sys;

use super::value::Value;

/// Where a row lies in its table: its `ctid`.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub struct Tid {
    pub(in crate::pg) block: u32,
    pub(in crate::pg) offset: u16,
}

impl Tid {
    pub fn of(value: Value<'_>) -> Self {
        // The high half of the block number is stored first.
        let &[a, b, c, d, e, f] = value.fixed();
        Self { block: u32::from_le_bytes([c, d, a, b]), offset: u16::from_le_bytes([e, f]) }
    }

    pub(in crate::pg) fn at(pointer: pg_sys::ItemPointerData) -> Self {
        let block = u32::from(pointer.ip_blkid.bi_hi) << 16 | u32::from(pointer.ip_blkid.bi_lo);
        Self { block, offset: pointer.ip_posid }
    }

    /// As a number that has its order.
    pub fn number(self) -> i64 {
        i64::from(self.block) << 16 | i64::from(self.offset)
    }

    pub fn from_number(number: i64) -> Self {
        Self { block: (number >> 16) as u32, offset: number as u16 }
    }

    pub(in crate::pg) fn item_pointer(self) -> pg_sys::ItemPointerData {
        let ip_blkid = pg_sys::BlockIdData { bi_hi: (self.block >> 16) as u16, bi_lo: self.block as u16 };
        pg_sys::ItemPointerData { ip_blkid, ip_posid: self.offset }
    }
}

impl std::fmt::Display for Tid {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "({},{})", self.block, self.offset)
    }
}
