//! A custom scan's node in the executor, as the code behind it sees that.

use std::ffi::CStr;
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::atomic::AtomicUsize;

use pgrx::pg_sys::{self, CustomScanState, TupleTableSlot};

use crate::pg::ffi::guard::{pg, protect};
use crate::pg::ffi::node::items;
use crate::pg::tree::Expr;

/// What the processes of a parallel query share. The table's parallel scan follows it in memory.
#[repr(C)]
pub(super) struct Shared {
    /// The highest peak of any process.
    pub peak_memory: AtomicUsize,
}

impl Shared {
    /// # Safety
    /// It lies in the node's shared memory.
    pub(super) unsafe fn table_scan(shared: *const Self) -> pg_sys::ParallelTableScanDesc {
        // SAFETY: the caller's promise.
        unsafe { shared.add(1).cast_mut().cast() }
    }
}

/// What the node of every custom scan starts with.
#[repr(C)]
pub(super) struct NodeHead {
    pub base: CustomScanState,
    /// Null unless the query is parallel and its shared memory is live.
    pub shared: *const Shared,
    /// The highest peak that this process knows of.
    pub peak_memory: usize,
}

/// A node that has begun, for as long as its query runs.
#[derive(Clone, Copy)]
pub struct ScanState<'q>(*mut NodeHead, PhantomData<&'q ()>);

impl<'q> ScanState<'q> {
    /// # Safety
    /// The node starts with a [`NodeHead`], and lives for `'q`.
    pub(super) unsafe fn new(node: *mut CustomScanState) -> Self {
        Self(node.cast(), PhantomData)
    }

    /// The name of the kind of scan.
    pub fn name(self) -> &'q CStr {
        // SAFETY: the node is live, and its methods are static.
        unsafe { CStr::from_ptr((*(*self.0).base.methods).CustomName) }
    }

    pub fn plan(self) -> &'q pg_sys::CustomScan {
        // SAFETY: the plan outlives its node.
        unsafe { &*(*self.plan_state()).plan.cast() }
    }

    pub fn plan_state(self) -> *mut pg_sys::PlanState {
        self.0.cast()
    }

    /// It is not under a plain `EXPLAIN`, or `WITH NO DATA`.
    pub fn is_run(self) -> bool {
        // SAFETY: the executor is live.
        unsafe {
            (*self.estate()).es_top_eflags as u32 & (pg_sys::EXEC_FLAG_EXPLAIN_ONLY | pg_sys::EXEC_FLAG_WITH_NO_DATA)
                == 0
        }
    }

    pub fn estate(self) -> *mut pg_sys::EState {
        // SAFETY: the node is live.
        unsafe { (*self.plan_state()).state }
    }

    /// The open table, or null for a node that scans none.
    pub fn table(self) -> pg_sys::Relation {
        // SAFETY: the node is live.
        unsafe { (*self.0).base.ss.ss_currentRelation }
    }

    /// The scan of the table that the processes of a parallel query share, or null.
    pub fn shared_scan(self) -> pg_sys::ParallelTableScanDesc {
        // SAFETY: the node is live, and so is its shared memory if it names any.
        unsafe {
            let shared = (*self.0).shared;
            if shared.is_null() { null_mut() } else { Shared::table_scan(shared) }
        }
    }

    /// The nodes of the plans under it.
    pub fn children(self) -> &'q [*mut pg_sys::PlanState] {
        // SAFETY: the list is made once, in the query's memory.
        unsafe { items((*self.0).base.custom_ps) }
    }

    /// A new slot for the table's tuples in buffers.
    pub fn buffer_slot(self) -> *mut TupleTableSlot {
        assert!(!self.table().is_null(), "the node scans no table");
        let kind = &raw const pg_sys::TTSOpsBufferHeapTuple;
        // SAFETY: the node is live, and its table is open.
        self.in_query_memory(|| unsafe { pg!(ExecInitExtraTupleSlot(self.estate(), (*self.table()).rd_att, kind)) })
    }

    /// Runs `make` with the query's memory as the current context.
    pub fn in_query_memory<T>(self, make: impl FnOnce() -> T) -> T {
        // SAFETY: the query's memory outlives any that was current. After an error, PostgreSQL sets its own.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo((*self.estate()).es_query_cxt);
            let made = make();
            pg_sys::MemoryContextSwitchTo(outer);
            made
        }
    }

    /// Runs `make` with JIT off for the expressions that it compiles.
    pub fn without_jit<T>(self, make: impl FnOnce() -> T) -> T {
        // SAFETY: the executor's state is live. After an error, it is not used again.
        unsafe {
            let flags = std::mem::replace(&mut (*self.estate()).es_jit_flags, 0);
            let made = make();
            (*self.estate()).es_jit_flags = flags;
            made
        }
    }

    /// Checks that the user may call the functions of an expression that the node computes by itself.
    pub fn authorize(self, expr: Expr<'_>) {
        // SAFETY: compiling an expression makes those checks. The result is not used.
        unsafe { pg!(ExecInitExpr(expr.node(), self.plan_state())) };
    }

    /// Notes for `EXPLAIN` that of so many rows, so many passed the conditions.
    #[inline]
    pub fn count_rows(self, read: usize, passed: usize) {
        // SAFETY: the node is live.
        if let Some(counters) = unsafe { (*self.plan_state()).instrument.as_mut() } {
            counters.ntuples2 += read as f64;
            counters.nfiltered1 += (read - passed) as f64;
        }
    }
}

/// `ExecProcNode`, with `None` at the end.
///
/// # Safety
/// The node is running.
pub unsafe fn exec_proc_node(node: *mut pg_sys::PlanState) -> Option<*mut TupleTableSlot> {
    // SAFETY: every node has this method.
    unsafe {
        if !(*node).chgParam.is_null() {
            pg!(ExecReScan(node));
        }
        let slot = protect(|| (*node).ExecProcNode.unwrap_unchecked()(node));
        let is_empty = u32::from(slot.as_ref()?.tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0;
        (!is_empty).then_some(slot)
    }
}
