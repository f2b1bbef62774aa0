//! The `SketchScan` node: the executor's callbacks around a [`Run`], and what `EXPLAIN` shows.

use std::ffi::{CStr, c_void};
use std::marker::PhantomData;
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicUsize, Ordering};

use pgrx::pg_sys::{self, CustomScanState, List, NodeTag, TupleTableSlot};

use super::request::Request;
use super::run::Run;
use crate::error::Result;
use crate::pg::datum::Layout;
use crate::pg::datum::slot::clear;
use crate::pg::ffi::guard::guard;
use crate::pg::ffi::node::{items, list};
use crate::pg::plan::custom_scan::{Methods, RowSource, begin_children, end_children, rescan_children, scan_with};
use crate::pg::tree::Expr;
use crate::pg::{MemoryContext, pg};

pub const NAME: &CStr = c"SketchScan";

/// A node that has its table open, for as long as its query runs.
#[derive(Clone, Copy)]
pub struct ScanState<'q>(*mut ScanNode, PhantomData<&'q ()>);

impl ScanState<'_> {
    pub fn plan_state(self) -> *mut pg_sys::PlanState {
        self.0.cast()
    }

    pub fn state(self) -> *mut pg_sys::EState {
        // SAFETY: the node is live.
        unsafe { (*self.plan_state()).state }
    }

    pub fn table(self) -> pg_sys::Relation {
        // SAFETY: the node is live.
        unsafe { (*self.0).state.ss.ss_currentRelation }
    }

    /// The scan that the processes of a parallel query share, or null.
    pub fn shared_scan(self) -> pg_sys::ParallelTableScanDesc {
        // SAFETY: the node is live, and the scan follows the peak.
        unsafe { (*self.0).shared.as_ref().map_or(null_mut(), |_| (*self.0).shared.add(1).cast_mut().cast()) }
    }

    /// The `Bitmap Heap Scan` that finds the node's pages, if it has one.
    pub fn bitmap_scan(self) -> Option<*mut pg_sys::ScanState> {
        // SAFETY: the node is live.
        unsafe { items((*self.0).state.custom_ps).first().copied() }
    }

    /// A new slot for the table's tuples in buffers.
    pub fn buffer_slot(self) -> *mut TupleTableSlot {
        let kind = &raw const pg_sys::TTSOpsBufferHeapTuple;
        // SAFETY: the node is live.
        self.in_query_memory(|| unsafe { pg!(ExecInitExtraTupleSlot(self.state(), (*self.table()).rd_att, kind)) })
    }

    /// Runs `make` with the query's memory as the current context.
    pub fn in_query_memory<T>(self, make: impl FnOnce() -> T) -> T {
        // SAFETY: the query's memory outlives any that was current. After an error, PostgreSQL sets its own.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo((*self.state()).es_query_cxt);
            let made = make();
            pg_sys::MemoryContextSwitchTo(outer);
            made
        }
    }

    /// Runs `make` with JIT off for the expressions that it compiles.
    pub fn without_jit<T>(self, make: impl FnOnce() -> T) -> T {
        // SAFETY: the executor's state is live. After an error, it is not used again.
        unsafe {
            let flags = std::mem::replace(&mut (*self.state()).es_jit_flags, 0);
            let made = make();
            (*self.state()).es_jit_flags = flags;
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

#[repr(C)]
struct ScanNode {
    state: CustomScanState,
    /// It borrows from the query, and is dropped with the query's memory.
    running: *mut Running<'static>,
    /// In a parallel query, the highest peak of any process. The shared scan follows it in shared memory.
    shared: *const AtomicUsize,
    /// The highest peak that this process knows of.
    peak_memory: usize,
}

struct Running<'q> {
    run: Run<'q>,
    /// The layout of each of the node's columns.
    layouts: Vec<Layout>,
}

pub static SCAN_METHODS: Methods<pg_sys::CustomScanMethods> =
    Methods(pg_sys::CustomScanMethods { CustomName: NAME.as_ptr(), CreateCustomScanState: Some(create) });

static METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(execute),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: Some(estimate_shared),
    InitializeDSMCustomScan: Some(initialize_shared),
    ReInitializeDSMCustomScan: Some(reinitialize_shared),
    InitializeWorkerCustomScan: Some(attach_shared),
    ShutdownCustomScan: Some(shut_down),
    ExplainCustomScan: Some(explain),
});

