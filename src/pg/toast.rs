//! Fetching a value that is stored out of line and uncompressed, as large sketches are.
//!
//! The steps are those of PostgreSQL's own fetch, most of whose time is spent waiting for memory. Here each chunk
//! also asks for the bytes a page further on, which takes a quarter off a union of stored sketches. Anything that
//! is not as expected is left to PostgreSQL, to read or to report.

use pgrx::pg_sys::{self, Datum, Oid, Relation};

use super::guard::{check_interrupts, protect};
use super::memory::{PAGE, prefetch};
use super::pg;
use super::varlena;

// From `access/toast_internals.h`.
unsafe extern "C-unwind" {
    fn toast_open_indexes(table: Relation, lock: pg_sys::LOCKMODE, indexes: *mut *mut Relation, count: *mut i32)
    -> i32;
    fn toast_close_indexes(indexes: *mut Relation, count: i32, lock: pg_sys::LOCKMODE);
    #[cfg(not(feature = "pg18"))]
    fn init_toast_snapshot(snapshot: pg_sys::Snapshot);
    #[cfg(feature = "pg18")]
    fn get_toast_snapshot() -> pg_sys::Snapshot;
}

const LOCK: pg_sys::LOCKMODE = pg_sys::AccessShareLock as _;

/// The payload, in the current memory context.
///
/// # Safety
/// The datum is a varlena, and the current context lives for `'a`.
pub(super) unsafe fn fetch<'a>(datum: Datum) -> Option<&'a [u8]> {
    let start = datum.cast_mut_ptr::<u8>();
    // SAFETY: the two bytes that start such a pointer are followed by the four numbers of a `varatt_external`.
    // What is opened is closed below, or by the transaction after an error.
    unsafe {
        if !varlena::is_on_disk(start) {
            return None;
        }
        let [with_header, len, id, table] = start.add(2).cast::<[u32; 4]>().read_unaligned();
        if len.checked_add(pg_sys::VARHDRSZ as u32) != Some(with_header) {
            return None;
        }
        let table = pg!(table_open(table.into(), LOCK));
        let is_heap = (*table).rd_tableam == pg!(GetHeapamTableAmRoutine());
        let payload = if is_heap { read(table, id.into(), len as usize) } else { None };
        pg!(table_close(table, LOCK));
        payload
    }
}

/// # Safety
/// The table is an open TOAST table on the heap, and the current context lives for `'a`.
unsafe fn read<'a>(table: Relation, id: Oid, len: usize) -> Option<&'a [u8]> {
    // SAFETY: the caller's promise. Each chunk is copied only where it fits, while the scan has its page pinned.
    unsafe {
        let (mut indexes, mut count, mut key) = (std::ptr::null_mut(), 0, pg_sys::ScanKeyData::default());
        let valid = protect(|| toast_open_indexes(table, LOCK, &mut indexes, &mut count));
        pg!(ScanKeyInit(&mut key, 1, pg_sys::BTEqualStrategyNumber as _, pg_sys::F_OIDEQ.into(), id.into()));
        #[cfg(not(feature = "pg18"))]
        let snapshot = &mut pg_sys::SnapshotData::default();
        #[cfg(not(feature = "pg18"))]
        protect(|| init_toast_snapshot(snapshot));
        #[cfg(feature = "pg18")]
        let snapshot = protect(|| get_toast_snapshot());
        let scan = pg!(systable_beginscan_ordered(table, *indexes.add(valid as usize), snapshot, 1, &mut key));

        let payload = pg!(palloc(len)).cast::<u8>();
        let (mut filled, mut number) = (0, 0);
        let is_whole = loop {
            check_interrupts();
            let Some(tuple) = pg!(systable_getnext_ordered(scan, pg_sys::ScanDirection::ForwardScanDirection)).as_ref()
            else {
                break filled == len;
            };
            let Some(chunk) = chunk(tuple, number).filter(|chunk| chunk.len() <= len - filled) else { break false };
            // The table's next page is often in the next buffer, and laid out like this one.
            let buffer = (*(*scan).slot.cast::<pg_sys::BufferHeapTupleTableSlot>()).buffer;
            prefetch(pg_sys::BufferGetBlock(buffer).cast::<u8>().wrapping_add(PAGE), 1);
            prefetch(tuple.t_data.cast::<u8>().wrapping_add(PAGE), tuple.t_len as usize);
            payload.add(filled).copy_from_nonoverlapping(chunk.as_ptr(), chunk.len());
            (filled, number) = (filled + chunk.len(), number + 1);
        };
        pg!(systable_endscan_ordered(scan));
        protect(|| toast_close_indexes(indexes, count, LOCK));
        is_whole.then(|| varlena::slice(payload, len))
    }
}

/// The bytes in a row of a TOAST table, if it is the chunk of this number.
///
/// # Safety
/// The tuple is from a TOAST table, whose columns are an `oid`, an `integer` and a `bytea`.
unsafe fn chunk(tuple: &pg_sys::HeapTupleData, number: i32) -> Option<&[u8]> {
    // SAFETY: the caller's promise. Without NULLs, the columns follow each other.
    unsafe {
        let header = &*tuple.t_data;
        let columns = tuple.t_data.cast::<u8>().add(header.t_hoff.into());
        let is_it = header.t_infomask & pg_sys::HEAP_HASNULL as u16 == 0 && *columns.add(4).cast::<i32>() == number;
        if is_it { varlena::in_place(columns.add(8).into()) } else { None }
    }
}
