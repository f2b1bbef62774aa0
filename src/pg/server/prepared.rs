//! A statement's plan, and the running of it.

use std::cell::Cell;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, DestReceiver, TupleTableSlot};

use super::progress;
use super::tuplestore::{Tuplestore, environment};
use crate::pg::datum::{ColumnType, Layout, Tuple};
use crate::pg::ffi::error::Result;
use crate::pg::ffi::guard::{guard, pg};
use crate::pg::ffi::memory::{MemoryContext, OwnedContext, scoped};
use crate::pg::ffi::node::{copy, items, oids};
use crate::pg::tree::Expr;

const DESCRIPTION: &std::ffi::CStr = c"/* a query of the extension hll */";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Workers {
    None,
    IfTheyHelp,
}

/// Whether a query is yet to get its views and its policies.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Rewriting {
    Needed,
    Done,
}

thread_local! {
    static IS_PLANNING: Cell<bool> = const { Cell::new(false) };
}

/// Whether the query that is being planned is one of the extension's own.
pub fn is_planning() -> bool {
    IS_PLANNING.get()
}

/// It holds what [`is_planning`] gave before.
struct Planning(bool);

impl Drop for Planning {
    fn drop(&mut self) {
        IS_PLANNING.set(self.0);
    }
}

/// Plans a query, and starts and ends its executor with no row read. Gives the relations that the plan rests on.
///
/// # Safety
/// It is an analyzed `SELECT` of this text.
pub(super) unsafe fn start_only(query: *mut pg_sys::Query, text: &std::ffi::CStr) -> Vec<pg_sys::Oid> {
    // SAFETY: as `ExplainOnePlan` does. The query's own rewriting comes after that of any `WITH` that writes.
    scoped(|_| unsafe {
        let query = *items(pg!(QueryRewrite(copy(query)))).last().expect("a SELECT stays one");
        let plan = pg!(pg_plan_query(query, text.as_ptr(), pg_sys::CURSOR_OPT_PARALLEL_OK as i32, null_mut()));
        let (snapshot, to) = (pg!(GetActiveSnapshot()), pg_sys::None_Receiver);
        let run = pg!(CreateQueryDesc(plan, text.as_ptr(), snapshot, null_mut(), to, null_mut(), null_mut(), 0));
        pg!(ExecutorStart(run, pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32));
        pg!(ExecutorEnd(run));
        pg!(FreeQueryDesc(run));
        oids((*plan).relationOids)
    })
}

/// What the planner expects of a plan.
pub struct Estimate {
    pub cost: f64,
    pub rows: f64,
}

/// Only one that reads no table may outlast its transaction, and nothing here tells when that one is stale.
pub struct Prepared {
    plan: *mut pg_sys::PlannedStmt,
    input: Option<Vec<ColumnType>>,
    output: Vec<Layout>,
    _memory: OwnedContext,
}

impl Prepared {
    /// # Safety
    /// The query is an analyzed `SELECT`. If it reads `input`, these are the columns of that.
    pub(super) unsafe fn new(
        query: *mut pg_sys::Query,
        input: Option<Vec<ColumnType>>,
        workers: Workers,
        rewriting: Rewriting,
    ) -> Self {
        let _planning = Planning(IS_PLANNING.replace(true));
        let own = OwnedContext::new(c"hll plan", 1 << 10, 64 << 10);
        let options = if workers == Workers::IfTheyHelp { pg_sys::CURSOR_OPT_PARALLEL_OK as i32 } else { 0 };
        // SAFETY: the planner may change its copy of the query. The plan is copied into the context that is kept.
        scoped(|_| unsafe {
            let shown = items::<pg_sys::TargetEntry>((*query).targetList).iter();
            let shown = shown.filter(|&&entry| !(*entry).resjunk);
            let output = shown.map(|&entry| Expr::new((*entry).expr).column_type().layout()).collect();
            let query =
                if rewriting == Rewriting::Needed { items(pg!(QueryRewrite(copy(query))))[0] } else { copy(query) };
            let plan = pg!(pg_plan_query(query, DESCRIPTION.as_ptr(), options, null_mut()));
            if input.is_some() {
                (*plan).jitFlags = 0;
            }
            let plan = MemoryContext::new(own.raw()).within(|| copy(plan));
            Self { plan, input, output, _memory: own }
        })
    }

    pub fn estimate(&self) -> Estimate {
        // SAFETY: the plan of a `SELECT` has a tree, in the memory that is kept.
        let top = unsafe { &*(*self.plan).planTree };
        Estimate { cost: top.total_cost, rows: top.plan_rows }
    }

    /// Runs it under the active snapshot. What `each` allocates is freed before the next row.
    pub fn run(&self, input: Option<&Tuplestore>, mut each: impl FnMut(Tuple<'_>) -> Result<()>) -> Result<()> {
        assert!(self.input.as_deref() == input.map(Tuplestore::types), "the plan is for other input");
        // SAFETY: the receiver and the input outlast the run. After an error, the transaction's end cleans up.
        scoped(|memory| unsafe {
            let mut receiver = Receiver {
                methods: DestReceiver {
                    receiveSlot: Some(receive),
                    rStartup: Some(start),
                    rShutdown: Some(end),
                    rDestroy: Some(end),
                    mydest: pg_sys::CommandDest::DestNone,
                },
                layouts: &self.output,
                each: &mut each,
                memory: memory.child(),
            };
            let input = input.map_or(null_mut(), |input| environment(memory, input.columns(), input.rows()));
            let (snapshot, to) = (pg!(GetActiveSnapshot()), (&raw mut receiver).cast());
            let run =
                pg!(CreateQueryDesc(self.plan, DESCRIPTION.as_ptr(), snapshot, null_mut(), to, null_mut(), input, 0));
            pg!(ExecutorStart(run, pg_sys::EXEC_FLAG_SKIP_TRIGGERS as i32));
            if self.input.is_none() {
                progress::watch((*run).planstate);
            }
            #[cfg(not(feature = "pg18"))]
            pg!(ExecutorRun(run, pg_sys::ScanDirection::ForwardScanDirection, 0, true));
            #[cfg(feature = "pg18")]
            pg!(ExecutorRun(run, pg_sys::ScanDirection::ForwardScanDirection, 0));
            pg!(ExecutorFinish(run));
            pg!(ExecutorEnd(run));
            pg!(FreeQueryDesc(run));
        });
        Ok(())
    }
}

#[repr(C)]
struct Receiver<'a> {
    methods: DestReceiver,
    layouts: &'a [Layout],
    each: &'a mut dyn FnMut(Tuple<'_>) -> Result<()>,
    memory: pg_sys::MemoryContext,
}

unsafe extern "C-unwind" fn start(_: *mut DestReceiver, _: i32, _: pg_sys::TupleDesc) {}

unsafe extern "C-unwind" fn end(_: *mut DestReceiver) {}

unsafe extern "C-unwind" fn receive(slot: *mut TupleTableSlot, receiver: *mut DestReceiver) -> bool {
    // SAFETY: it is the receiver above, and the slot holds a row of the plan's output. This frame holds nothing to drop.
    unsafe {
        guard(|| {
            let Receiver { layouts, each, memory, .. } = &mut *receiver.cast::<Receiver<'_>>();
            MemoryContext::new(*memory).within(|| each(Tuple::new(slot, layouts)))?;
            pg!(MemoryContextReset(*memory));
            Ok(true)
        })
    }
}
