//! The rows of a heap, one at a time and with no query, for a plan node that stays open between its rows.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, ScanDirection, TupleTableSlot};

use super::relation::{LockMode, Relation};
use crate::pg::datum::{Layout, Tid, Tuple, Value};
use crate::pg::ffi::guard::{pg, protect};
use crate::pg::ffi::memory::{FIRST_BLOCK, MemoryContext, OwnedContext};

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Forward,
    Backward,
}

/// What a B-tree can search one of its columns by.
#[derive(Clone, Copy, PartialEq)]
pub enum Test {
    /// An operator of the column's family, with the column on its left.
    Compared(Oid),
    /// The same, with any element of an array.
    ComparedToAny(Oid),
    IsNull,
    IsNotNull,
}

#[derive(Clone, Copy)]
pub struct Search<'v> {
    /// Its place among the index's columns, from 0.
    pub column: usize,
    pub test: Test,
    pub operand: Option<Value<'v>>,
}

enum Scan {
    NotBegun,
    Index(pg_sys::IndexScanDesc),
    Heap(pg_sys::TableScanDesc),
}

/// No privilege or policy applies. It belongs to the current resource owner, as a plan's own scans do. Unless the transaction
/// fails, it must be closed.
pub struct Cursor {
    table: pg_sys::Relation,
    /// Null if it reads the whole table.
    index: pg_sys::Relation,
    snapshot: pg_sys::Snapshot,
    scan: Scan,
    direction: ScanDirection::Type,
    slot: *mut TupleTableSlot,
    layouts: Vec<Layout>,
    has_row: bool,
    memory: OwnedContext,
    /// The copies of the operands of the current search.
    operands: OwnedContext,
}

impl Cursor {
    /// For the first so many columns of a heap, under the active snapshot. The index is a B-tree of that table.
    pub fn open(table: &Relation, index: Option<Oid>, columns: usize) -> Self {
        assert!(table.is_heap(), "the table is not a heap");
        let layouts = table.types()[..columns].iter().map(|column| column.layout()).collect();
        let (memory, operands) = (
            OwnedContext::new(c"hll cursor", FIRST_BLOCK, 1 << 20),
            OwnedContext::new(c"hll operands", 1 << 10, 1 << 20),
        );
        // SAFETY: the table is locked, and the context lasts as long as the cursor.
        unsafe {
            let table = pg!(table_open(table.oid(), LockMode::NoLock as c_int));
            let index = index.map_or(null_mut(), |index| pg!(index_open(index, LockMode::AccessShare as c_int)));
            assert!(
                index.is_null() || (*(*index).rd_index).indrelid == (*table).rd_id,
                "the index is of another table"
            );
            let slot = MemoryContext::new(memory.raw()).within(|| pg!(table_slot_create(table, null_mut())));
            let snapshot = pg!(RegisterSnapshot(pg!(GetActiveSnapshot())));
            let (scan, direction) = (Scan::NotBegun, ScanDirection::ForwardScanDirection);
            Self { table, index, snapshot, scan, direction, slot, layouts, has_row: false, memory, operands }
        }
    }

