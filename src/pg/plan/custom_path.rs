//! The path of a custom scan, and how that becomes its plan node.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, List, NodeTag};

use super::custom_scan::{CustomScan, Node};
use crate::pg::ffi::guard::guard;
use crate::pg::ffi::memory::MemoryContext;

/// The arguments of `PlanCustomPath`.
pub struct PlanArguments {
    pub root: *mut pg_sys::PlannerInfo,
    pub rel: *mut pg_sys::RelOptInfo,
    pub path: *mut pg_sys::CustomPath,
    /// The restrictions of `rel`.
    pub clauses: *mut List,
    /// The plans of the paths under it.
    pub children: *mut List,
}

pub trait CustomPath: 'static {
    type Scan: CustomScan;

    /// Completes a plan node that has its methods and its target list. That includes its `custom_scan_tlist`.
    ///
    /// # Safety
    /// The planner has chosen a path that [`new`] made for this type.
    unsafe fn plan(arguments: PlanArguments, node: &mut pg_sys::CustomScan);
}

/// A custom path with the rows, costs and other properties of `model`, over a list of paths.
///
/// # Safety
/// A query is being planned in the current memory context, and the model and the paths belong to it. The scan's table,
/// if it has one, is in no `FOR UPDATE` and is not the target of the statement. If the model is parallel aware, the
/// scan has a table, and that is a heap.
pub unsafe fn new<P: CustomPath>(model: pg_sys::Path, children: *mut List) -> *mut pg_sys::Path {
    let path = pg_sys::CustomPath {
        path: pg_sys::Path { type_: NodeTag::T_CustomPath, pathtype: NodeTag::T_CustomScan, ..model },
        custom_paths: children,
        methods: Methods::<P>::OF_PATH,
        ..Default::default()
    };
    // SAFETY: the planner runs in its own memory.
    unsafe { MemoryContext::current().place(path).cast() }
}

struct Methods<P>(PhantomData<P>);

impl<P: CustomPath> Methods<P> {
    const OF_PATH: &'static pg_sys::CustomPathMethods = &pg_sys::CustomPathMethods {
        CustomName: P::Scan::NAME.as_ptr(),
        PlanCustomPath: Some(Self::plan),
        ReparameterizeCustomPathByChild: None,
    };

    unsafe extern "C-unwind" fn plan(
        root: *mut pg_sys::PlannerInfo,
        rel: *mut pg_sys::RelOptInfo,
        path: *mut pg_sys::CustomPath,
        targetlist: *mut List,
        clauses: *mut List,
        children: *mut List,
    ) -> *mut pg_sys::Plan {
        let plan = pg_sys::Plan { type_: NodeTag::T_CustomScan, targetlist, ..Default::default() };
        let mut node = pg_sys::CustomScan {
            scan: pg_sys::Scan { plan, scanrelid: 0 },
            methods: Node::<P::Scan>::SCAN_METHODS,
            ..Default::default()
        };
        // SAFETY: only `new` gives a path these methods, and the planner runs in its own memory.
        unsafe {
            guard(|| {
                P::plan(PlanArguments { root, rel, path, clauses, children }, &mut node);
                Ok(MemoryContext::current().place(node).cast())
            })
        }
    }
}
