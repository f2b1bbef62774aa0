//! The visible tuples of a heap table, a few pages at a time.
//!
//! PostgreSQL's own scan fetches each page, prunes it, tests visibility and checks for serialization conflicts.
//! It does that for the whole page when it is asked for the first tuple. We take the rest from its list, and
//! move its place to the end of that list. The scan is sequential, or else that of a `Bitmap Heap Scan` under the node.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, HeapScanDescData, HeapTupleData, HeapTupleHeader, ScanOptions, TupleTableSlot};

use crate::pg::datum::slot;
use crate::pg::ffi::guard::check_interrupts;
use crate::pg::ffi::memory::prefetch;
use crate::pg::pg;
use crate::pg::plan::scan_state::{ScanState, exec_proc_node};
use crate::pg::server::progress;
use crate::scan::budget::MOST_ROWS;

/// The most pages that are pinned at once. While one is being found, the tuples of the others come from memory.
pub const MOST_PAGES: usize = 8;

/// Where there are few buffers, a scan pins no more of them than PostgreSQL's does.
const BUFFERS_PER_PIN: usize = 512;

/// Looking for a page that is not cached costs a system call. After one, so many pages pass without a look.
const PAUSE_PAGES: usize = 256;

struct Page {
    buffer: pg_sys::Buffer,
    /// Its first visible tuple, and that one's position among those of all the pages.
    first: HeapTupleData,
    position: usize,
    /// Whether a bitmap found it, and is lossy there or has an index that is not sure of its rows.
    needs_recheck: bool,
}

/// It has no `Drop`: on an error, the transaction releases its scan and its pins.
pub struct Pages<'q> {
    node: ScanState<'q>,
    /// Null before the first page and after a rewind.
    scan: *mut HeapScanDescData,
    is_at_end: bool,
    most_pages: usize,
    /// The pages until it looks ahead again.
    pause: usize,
    slot: *mut TupleTableSlot,
    pinned: Vec<Page>,
    /// Whether the last of those is not current yet. The current pages all need a recheck, or none does.
    is_last_held_over: bool,
    tuples: Vec<HeapTupleHeader>,
    lines: Vec<pg_sys::OffsetNumber>,
}

impl<'q> Pages<'q> {
    pub fn new(node: ScanState<'q>) -> Self {
        // SAFETY: the node has its table open.
        let is_heap = unsafe { (*node.table()).rd_tableam == pg!(GetHeapamTableAmRoutine()) };
        assert!(is_heap, "the table is not a heap");
        // SAFETY: the table is open, and a backend has one thread.
        let buffers =
            unsafe { if (*node.table()).rd_islocaltemp { pg_sys::num_temp_buffers } else { pg_sys::NBuffers } };
        let most_pages = (buffers as usize / BUFFERS_PER_PIN).clamp(1, MOST_PAGES);
        let slot = node.buffer_slot();
        Self {
            node,
            scan: null_mut(),
            is_at_end: false,
            most_pages,
            pause: 0,
            slot,
            pinned: Vec::new(),
            is_last_held_over: false,
            tuples: Vec::new(),
            lines: Vec::new(),
        }
    }

    /// The tuples of the current pages, which stay in place until `self` is next changed.
    pub fn tuples(&self) -> &[HeapTupleHeader] {
        match self.pinned.last() {
            Some(last) if self.is_last_held_over => &self.tuples[..last.position],
            _ => &self.tuples,
        }
    }

    pub fn need_recheck(&self) -> bool {
        self.pinned.first().is_some_and(|page| page.needs_recheck)
    }

    /// Moves on to the next pages, and asks the processor for the first `width` bytes of each tuple. At the end of
    /// the table there are none.
    pub fn advance(&mut self, width: usize) {
        self.unpin_current();
        // Another page is taken while one more like the last would fit in a batch.
        let mut last = self.tuples.len();
        while !self.is_at_end && self.pinned.len() < self.most_pages && self.tuples.len() + last <= MOST_ROWS {
            check_interrupts();
            let position = self.tuples.len();
            self.is_at_end = !self.next_page();
            self.look_ahead();
            prefetch_starts(&self.tuples[position..], width);
            last = self.tuples.len() - position;
            if self.pinned.last().is_some_and(|page| page.needs_recheck != self.need_recheck()) {
                self.is_last_held_over = true;
                break;
            }
        }
    }

