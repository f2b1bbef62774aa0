//! A custom scan as a trait. The executor's callbacks are written once, here, for every kind of scan.

use std::ffi::{CStr, c_void};
use std::marker::PhantomData;
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicUsize, Ordering};

use pgrx::pg_sys::{self, CustomScanState, NodeTag, TupleTableSlot};

use super::explain::Explain;
use super::scan_state::{NodeHead, ScanState, Shared, exec_proc_node};
use crate::pg::datum::{Layout, Value, slot};
use crate::pg::ffi::error::Result;
use crate::pg::ffi::guard::{guard, pg, protect};
use crate::pg::ffi::memory::MemoryContext;
use crate::pg::ffi::node::{items, list};
use crate::pg::tree::Expr;

/// A kind of plan node. The plans under it are begun, rescanned and ended for it. In a parallel query, it shares a
/// scan of its table.
pub trait CustomScan: 'static {
    const NAME: &'static CStr;

    /// It borrows from the query, and is dropped with the query's memory.
    type State<'q>;

    fn begin(node: ScanState<'_>) -> Result<Self::State<'_>>;

    /// Puts the next row in the slot, or leaves that empty at the end.
    fn next_row<'r>(state: &'r mut Self::State<'_>, slot: ScanSlot<'r>) -> Result<()>;

    /// Forgets all that was read, before a rescan.
    fn restart(_state: &mut Self::State<'_>) {}

    /// Releases all that it holds.
    fn end(state: &mut Self::State<'_>) {
        Self::restart(state);
    }

    /// The most bytes that this process has taken for the node.
    fn peak_memory(_state: &Self::State<'_>) -> usize {
        0
    }

    fn explain<'q>(_state: &Self::State<'_>, _node: ScanState<'q>, _output: &Explain<'q>) {}
}

/// Lets parallel workers find the node by its name.
pub fn register<S: CustomScan>() {
    // SAFETY: the methods are static.
    unsafe { pg!(RegisterCustomScanMethods(Node::<S>::SCAN_METHODS)) }
}

/// The node's scan slot, empty. Its columns are the plan's `custom_scan_tlist`, and its values must live for `'r`,
/// which is until the node is next called.
pub struct ScanSlot<'r> {
    node: *mut CustomScanState,
    layouts: &'r [Layout],
    /// With this `'r` cannot shrink.
    values: PhantomData<fn(&'r ()) -> &'r ()>,
}

/// The columns of a row that is being made. Each starts as NULL.
pub struct ScanRow<'r> {
    datums: &'r mut [pg_sys::Datum],
    nulls: &'r mut [bool],
    layouts: &'r [Layout],
}

impl<'r> ScanRow<'r> {
    #[inline]
    pub fn set(&mut self, column: usize, value: Option<Value<'r>>) {
        let Some(value) = value else { return };
        assert!(value.layout().is_stored_as(self.layouts[column]), "the column has another type");
        self.datums[column] = value.datum();
        self.nulls[column] = false;
    }
}

impl<'r> ScanSlot<'r> {
    /// Stores the row that `make` sets, unless that gives `false`. It runs in the executor's per-tuple memory.
    pub fn fill(self, make: impl FnOnce(&mut ScanRow<'r>) -> Result<bool>) -> Result<()> {
        // SAFETY: the slot is virtual, and has a column for each layout.
        unsafe {
            let slot = (*self.node).ss.ss_ScanTupleSlot;
            let datums = std::slice::from_raw_parts_mut((*slot).tts_values, self.layouts.len());
            let nulls = std::slice::from_raw_parts_mut((*slot).tts_isnull, self.layouts.len());
            nulls.fill(true);
            // `ExecScan` frees this memory when it is asked for the row after.
            let outer = pg_sys::MemoryContextSwitchTo((*(*self.node).ss.ps.ps_ExprContext).ecxt_per_tuple_memory);
            let has_row = make(&mut ScanRow { datums, nulls, layouts: self.layouts })?;
            pg_sys::MemoryContextSwitchTo(outer);
            if has_row {
                slot::store_virtual(slot);
            }
        }
        Ok(())
    }

    /// Stores the next row of the first plan under the node, if that has one.
    ///
    /// # Safety
    /// That plan's rows have the slot's columns.
    pub unsafe fn copy_from_child(self) {
        // SAFETY: the caller's promise.
        unsafe {
            let slot = (*self.node).ss.ss_ScanTupleSlot;
            if let Some(row) = exec_proc_node(ScanState::new(self.node).children()[0]) {
                protect(|| (*(*slot).tts_ops).copyslot.unwrap_unchecked()(slot, row));
            }
        }
    }
}

#[repr(C)]
pub(super) struct Node<S: CustomScan> {
    head: NodeHead,
    /// Null until the node begins.
    running: *mut Running<'static, S>,
}

struct Running<'q, S: CustomScan> {
    state: S::State<'q>,
    /// The layout of each column of the scan slot.
    layouts: Vec<Layout>,
}