/// Lets parallel workers find the node by its name.
pub fn register() {
    // SAFETY: the methods are static.
    unsafe { pg!(RegisterCustomScanMethods(&SCAN_METHODS.0)) }
}

/// # Safety
/// The node is a `SketchScan` that lives as long as the result.
unsafe fn request_of<'q>(node: *mut CustomScanState) -> Request<'q> {
    // SAFETY: the caller's promise.
    unsafe { Request::read_from(&*(*node).ss.ps.plan.cast()) }
}

/// Runs a callback's body on a node that has begun.
///
/// # Safety
/// PostgreSQL passed this node to the callback.
unsafe fn with<T>(node: *mut CustomScanState, body: impl FnOnce(*mut ScanNode, &mut Running<'_>) -> Result<T>) -> T {
    // SAFETY: `create` made the node, and `begin` its run.
    unsafe { guard(|| body(node.cast(), &mut *(*node.cast::<ScanNode>()).running)) }
}

unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    let mut state = CustomScanState { methods: &METHODS.0, ..Default::default() };
    state.ss.ps.type_ = NodeTag::T_CustomScanState;
    let node = ScanNode { state, running: null_mut(), shared: null(), peak_memory: 0 };
    // SAFETY: the executor starts in the query's memory.
    unsafe { guard(|| Ok(MemoryContext::current().place(node).cast())) }
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, state: *mut pg_sys::EState, flags: i32) {
    // SAFETY: PostgreSQL has opened the table and made the node's slots.
    unsafe {
        guard(|| {
            begin_children(node, flags);
            let request = request_of(node);
            let layouts = request.outputs.iter().map(|output| Layout::of(output.value_type().oid)).collect();
            let run = Run::new(ScanState(node.cast(), PhantomData), &request)?;
            (*node.cast::<ScanNode>()).running =
                MemoryContext::new((*state).es_query_cxt).adopt(Running { run, layouts });
            Ok(())
        })
    }
}

unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: this frame holds nothing to drop, so an error may jump over it.
    unsafe { scan_with::<ScanNode>(node) }
}

impl RowSource for ScanNode {
    unsafe extern "C-unwind" fn next_row(node: *mut pg_sys::ScanState) -> *mut TupleTableSlot {
        // SAFETY: the slot is virtual, with a column for each output and then two for the conditions. The values
        // stay in place until the run is next used.
        unsafe {
            with(node.cast(), |_, Running { run, layouts }| {
                let slot = (*node).ss_ScanTupleSlot;
                clear(slot);
                let len = (*(*slot).tts_tupleDescriptor).natts as usize;
                let nulls = std::slice::from_raw_parts_mut((*slot).tts_isnull, len);
                nulls.fill(true);
                let datums = std::slice::from_raw_parts_mut((*slot).tts_values, len);
                // `ExecScan` frees this memory when it is asked for the row after.
                let outer = pg_sys::MemoryContextSwitchTo((*(*node).ps.ps_ExprContext).ecxt_per_tuple_memory);
                let found = run.next_row(|column, value| {
                    if let Some(value) = value {
                        assert!(value.layout().is_stored_as(layouts[column]), "the column has another type");
                        (datums[column], nulls[column]) = (value.datum(), false);
                    }
                })?;
                pg_sys::MemoryContextSwitchTo(outer);
                if !found {
                    report_peak(node.cast(), run);
                    return Ok(slot);
                }
                Ok(pg!(ExecStoreVirtualTuple(slot)))
            })
        }
    }
}

/// Exchanges this process's peak with the others'.
///
/// # Safety
/// The node is live.
unsafe fn report_peak(node: *mut ScanNode, run: &Run<'_>) {
    // SAFETY: `shared` is null unless the shared memory is live.
    unsafe {
        let own = (*node).peak_memory.max(run.peak_memory);
        (*node).peak_memory =
            (*node).shared.as_ref().map_or(own, |peak| peak.fetch_max(own, Ordering::Relaxed).max(own));
    }
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: PostgreSQL passed the node.
    unsafe {
        with(node, |_, running| {
            running.run.restart();
            rescan_children(node);
            Ok(())
        });
    }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: PostgreSQL passed the node.
    unsafe {
        with(node, |_, running| {
            running.run.restart();
            end_children(node);
            Ok(())
        });
    }
}

/// Where the shared scan starts in the node's shared memory.
const SHARED_SCAN: usize = size_of::<AtomicUsize>();