    /// Asks the processor for the header of the page that a sequential scan will most likely read next.
    fn look_ahead(&mut self) {
        self.pause = self.pause.saturating_sub(1);
        // SAFETY: the scan is live, the table has this block, and nothing is read from its buffer.
        unsafe {
            let Some(scan) = self.scan.as_ref().filter(|_| self.pause == 0 && !self.is_at_end) else { return };
            if scan.rs_cblock + 1 < scan.rs_nblocks {
                let found =
                    pg!(PrefetchBuffer(self.node.table(), pg_sys::ForkNumber::MAIN_FORKNUM, scan.rs_cblock + 1));
                match found.recent_buffer {
                    0 => self.pause = PAUSE_PAGES,
                    buffer => prefetch(pg_sys::BufferGetBlock(buffer).cast(), 24 + 4 * scan.rs_ntuples as usize),
                }
            }
        }
    }

    fn next_page(&mut self) -> bool {
        // SAFETY: each scan has its page pinned, and its list holds the line numbers of visible tuples.
        unsafe {
            if let Some(&child) = self.node.children().first() {
                let bitmap = child.cast::<pg_sys::ScanState>();
                // It has no conditions, so it returns the first tuple of a page. Its place is then past that.
                if self.node.in_query_memory(|| exec_proc_node(child)).is_none() {
                    return false;
                }
                let scan = &mut *(*bitmap).ss_currentScanDesc.cast::<HeapScanDescData>();
                assert!(scan.rs_cindex == 1, "the bitmap scan is within a page");
                self.take(scan, &scan.rs_vistuples[..scan.rs_ntuples as usize], needs_recheck(bitmap.cast()));
                scan.rs_cindex = scan.rs_ntuples;
                self.count(0, scan.rs_ntuples as i64 - 1);
                (*bitmap)
                    .ps
                    .instrument
                    .as_mut()
                    .into_iter()
                    .for_each(|counters| counters.tuplecount += (scan.rs_ntuples - 1) as f64);
                return true;
            }
            if self.scan.is_null() {
                self.scan = self.node.in_query_memory(|| self.begin()).cast();
            }
            if !pg!(heap_getnextslot(self.scan.cast(), pg_sys::ScanDirection::ForwardScanDirection, self.slot)) {
                return false;
            }
            let scan = &mut *self.scan;
            progress::note_page((*self.node.table()).rd_id, scan);
            #[cfg(not(feature = "pg13"))]
            lengthen_runs(scan);
            // A snapshot that is not MVCC is tested tuple by tuple.
            if scan.rs_base.rs_flags & ScanOptions::SO_ALLOW_PAGEMODE == 0 {
                self.take(scan, &[scan.rs_ctup.t_self.ip_posid], false);
                return true;
            }
            self.take(scan, &scan.rs_vistuples[..scan.rs_ntuples as usize], false);
            scan.rs_cindex = scan.rs_ntuples - 1;
            self.count(scan.rs_ntuples as i64 - 1, 0);
        }
        true
    }

    /// Pins the scan's page once more, and adds the tuples on these lines.
    ///
    /// # Safety
    /// The scan has just returned a tuple, and its page has these lines.
    unsafe fn take(&mut self, scan: &HeapScanDescData, lines: &[pg_sys::OffsetNumber], needs_recheck: bool) {
        // SAFETY: the caller's promise.
        unsafe {
            pg!(IncrBufferRefCount(scan.rs_cbuf));
            self.pinned.push(Page {
                buffer: scan.rs_cbuf,
                first: scan.rs_ctup,
                position: self.tuples.len(),
                needs_recheck,
            });
            let page = pg_sys::BufferGetBlock(scan.rs_cbuf).cast::<u8>();
            self.lines.extend_from_slice(lines);
            self.tuples.extend(lines.iter().map(|&line| page.add(line_pointer(page, line).0).cast()));
        }
    }

    fn begin(&self) -> pg_sys::TableScanDesc {
        let flags = ScanOptions::SO_TYPE_SEQSCAN
            | ScanOptions::SO_ALLOW_STRAT
            | ScanOptions::SO_ALLOW_SYNC
            | ScanOptions::SO_ALLOW_PAGEMODE;
        let (table, shared) = (self.node.table(), self.node.shared_scan());
        // SAFETY: the table is an open heap, and `shared` is null or its parallel scan.
        unsafe {
            if shared.is_null() {
                pg!(heap_beginscan(table, (*self.node.estate()).es_snapshot, 0, null_mut(), null_mut(), flags))
            } else {
                pg!(table_beginscan_parallel(table, shared))
            }
        }
    }

    /// The tuple at this position with its length and address, and its buffer.
    pub fn whole(&self, position: usize) -> (HeapTupleData, pg_sys::Buffer) {
        let line = self.lines[position];
        let page = self.pinned.iter().rfind(|page| page.position <= position).expect("a tuple is on a page");
        let mut tuple = page.first;
        (tuple.t_data, tuple.t_self.ip_posid) = (self.tuples[position], line);
        // SAFETY: the page is pinned, and has this line.
        tuple.t_len = unsafe { line_pointer(pg_sys::BufferGetBlock(page.buffer).cast(), line).1 };
        (tuple, page.buffer)
    }

