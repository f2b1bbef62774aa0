//! Telling the user how far a long command of ours has read its table.
//!
//! A query gives no row while it groups, so the scans themselves report here.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::c_void;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, NodeTag, Oid, PlanState, TupleTableSlot};

use crate::pg::catalog::names;
use crate::pg::ffi::error::SqlError;
use crate::pg::ffi::guard::{self, guard, pg, protect};

const INTERVAL: Duration = Duration::from_secs(10);

/// The clock is read for each row while rows are slow, and for one in so many while they are quick.
const LONGEST_STRIDE: u32 = 256;
const QUICK: Duration = Duration::from_millis(1);

struct Command {
    /// Such as "refreshing rollup daily".
    activity: String,
    start: Instant,
    next_report: Instant,
    last_poll: Instant,
    stride: u32,
    /// The queries that have read a table, and the tables that the last of them has begun.
    passes: usize,
    tables: BTreeSet<u32>,
    /// The table that is being read, and what share of it has been if that is known.
    position: Option<(Oid, Option<f64>)>,
    /// The function that each watched node had, by its address.
    scans: BTreeMap<usize, pg_sys::ExecProcNodeMtd>,
}

thread_local! {
    static COMMAND: RefCell<Option<Command>> = const { RefCell::new(None) };
    /// The calls of `poll` until it reads the clock, or 0 with no command.
    static COUNTDOWN: Cell<u32> = const { Cell::new(0) };
}

/// Runs `body`, with a NOTICE every ten seconds. One that is nested in another reports as part of that.
pub fn reporting<T>(activity: String, body: impl FnOnce() -> T) -> T {
    struct End;
    impl Drop for End {
        fn drop(&mut self) {
            COMMAND.set(None);
            COUNTDOWN.set(0);
        }
    }
    if is_reporting() {
        return body();
    }
    let start = Instant::now();
    let (tables, scans) = Default::default();
    let next_report = start + INTERVAL;
    COMMAND.set(Some(Command {
        activity,
        start,
        next_report,
        last_poll: start,
        stride: 1,
        passes: 0,
        tables,
        position: None,
        scans,
    }));
    COUNTDOWN.set(1);
    let _end = End;
    body()
}

#[inline]
fn is_reporting() -> bool {
    COUNTDOWN.get() != 0
}

/// A query of the command's table begins.
pub fn begin_pass() {
    COMMAND.with_borrow_mut(|command| {
        if let Some(command) = command {
            command.passes += 1;
            command.tables.clear();
        }
    });
}

/// A sequential scan of a heap has come to its current page.
#[inline]
pub fn note_page(table: Oid, scan: &pg_sys::HeapScanDescData) {
    if is_reporting() && scan.rs_cblock < scan.rs_nblocks {
        // It may have joined another scan midway.
        let pages_read = (i64::from(scan.rs_cblock) - i64::from(scan.rs_startblock)).rem_euclid(scan.rs_nblocks.into());
        note_position(table, Some(pages_read as f64 / f64::from(scan.rs_nblocks)));
    }
}

fn note_position(table: Oid, share: Option<f64>) {
    COMMAND.with_borrow_mut(|command| {
        let Some(command) = command else { return };
        if command.position.is_none_or(|(last, _)| last != table) || command.tables.is_empty() {
            command.tables.insert(table.to_u32());
        }
        command.position = Some((table, share));
    });
    poll();
}

/// Sends a report if one is due.
#[inline]
pub fn poll() {
    match COUNTDOWN.get() {
        0 => {}
        1 => read_clock(),
        left => COUNTDOWN.set(left - 1),
    }
}

#[cold]
fn read_clock() {
    let Some(report) = COMMAND.with_borrow_mut(|command| command.as_mut()?.due_report()) else { return };
    guard::notify(report);
}

impl Command {
    fn due_report(&mut self) -> Option<SqlError> {
        let now = Instant::now();
        self.stride = if now - self.last_poll < QUICK { LONGEST_STRIDE.min(2 * self.stride) } else { 1 };
        self.last_poll = now;
        COUNTDOWN.set(self.stride);
        let (table, share) = self.position.filter(|_| now >= self.next_report)?;
        self.next_report = now + INTERVAL;

        let (table, seconds) = (names::relation(table).unwrap_or_default(), (now - self.start).as_secs());
        let place = share.map_or(format!("reading {table}"), |share| format!("at {:.0}% of {table}", 100.0 * share));
        let report = SqlError::notice(format!("{}: {place} after {seconds} s", self.activity));
        Some(report.detail(format!("It is table {} of pass {}.", self.tables.len(), self.passes.max(1))))
    }
}

/// Has the ordinary scans in a plan report, if a command does.
///
/// # Safety
/// The plan has been started, and ends before the command does.
pub(super) unsafe fn watch(plan: *mut PlanState) {
    type Walker = unsafe extern "C-unwind" fn(*mut PlanState, *mut c_void) -> bool;
    unsafe extern "C-unwind" {
        #[cfg_attr(
            not(any(feature = "pg13", feature = "pg14", feature = "pg15")),
            link_name = "planstate_tree_walker_impl"
        )]
        fn planstate_tree_walker(node: *mut PlanState, walker: Walker, context: *mut c_void) -> bool;
    }
    unsafe extern "C-unwind" fn visit(node: *mut PlanState, context: *mut c_void) -> bool {
        // SAFETY: it is a node of that plan, and the walker checks the depth of the stack.
        unsafe {
            guard(|| {
                if matches!((*node).type_, NodeTag::T_SeqScanState | NodeTag::T_IndexScanState) {
                    let own = (*node).ExecProcNodeReal;
                    COMMAND.with_borrow_mut(|command| command.as_mut().map(|it| it.scans.insert(node.addr(), own)));
                    pg!(ExecSetExecProcNode(node, Some(next_row)));
                }
                Ok(protect(|| planstate_tree_walker(node, visit, context)))
            })
        }
    }
    if is_reporting() {
        // SAFETY: the caller's promise.
        unsafe { protect(|| visit(plan, std::ptr::null_mut())) };
    }
}

unsafe extern "C-unwind" fn next_row(node: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: `watch` gave this function to a scan of a table. This frame holds nothing to drop.
    unsafe {
        let own = guard(|| {
            let scan = &*node.cast::<pg_sys::ScanState>();
            let table = &*scan.ss_currentRelation;
            let is_of_a_heap =
                (*node).type_ == NodeTag::T_SeqScanState && (*table.rd_rel).relam == super::relation::HEAP_AM;
            match scan.ss_currentScanDesc.cast::<pg_sys::HeapScanDescData>().as_ref().filter(|_| is_of_a_heap) {
                Some(pages) => note_page(table.rd_id, pages),
                None => note_position(table.rd_id, None),
            }
            Ok(COMMAND.with_borrow(|command| command.as_ref()?.scans[&node.addr()]).expect("the scan is watched"))
        });
        own(node)
    }
}