unsafe extern "C-unwind" fn estimate_shared(node: *mut CustomScanState, _: *mut pg_sys::ParallelContext) -> usize {
    // SAFETY: PostgreSQL passed the node.
    unsafe {
        guard(|| {
            Ok(SHARED_SCAN
                + pg!(table_parallelscan_estimate((*node).ss.ss_currentRelation, (*(*node).ss.ps.state).es_snapshot)))
        })
    }
}

unsafe extern "C-unwind" fn initialize_shared(
    node: *mut CustomScanState,
    _: *mut pg_sys::ParallelContext,
    memory: *mut c_void,
) {
    // SAFETY: the memory is aligned, and as large as `estimate_shared` asked.
    unsafe {
        guard(|| {
            memory.cast::<AtomicUsize>().write(AtomicUsize::new(0));
            let (table, snapshot) = ((*node).ss.ss_currentRelation, (*(*node).ss.ps.state).es_snapshot);
            pg!(table_parallelscan_initialize(table, memory.byte_add(SHARED_SCAN).cast(), snapshot));
            Ok(())
        });
        attach_shared(node, null_mut(), memory);
    }
}

unsafe extern "C-unwind" fn reinitialize_shared(
    node: *mut CustomScanState,
    _: *mut pg_sys::ParallelContext,
    memory: *mut c_void,
) {
    // SAFETY: `initialize_shared` has set up the memory, and the table is a heap.
    unsafe {
        guard(|| {
            pg!(table_block_parallelscan_reinitialize(
                (*node).ss.ss_currentRelation,
                memory.byte_add(SHARED_SCAN).cast(),
            ));
            Ok(())
        })
    }
}

unsafe extern "C-unwind" fn attach_shared(node: *mut CustomScanState, _: *mut pg_sys::shm_toc, memory: *mut c_void) {
    // SAFETY: `initialize_shared` has set up the memory, which lasts until `shut_down`.
    unsafe { (*node.cast::<ScanNode>()).shared = memory.cast() };
}

/// The shared memory is about to go. A cursor's node is also shut down between fetches, and must then carry on.
unsafe extern "C-unwind" fn shut_down(node: *mut CustomScanState) {
    // SAFETY: PostgreSQL passed the node.
    unsafe {
        with(node, |node, running| {
            report_peak(node, &running.run);
            (*node).shared = null();
            Ok(())
        });
    }
}

unsafe extern "C-unwind" fn explain(
    node: *mut pg_sys::CustomScanState,
    ancestors: *mut List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: PostgreSQL passes a `SketchScan` that has begun, and the state of its own output.
    unsafe {
        guard(|| {
            let Request { outputs, keys, conditions, .. } = request_of(node);
            let context = pg!(set_deparse_context_plan((*output).deparse_cxt, (*node).ss.ps.plan, ancestors));
            let text = |expr: *mut pg_sys::Node| pg!(deparse_expression(expr, context, (*output).verbose, false));
            if keys > 0 {
                pg!(ExplainPropertyList(
                    c"Group Key".as_ptr(),
                    list(outputs[..keys].iter().map(|key| text(key.node()))),
                    output,
                ));
            }
            for (label, conditions) in [(c"Recheck Cond", conditions.recheck), (c"Filter", conditions.filter)] {
                if conditions.is_empty() {
                    continue;
                }
                let all =
                    pg!(make_ands_explicit(list(conditions.iter().map(|condition| condition.node::<pg_sys::Node>()))));
                pg!(ExplainPropertyText(label.as_ptr(), text(all.cast()), output));
            }
            if let Some(counters) =
                (*node).ss.ps.instrument.as_ref().filter(|counters| (*output).analyze && counters.nloops > 0.0)
            {
                // Like every count of rows in a plan, these are averages over the loops.
                let rows = |label: &CStr, total: f64| {
                    pg!(ExplainPropertyFloat(label.as_ptr(), null(), total / counters.nloops, 0, output))
                };
                rows(c"Rows Read", counters.ntuples2);
                rows(c"Rows Removed by Filter", counters.nfiltered1);
                let kilobytes = (*node.cast::<ScanNode>()).peak_memory.div_ceil(1024) as i64;
                pg!(ExplainPropertyInteger(c"Peak Memory Usage".as_ptr(), c"kB".as_ptr(), kilobytes, output));
            }
            Ok(())
        })
    }
}