    /// Keeps `seq_tup_read` and `idx_tup_fetch` as PostgreSQL's scans would.
    fn count(&self, read: i64, fetched: i64) {
        // SAFETY: the table is open, and its scan has set up the counters if it keeps any.
        if let Some(status) = unsafe { (*self.node.table()).pgstat_info.as_mut() } {
            #[cfg(any(feature = "pg13", feature = "pg14", feature = "pg15"))]
            let counters = (&mut status.t_counts.t_tuples_returned, &mut status.t_counts.t_tuples_fetched);
            #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
            let counters = (&mut status.counts.tuples_returned, &mut status.counts.tuples_fetched);
            *counters.0 += read;
            *counters.1 += fetched;
        }
    }

    /// Lets go of the current pages. One that was held over becomes the first of the next.
    fn unpin_current(&mut self) {
        let current_tuples = self.tuples().len();
        self.tuples.drain(..current_tuples);
        self.lines.drain(..current_tuples);
        let held_over = self.pinned.pop_if(|_| self.is_last_held_over);
        self.is_last_held_over = false;
        // SAFETY: each was pinned once for this list.
        self.pinned.drain(..).for_each(|page| unsafe { pg!(ReleaseBuffer(page.buffer)) });
        self.pinned.extend(held_over.map(|page| Page { position: 0, ..page }));
    }

    /// Ends the scan. The next pages are the first of another.
    pub fn rewind(&mut self) {
        self.is_last_held_over = false;
        self.unpin_current();
        (self.tuples, self.lines, self.is_at_end) = (Vec::new(), Vec::new(), false);
        let scan = std::mem::replace(&mut self.scan, null_mut());
        if !scan.is_null() {
            // SAFETY: the slot and the scan are live, and the scan is not used again.
            unsafe {
                slot::clear(self.slot);
                pg!(heap_endscan(scan.cast()));
            }
        }
    }
}

/// Whether a `Bitmap Heap Scan` would test its indexes' conditions on the rows of its page.
///
/// # Safety
/// It has just returned a tuple.
unsafe fn needs_recheck(scan: *mut pg_sys::BitmapHeapScanState) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        return (*(*scan).tbmres).recheck;
        #[cfg(feature = "pg18")]
        return (*scan).recheck;
    }
}

/// Has a parallel scan take long runs of pages, which shrink toward the table's end so that all finish together.
/// Neighbouring rows mostly share their groups, and with short runs every process would build every group.
///
/// # Safety
/// The scan has returned a tuple.
#[cfg(not(feature = "pg13"))]
unsafe fn lengthen_runs(scan: &mut HeapScanDescData) {
    const LONGEST: u64 = 8192;
    // SAFETY: only a parallel scan has this, and it is the process's own. Any length above 0 reads each page once.
    unsafe {
        if let Some(runs) = scan.rs_parallelworkerdata.as_mut() {
            let left = u64::from(scan.rs_nblocks).saturating_sub(runs.phsw_nallocated);
            let processes = pg_sys::max_parallel_workers_per_gather as u64 + 1;
            runs.phsw_chunk_size = (left / (4 * processes)).clamp(1, LONGEST) as u32;
        }
    }
}

/// The offset and length of the tuple on a line of a page.
///
/// # Safety
/// The page is pinned and has this line.
#[inline(always)]
unsafe fn line_pointer(page: *mut u8, line: pg_sys::OffsetNumber) -> (usize, u32) {
    // SAFETY: the caller's promise. Lines are numbered from 1.
    let bits = unsafe {
        *(&raw const (*page.cast::<pg_sys::PageHeaderData>()).pd_linp).cast::<u32>().add(usize::from(line) - 1)
    };
    // From the lowest bit: 15 of offset, 2 of flags and 15 of length.
    (bits as usize & 0x7fff, bits >> 17)
}

/// Asks the processor for the first `width` bytes of a page's tuples.
fn prefetch_starts(tuples: &[HeapTupleHeader], width: usize) {
    let (Some(first), Some(last)) = (tuples.first(), tuples.last()) else { return };
    // A page is filled from its end. Where little lies between the starts, it is all asked for.
    match first.addr().checked_sub(last.addr()).filter(|&span| span < tuples.len() * (width + 32)) {
        Some(span) => prefetch(last.cast(), span + width),
        None => tuples.iter().for_each(|tuple| {
            prefetch(tuple.cast(), width);
            prefetch(tuple.cast::<u8>().wrapping_add(width - 1), 1);
        }),
    }
}
