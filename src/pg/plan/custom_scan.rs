//! The executor's inline functions, and what every custom scan does.

use pgrx::pg_sys::{self, CustomScanState, TupleTableSlot};

use crate::pg::ffi::guard::{pg, protect};
use crate::pg::ffi::node::{items, list};

/// A table of callbacks, which PostgreSQL only reads.
pub struct Methods<T>(pub T);

// SAFETY: its pointers are to static strings.
unsafe impl Sync for Methods<pg_sys::CustomPathMethods> {}
// SAFETY: as above.
unsafe impl Sync for Methods<pg_sys::CustomScanMethods> {}
// SAFETY: as above.
unsafe impl Sync for Methods<pg_sys::CustomExecMethods> {}

/// `ExecProcNode`, with `None` at the end.
///
/// # Safety
/// The node is running.
pub unsafe fn next_of(node: *mut pg_sys::PlanState) -> Option<*mut TupleTableSlot> {
    // SAFETY: every node has this method.
    unsafe {
        if !(*node).chgParam.is_null() {
            pg!(ExecReScan(node));
        }
        let slot = protect(|| (*node).ExecProcNode.unwrap_unchecked()(node));
        (u32::from(slot.as_ref()?.tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0).then_some(slot)
    }
}

/// Starts the plans under a custom scan.
///
/// # Safety
/// The node is being initialized.
pub unsafe fn begin_children(node: *mut CustomScanState, flags: i32) {
    // SAFETY: the caller's promise.
    unsafe {
        let children = items::<pg_sys::Plan>((*(*node).ss.ps.plan.cast::<pg_sys::CustomScan>()).custom_plans);
        (*node).custom_ps = list(children.iter().map(|&child| pg!(ExecInitNode(child, (*node).ss.ps.state, flags))));
    }
}

/// Rescans a custom scan's own parts, and the plans under it.
///
/// # Safety
/// The node has begun.
pub unsafe fn rescan_children(node: *mut CustomScanState) {
    // SAFETY: the caller's promise.
    unsafe {
        pg!(ExecScanReScan(node.cast()));
        for &child in items::<pg_sys::PlanState>((*node).custom_ps) {
            if !(*node).ss.ps.chgParam.is_null() {
                pg!(UpdateChangedParamSet(child, (*node).ss.ps.chgParam));
            }
            // Otherwise it is rescanned when it is next asked for a row.
            if (*child).chgParam.is_null() {
                pg!(ExecReScan(child));
            }
        }
    }
}

/// # Safety
/// The node has begun, and is not run again.
pub unsafe fn end_children(node: *mut CustomScanState) {
    // SAFETY: the caller's promise.
    unsafe { items::<pg_sys::PlanState>((*node).custom_ps).iter().for_each(|&child| pg!(ExecEndNode(child))) }
}

/// Where a custom scan's rows come from.
pub trait RowSource {
    /// Puts the next row in the node's scan slot, or empties that at the end. Gives the slot.
    ///
    /// # Safety
    /// The node is running, and is of the kind that this serves.
    unsafe extern "C-unwind" fn next_row(node: *mut pg_sys::ScanState) -> *mut TupleTableSlot;
}

type Access = unsafe extern "C-unwind" fn(*mut pg_sys::ScanState) -> *mut TupleTableSlot;

/// `ExecScan`: the node's next row, projected from what `R` puts in its scan slot.
///
/// # Safety
/// The node is running, and its table, if it has one, is in no `FOR UPDATE` and is not the target of the statement.
/// An error jumps out of this, so the caller holds nothing to drop.
pub unsafe fn scan_with<R: RowSource>(node: *mut CustomScanState) -> *mut TupleTableSlot {
    unsafe extern "C-unwind" {
        fn ExecScan(_: *mut pg_sys::ScanState, _: Access, _: pg_sys::ExecScanRecheckMtd) -> *mut TupleTableSlot;
    }
    /// While EvalPlanQual runs a plan again, `ExecScan` takes a node without a table for a join that was pushed
    /// down, and asks this for its row in place of the access method. No row that is locked comes from here, so it
    /// gets the next one as usual. For a node with a table, only a locked row is rechecked.
    unsafe extern "C-unwind" fn recheck<R: RowSource>(node: *mut pg_sys::ScanState, _: *mut TupleTableSlot) -> bool {
        // SAFETY: the node is running. At the end, its slot is left empty.
        unsafe { R::next_row(node) };
        true
    }
    // SAFETY: the caller's promise.
    unsafe { ExecScan(node.cast(), R::next_row, Some(recheck::<R>)) }
}
