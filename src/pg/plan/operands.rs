//! Expressions of a plan node that read none of its rows, such as what an index is searched for.

use pgrx::pg_sys::ExprState;

use super::scan_state::ScanState;
use crate::pg::datum::{Column, Layout, Value};
use crate::pg::ffi::guard::{pg, protect};
use crate::pg::ffi::memory::MemoryContext;
use crate::pg::tree::Expr;

pub struct Operands<'q> {
    node: ScanState<'q>,
    programs: Vec<(*mut ExprState, Layout)>,
}

impl<'q> Operands<'q> {
    /// Those in the node's `custom_exprs`.
    pub fn of(node: ScanState<'q>) -> Self {
        // SAFETY: it is a list of the plan's.
        Self::new(node, &unsafe { Expr::all(node.plan().custom_exprs) })
    }

    /// Any others of its plan.
    pub fn new(node: ScanState<'q>, exprs: &[Expr<'q>]) -> Self {
        // SAFETY: the node is being initialized, and the expressions are from its plan.
        let programs = node.in_query_memory(|| unsafe {
            let compile = |expr: Expr<'q>| {
                assert!(expr.variables().is_empty(), "the expression needs a row");
                (pg!(ExecInitExpr(expr.node(), node.plan_state())), Layout::of(expr.value_type().oid))
            };
            exprs.iter().copied().map(compile).collect()
        });
        Self { node, programs }
    }

    /// A column of one value for each, under the present parameters.
    pub fn evaluate(&self) -> Vec<Column> {
        // SAFETY: the node is running. Each result has its expression's type, and is copied at once.
        let evaluate = |&(program, layout): &(*mut ExprState, Layout)| unsafe {
            let (context, mut is_null) = ((*self.node.plan_state()).ps_ExprContext, false);
            let run = || protect(|| (*program).evalfunc.unwrap_unchecked()(program, context, &mut is_null));
            let datum = MemoryContext::new((*context).ecxt_per_tuple_memory).within(run);
            let mut result = Column::new(layout);
            result.push((!is_null).then(|| Value::new(datum, layout)));
            result
        };
        self.programs.iter().map(evaluate).collect()
    }
}
