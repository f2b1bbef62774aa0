//! The planner hook that puts estimates in the place of a query's exact counts.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Aggref, Node, NodeTag, Oid, ParamListInfo, PlannedStmt, Query};

use super::substitute::{self, ENABLED, Substitute};
use crate::pg::ffi::guard::{guard, protect};
use crate::pg::ffi::node::{copy, items, list};
use crate::pg::tree::{Expr, Mutator, Syntax, mutate};
use crate::pg::{MemoryContext, pg};

static PREVIOUS_HOOK: OnceLock<pg_sys::planner_hook_type> = OnceLock::new();

unsafe extern "C-unwind" {
    fn standard_planner(_: *mut Query, _: *const c_char, _: c_int, _: ParamListInfo) -> *mut PlannedStmt;
    #[cfg_attr(not(any(feature = "pg13", feature = "pg14", feature = "pg15")), link_name = "query_tree_mutator_impl")]
    fn query_tree_mutator(_: *mut Query, _: Mutator, _: *mut c_void, flags: c_int) -> *mut Query;
}

pub fn install() {
    // SAFETY: a backend has one thread.
    PREVIOUS_HOOK.get_or_init(|| unsafe { (&raw mut pg_sys::planner_hook).replace(Some(plan)) });
}

unsafe extern "C-unwind" fn plan(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the planner may change its query. This frame holds nothing to drop, so an error may jump over it.
    unsafe {
        let query = if ENABLED.get() { replace_counts(query.cast(), null_mut()).cast() } else { query };
        PREVIOUS_HOOK.get().copied().flatten().unwrap_or(standard_planner)(query, text, options, parameters)
    }
}

/// A tree mutator over a query and all its subqueries.
unsafe extern "C-unwind" fn replace_counts(node: *mut Node, context: *mut c_void) -> *mut Node {
    // SAFETY: each cast follows the node's tag, and the mutators check the depth of the stack.
    unsafe {
        guard(|| {
            let tag = node.as_ref().map(|node| node.type_);
            if tag == Some(NodeTag::T_Query) {
                return Ok(protect(|| query_tree_mutator(node.cast(), replace_counts, context, 0)).cast());
            }
            let node = mutate(node, replace_counts, context);
            if tag == Some(NodeTag::T_Aggref)
                && let Syntax::Aggregate(call) = Expr::new(node).syntax()
                && let Some(estimate) = substitute::for_call(&call)
            {
                return Ok(replace(node.cast(), estimate));
            }
            Ok(node)
        })
    }
}

/// # Safety
/// The node is a `count(DISTINCT x)` that has not been planned yet, and may be changed.
unsafe fn replace(count: *mut Aggref, estimate: Substitute) -> *mut Node {
    // SAFETY: the caller's promise. An aggregate's arguments are target entries.
    unsafe {
        items::<pg_sys::TargetEntry>((*count).args).iter().for_each(|&entry| (*entry).ressortgroupref = 0);
        ((*count).aggdistinct, (*count).aggorder) = (null_mut(), null_mut());
        let none = pg_sys::InvalidOid;
        match estimate {
            Substitute::Direct { aggregate, error } => {
                call(count, aggregate, pg_sys::FLOAT8OID, 8, error.to_bits() as usize).cast()
            }
            Substitute::FromSketch { aggregate, log2m, count: function } => {
                let sketch = call(count, aggregate, pg_sys::INT4OID, 4, log2m as usize);
                let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
                let estimate = pg!(makeFuncExpr(function, pg_sys::INT8OID, list([sketch]), none, none, form));
                let least = pg_sys::MinMaxExpr {
                    xpr: pg_sys::Expr { type_: NodeTag::T_MinMaxExpr },
                    minmaxtype: pg_sys::INT8OID,
                    op: pg_sys::MinMaxOp::IS_LEAST,
                    args: list([count, estimate.cast()]),
                    location: -1,
                    ..Default::default()
                };
                MemoryContext::current().place(least).cast()
            }
        }
    }
}

/// A call of another aggregate on what `count` counts, and a constant of this type, length and bits.
///
/// # Safety
/// As for [`replace`], and the aggregate takes those arguments.
unsafe fn call(count: *mut Aggref, aggregate: Oid, constant_type: Oid, len: c_int, bits: usize) -> *mut Aggref {
    // SAFETY: the caller's promise.
    unsafe {
        let call = &mut *copy(count);
        let constant = pg!(makeConst(constant_type, -1, pg_sys::InvalidOid, len, bits.into(), false, true));
        call.args = pg!(lappend(call.args, pg!(makeTargetEntry(constant.cast(), 2, null_mut(), false)).cast()));
        call.aggargtypes = pg!(lappend_oid(call.aggargtypes, constant_type));
        (call.aggfnoid, call.aggtype) = (aggregate, pg!(get_func_rettype(aggregate)));
        call
    }
}