    /// Goes to before the first row that the searches find. They are in the order of their columns. With no index, it
    /// finds every row.
    pub fn start(&mut self, searches: &[Search<'_>], direction: Direction) {
        self.has_row = false;
        self.direction = match direction {
            Direction::Backward if !self.index.is_null() => ScanDirection::BackwardScanDirection,
            _ => ScanDirection::ForwardScanDirection,
        };
        // SAFETY: the relations are open, and the scan copies its keys. Their operands last until the next search.
        unsafe {
            if !matches!(self.scan, Scan::Index(scan) if (*scan).numberOfKeys as usize == searches.len()) {
                self.end_scan();
            }
            pg!(MemoryContextReset(self.operands.raw()));
            let (memory, operands) = (MemoryContext::new(self.memory.raw()), MemoryContext::new(self.operands.raw()));
            if self.index.is_null() {
                let flags = pg_sys::ScanOptions::SO_TYPE_SEQSCAN
                    | pg_sys::ScanOptions::SO_ALLOW_PAGEMODE
                    | pg_sys::ScanOptions::SO_ALLOW_STRAT;
                let begin = || pg!(heap_beginscan(self.table, self.snapshot, 0, null_mut(), null_mut(), flags));
                self.scan = Scan::Heap(memory.within(begin));
                return;
            }
            let mut keys: Vec<_> =
                searches.iter().map(|search| operands.within(|| self.key(search, operands))).collect();
            let count = keys.len() as c_int;
            memory.within(|| {
                let scan = match self.scan {
                    Scan::Index(scan) => scan,
                    #[cfg(not(feature = "pg18"))]
                    _ => pg!(index_beginscan(self.table, self.index, self.snapshot, count, 0)),
                    #[cfg(feature = "pg18")]
                    _ => pg!(index_beginscan(self.table, self.index, self.snapshot, null_mut(), count, 0)),
                };
                self.scan = Scan::Index(scan);
                pg!(index_rescan(scan, keys.as_mut_ptr(), count, null_mut(), 0));
            });
        }
    }

    /// # Safety
    /// It has an index.
    unsafe fn key(&self, search: &Search<'_>, memory: MemoryContext<'_>) -> pg_sys::ScanKeyData {
        let &Search { column, test, operand } = search;
        let (mut key, none) = (pg_sys::ScanKeyData::default(), pg_sys::InvalidOid);
        // SAFETY: the index has the column. The lookup raises an error for an operator of another family, and the operand
        // is checked to have the operator's type.
        unsafe {
            assert!(column < (*(*self.index).rd_index).indnkeyatts as usize, "the index has no such column");
            let (flags, operator) = match test {
                Test::Compared(operator) => (0, operator),
                Test::ComparedToAny(operator) => (pg_sys::SK_SEARCHARRAY, operator),
                Test::IsNull => (pg_sys::SK_SEARCHNULL, none),
                Test::IsNotNull => (pg_sys::SK_SEARCHNOTNULL, none),
            };
            let (mut strategy, mut left, mut right, mut function, mut collation) = (0, none, none, none, none);
            if operator != none {
                let family = *(*self.index).rd_opfamily.add(column);
                pg!(get_op_opfamily_properties(operator, family, false, &mut strategy, &mut left, &mut right));
                (function, collation) = (pg!(get_opcode(operator)), *(*self.index).rd_indcollation.add(column));
            }
            let datum = operand.map_or(pg_sys::Datum::null(), |operand| {
                let given = operand.layout().oid;
                let given = if flags == 0 { given } else { pg!(get_base_element_type(given)) };
                assert!(pg!(IsBinaryCoercible(given, right)), "the operand has another type");
                let datum = operand.copy_to(memory).datum();
                if operand.layout().is_varlena() { pg!(pg_detoast_datum(datum.cast_mut_ptr())).into() } else { datum }
            });
            let flags = (flags | if operand.is_none() { pg_sys::SK_ISNULL } else { 0 }) as c_int;
            pg!(ScanKeyEntryInitialize(
                &mut key,
                flags,
                column as i16 + 1,
                strategy as u16,
                right,
                collation,
                function,
                datum
            ));
        }
        key
    }

    /// Moves on to the next row. After the last, it has to be started again.
    #[inline]
    pub fn advance(&mut self) -> bool {
        #[allow(clashing_extern_declarations)]
        unsafe extern "C-unwind" {
            fn index_getnext_slot(_: pg_sys::IndexScanDesc, _: ScanDirection::Type, _: *mut TupleTableSlot) -> bool;
            fn heap_getnextslot(_: pg_sys::TableScanDesc, _: ScanDirection::Type, _: *mut TupleTableSlot) -> bool;
            fn slot_getsomeattrs_int(_: *mut TupleTableSlot, _: c_int);
        }
        // SAFETY: the scan is live, and the slot is of its table. The scan allocates as it goes.
        self.has_row = unsafe {
            // One guard serves both calls.
            let fetch_and_deform = || {
                let has_row = match self.scan {
                    Scan::Index(scan) => index_getnext_slot(scan, self.direction, self.slot),
                    Scan::Heap(scan) => heap_getnextslot(scan, self.direction, self.slot),
                    Scan::NotBegun => false,
                };
                if has_row && ((*self.slot).tts_nvalid as usize) < self.layouts.len() {
                    slot_getsomeattrs_int(self.slot, self.layouts.len() as c_int);
                }
                has_row
            };
            MemoryContext::new(self.memory.raw()).within(|| protect(fetch_and_deform))
        };
        self.has_row
    }

    #[inline]
    pub fn row(&self) -> Option<Tuple<'_>> {
        // SAFETY: the slot holds the row until `self` is next changed.
        self.has_row.then(|| unsafe { Tuple::new(self.slot, &self.layouts) })
    }

    /// That of the current row.
    pub fn tid(&self) -> Tid {
        // SAFETY: the slot is live.
        Tid::at(unsafe { (*self.slot).tts_tid })
    }

    fn end_scan(&mut self) {
        // SAFETY: the scan is not used again.
        unsafe {
            match std::mem::replace(&mut self.scan, Scan::NotBegun) {
                Scan::Index(scan) => pg!(index_endscan(scan)),
                Scan::Heap(scan) => pg!(heap_endscan(scan)),
                Scan::NotBegun => {}
            }
        }
    }

    pub fn close(mut self) {
        self.end_scan();
        // SAFETY: each of these is open, and is not used again.
        unsafe {
            pg!(ExecDropSingleTupleTableSlot(self.slot));
            pg!(UnregisterSnapshot(self.snapshot));
            if !self.index.is_null() {
                pg!(index_close(self.index, LockMode::NoLock as c_int));
            }
            pg!(table_close(self.table, LockMode::NoLock as c_int));
        }
    }
}