impl<S: CustomScan> Node<S> {
    pub(super) const SCAN_METHODS: &'static pg_sys::CustomScanMethods =
        &pg_sys::CustomScanMethods { CustomName: S::NAME.as_ptr(), CreateCustomScanState: Some(Self::create) };

    const EXEC_METHODS: &'static pg_sys::CustomExecMethods = &pg_sys::CustomExecMethods {
        CustomName: S::NAME.as_ptr(),
        BeginCustomScan: Some(Self::begin),
        ExecCustomScan: Some(Self::execute),
        EndCustomScan: Some(Self::end),
        ReScanCustomScan: Some(Self::rescan),
        MarkPosCustomScan: None,
        RestrPosCustomScan: None,
        EstimateDSMCustomScan: Some(estimate_shared),
        InitializeDSMCustomScan: Some(initialize_shared),
        ReInitializeDSMCustomScan: Some(reinitialize_shared),
        InitializeWorkerCustomScan: Some(attach_shared),
        ShutdownCustomScan: Some(Self::shut_down),
        ExplainCustomScan: Some(Self::explain),
    };

    /// Runs a callback's body on a node that has begun.
    ///
    /// # Safety
    /// PostgreSQL passed this node to the callback.
    unsafe fn with<T>(node: *mut CustomScanState, body: impl FnOnce(&mut Running<'_, S>) -> Result<T>) -> T {
        // SAFETY: `create` made the node, and `begin` its state.
        unsafe { guard(|| body(&mut *(*node.cast::<Self>()).running)) }
    }

    unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
        let mut base = CustomScanState { methods: Self::EXEC_METHODS, ..Default::default() };
        base.ss.ps.type_ = NodeTag::T_CustomScanState;
        let node = Self { head: NodeHead { base, shared: null(), peak_memory: 0 }, running: null_mut() };
        // SAFETY: the executor starts in the query's memory.
        unsafe { guard(|| Ok(MemoryContext::current().place(node).cast())) }
    }

    unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, estate: *mut pg_sys::EState, flags: i32) {
        // SAFETY: PostgreSQL has opened the table, and made the scan slot from the plan's scan target list.
        unsafe {
            guard(|| {
                let scan = ScanState::new(node);
                let children = items::<pg_sys::Plan>(scan.plan().custom_plans);
                (*node).custom_ps = list(children.iter().map(|&child| pg!(ExecInitNode(child, estate, flags))));

                let columns = Expr::targets(scan.plan().custom_scan_tlist);
                let layouts = columns.iter().map(|column| Layout::of(column.value_type().oid)).collect();
                let running = Running { state: S::begin(scan)?, layouts };
                (*node.cast::<Self>()).running = MemoryContext::new((*estate).es_query_cxt).adopt(running);
                Ok(())
            })
        }
    }

    unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
        type Access = unsafe extern "C-unwind" fn(*mut pg_sys::ScanState) -> *mut TupleTableSlot;
        unsafe extern "C-unwind" {
            fn ExecScan(_: *mut pg_sys::ScanState, _: Access, _: pg_sys::ExecScanRecheckMtd) -> *mut TupleTableSlot;
        }
        // SAFETY: this frame holds nothing to drop, so an error may jump over it.
        unsafe { ExecScan(node.cast(), Self::access, Some(Self::recheck)) }
    }

    /// The access method of `ExecScan`.
    unsafe extern "C-unwind" fn access(scan: *mut pg_sys::ScanState) -> *mut TupleTableSlot {
        let node = scan.cast::<CustomScanState>();
        // SAFETY: PostgreSQL passed the node.
        unsafe {
            Self::with(node, |Running { state, layouts }| {
                let slot = (*scan).ss_ScanTupleSlot;
                slot::clear(slot);
                S::next_row(state, ScanSlot { node, layouts, values: PhantomData })?;
                if u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
                    exchange_peak(node, S::peak_memory(state));
                }
                Ok(slot)
            })
        }
    }

    /// While EvalPlanQual runs a plan again, `ExecScan` takes a node without a table for a join that was pushed
    /// down, and asks this for its row in place of the access method. No row that is locked comes from here, so it
    /// gets the next one as usual. For a node with a table, only a locked row is rechecked.
    unsafe extern "C-unwind" fn recheck(scan: *mut pg_sys::ScanState, _: *mut TupleTableSlot) -> bool {
        // SAFETY: the node is running. At the end, its slot is left empty.
        unsafe { Self::access(scan) };
        true
    }

    unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
        // SAFETY: PostgreSQL passed the node.
        unsafe {
            Self::with(node, |running| {
                S::restart(&mut running.state);
                pg!(ExecScanReScan(node.cast()));
                let changed_parameters = (*node).ss.ps.chgParam;
                for &child in ScanState::new(node).children() {
                    if !changed_parameters.is_null() {
                        pg!(UpdateChangedParamSet(child, changed_parameters));
                    }
                    // Otherwise it is rescanned when it is next asked for a row.
                    if (*child).chgParam.is_null() {
                        pg!(ExecReScan(child));
                    }
                }
                Ok(())
            })
        }
    }

    unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
        // SAFETY: PostgreSQL passed the node, and does not run it again.
        unsafe {
            Self::with(node, |running| {
                S::end(&mut running.state);
                for &child in ScanState::new(node).children() {
                    pg!(ExecEndNode(child));
                }
                Ok(())
            })
        }
    }

    /// The shared memory is about to go. A cursor's node is also shut down between fetches, and must then carry on.
    unsafe extern "C-unwind" fn shut_down(node: *mut CustomScanState) {
        // SAFETY: PostgreSQL passed the node.
        unsafe {
            Self::with(node, |running| {
                exchange_peak(node, S::peak_memory(&running.state));
                (*node.cast::<NodeHead>()).shared = null();
                Ok(())
            })
        }
    }

    unsafe extern "C-unwind" fn explain(
        node: *mut CustomScanState,
        ancestors: *mut pg_sys::List,
        output: *mut pg_sys::ExplainState,
    ) {
        // SAFETY: PostgreSQL passes a node that has begun, and the state of its own output.
        unsafe {
            Self::with(node, |running| {
                let scan = ScanState::new(node);
                S::explain(&running.state, scan, &Explain::new(scan, ancestors, output));
                Ok(())
            })
        }
    }
}

