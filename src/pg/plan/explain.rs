//! The lines that a custom scan adds to `EXPLAIN`.

use std::ffi::{CStr, c_char};
use std::marker::PhantomData;
use std::ptr::null;

use pgrx::pg_sys::{self, List};

use super::scan_state::{NodeHead, ScanState};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::node::list;
use crate::pg::ffi::string;
use crate::pg::tree::Expr;

/// The output for one node. Its expressions are those of that node's plan.
pub struct Explain<'q> {
    node: ScanState<'q>,
    output: *mut pg_sys::ExplainState,
    ancestors: *mut List,
    /// With this `'q` cannot shrink, so the expressions are the plan's own.
    plan: PhantomData<fn(&'q ()) -> &'q ()>,
}

impl<'q> Explain<'q> {
    /// # Safety
    /// These are the arguments of the node's `ExplainCustomScan`.
    pub(super) unsafe fn new(node: ScanState<'q>, ancestors: *mut List, output: *mut pg_sys::ExplainState) -> Self {
        Self { node, output, ancestors, plan: PhantomData }
    }

    /// A list of expressions, unless it is empty.
    pub fn expressions(&self, label: &CStr, exprs: &[Expr<'q>]) {
        if exprs.is_empty() {
            return;
        }
        let texts = list(exprs.iter().map(|expr| self.deparse(expr.node())));
        // SAFETY: it is a list of strings.
        unsafe { pg!(ExplainPropertyList(label.as_ptr(), texts, self.output)) }
    }

    pub fn text(&self, label: &CStr, text: &str) {
        // SAFETY: both strings are terminated.
        unsafe { pg!(ExplainPropertyText(label.as_ptr(), string::write(text).as_ptr(), self.output)) }
    }

    /// Under `ANALYZE`, the average over the node's loops.
    pub fn count(&self, label: &CStr, total: f64) {
        // SAFETY: the node and the output are live.
        unsafe {
            let loops = (*self.node.plan_state()).instrument.as_ref().map_or(0.0, |counters| counters.nloops);
            if (*self.output).analyze && loops > 0.0 {
                pg!(ExplainPropertyFloat(label.as_ptr(), null(), total / loops, 0, self.output));
            }
        }
    }

    /// The `AND` of some conditions, unless there are none.
    pub fn conditions(&self, label: &CStr, conditions: &[Expr<'q>]) {
        if conditions.is_empty() {
            return;
        }
        let conditions = list(conditions.iter().map(|condition| condition.node::<pg_sys::Node>()));
        // SAFETY: it is a list of expressions.
        unsafe {
            let text = self.deparse(pg!(make_ands_explicit(conditions)).cast());
            pg!(ExplainPropertyText(label.as_ptr(), text, self.output));
        }
    }

    /// Under `ANALYZE`, what [`ScanState::count_rows`] was told, and the most memory that any process took.
    pub fn work_done(&self) {
        // SAFETY: the node and the output are live.
        unsafe {
            let Some(counters) = (*self.node.plan_state()).instrument.as_ref() else { return };
            if !(*self.output).analyze || counters.nloops <= 0.0 {
                return;
            }
            // Like every count of rows in a plan, these are averages over the loops.
            for (label, rows) in [(c"Rows Read", counters.ntuples2), (c"Rows Removed by Filter", counters.nfiltered1)] {
                pg!(ExplainPropertyFloat(label.as_ptr(), null(), rows / counters.nloops, 0, self.output));
            }
            let kilobytes = (*self.node.plan_state().cast::<NodeHead>()).peak_memory.div_ceil(1024) as i64;
            pg!(ExplainPropertyInteger(c"Peak Memory Usage".as_ptr(), c"kB".as_ptr(), kilobytes, self.output));
        }
    }

    fn deparse(&self, expr: *mut pg_sys::Node) -> *mut c_char {
        // SAFETY: the expression is in the columns of the node's plan.
        unsafe {
            let plan = (*self.node.plan_state()).plan;
            let context = pg!(set_deparse_context_plan((*self.output).deparse_cxt, plan, self.ancestors));
            pg!(deparse_expression(expr, context, (*self.output).verbose, false))
        }
    }
}