/// Tells the other processes of this one's peak of memory, and learns of theirs.
///
/// # Safety
/// The node is live.
unsafe fn exchange_peak(node: *mut CustomScanState, own: usize) {
    let head = node.cast::<NodeHead>();
    // SAFETY: `shared` is null unless the shared memory is live.
    unsafe {
        let known = own.max((*head).peak_memory);
        let others = (*head).shared.as_ref().map_or(0, |shared| shared.peak_memory.fetch_max(known, Ordering::Relaxed));
        (*head).peak_memory = known.max(others);
    }
}

// PostgreSQL calls the four below only for a node that is parallel aware, whose table is a heap: see `custom_path::new`.

unsafe extern "C-unwind" fn estimate_shared(node: *mut CustomScanState, _: *mut pg_sys::ParallelContext) -> usize {
    // SAFETY: PostgreSQL passed the node.
    unsafe {
        let scan = ScanState::new(node);
        let snapshot = (*scan.estate()).es_snapshot;
        guard(|| Ok(size_of::<Shared>() + pg!(table_parallelscan_estimate(scan.table(), snapshot))))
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
            let scan = ScanState::new(node);
            let snapshot = (*scan.estate()).es_snapshot;
            memory.cast::<Shared>().write(Shared { peak_memory: AtomicUsize::new(0) });
            pg!(table_parallelscan_initialize(scan.table(), Shared::table_scan(memory.cast()), snapshot));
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
    // SAFETY: `initialize_shared` has set up the memory.
    unsafe {
        guard(|| {
            let table = ScanState::new(node).table();
            pg!(table_block_parallelscan_reinitialize(table, Shared::table_scan(memory.cast())));
            Ok(())
        })
    }
}

unsafe extern "C-unwind" fn attach_shared(node: *mut CustomScanState, _: *mut pg_sys::shm_toc, memory: *mut c_void) {
    // SAFETY: `initialize_shared` has set up the memory, which lasts until `shut_down`.
    unsafe { (*node.cast::<NodeHead>()).shared = memory.cast() };
}
