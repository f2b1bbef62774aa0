//! Calling an aggregate's transition and serialization functions, and keeping their states.
//!
//! Such functions ask the node that calls them for their memory and their call. They are shown an `AggState` with
//! just what `AggCheckCallContext` and its kin read.

use std::ffi::c_int;
use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NodeTag, NullableDatum, Oid};
use sketch::memory;

use super::aggregator::Feed;
use crate::pg::catalog::{self, Support};
use crate::pg::datum::{Column, Layout};
use crate::pg::ffi::guard::{check_interrupts, protect};
use crate::pg::ffi::memory::{FIRST_BLOCK, OwnedContext, largest_block, tidy};
use crate::pg::plan::scan_state::ScanState;
use crate::pg::tree::{Expr, Syntax};
use crate::pg::{MemoryContext, Value, pg};

// From `parser/parse_agg.h` and `utils/datum.h`.
unsafe extern "C-unwind" {
    fn get_aggregate_argtypes(call: *mut pg_sys::Aggref, types: *mut Oid) -> c_int;
    fn build_aggregate_transfn_expr(
        types: *mut Oid,
        count: c_int,
        direct: c_int,
        variadic: bool,
        state: Oid,
        collation: Oid,
        transition: Oid,
        inverse: Oid,
        expr: *mut *mut pg_sys::Expr,
        inverse_expr: *mut *mut pg_sys::Expr,
    );
    fn build_aggregate_serialfn_expr(function: Oid, expr: *mut *mut pg_sys::Expr);
    fn datumCopy(datum: Datum, by_value: bool, len: c_int) -> Datum;
}

#[derive(Clone, Copy)]
enum Partial {
    /// A strict function without an initial state takes the first value for its state.
    Unset,
    Null,
    Set(Datum),
}

/// The memory that it has while there are groups.
struct Contexts {
    states: OwnedContext,
    /// What a function allocates for one call.
    scratch: OwnedContext,
    /// What the transition function keeps in `fn_extra`. One in SQL has its plans there, and each partition has its own.
    cache: OwnedContext,
}

/// All of this lies in the query's memory, but for the contexts.
pub struct Calls<'q> {
    transition: FunctionCallInfo,
    /// Null where the state is passed on as it is.
    serialize: FunctionCallInfo,
    caller: *mut pg_sys::AggState,
    input_layouts: Vec<Layout>,
    layout: Layout,
    initial: Option<Datum>,
    limit: usize,
    memory: Option<Contexts>,
    states: memory::Vec<Partial>,
    result: Column,
    query: PhantomData<&'q ()>,
}

impl<'q> Calls<'q> {
    pub fn new(node: ScanState<'q>, call: Expr<'q>, limit: usize) -> Self {
        let Syntax::Aggregate(aggregate) = call.syntax() else { panic!("the expression is no aggregate") };
        let support = Support::of(aggregate.function);
        // SAFETY: the call is from the plan, and all is made in the query's memory.
        node.in_query_memory(|| unsafe {
            let (memory, call) = (MemoryContext::current(), aggregate.expr.node::<pg_sys::Aggref>());
            let context = || {
                let (ecxt_estate, ecxt_per_query_memory) = (node.estate(), pg_sys::CurrentMemoryContext);
                memory.place(pg_sys::ExprContext {
                    type_: NodeTag::T_ExprContext,
                    ecxt_estate,
                    ecxt_per_query_memory,
                    ..Default::default()
                })
            };
            let caller = memory.place(pg_sys::AggState {
                aggsplit: pg_sys::AggSplit::AGGSPLIT_INITIAL_SERIAL,
                curaggcontext: context(),
                tmpcontext: context(),
                curpertrans: memory.place(pg_sys::AggStatePerTransData { aggref: call, ..Default::default() }),
                ..Default::default()
            });
            ((*caller).ss.ps.type_, (*caller).ss.ps.state) = (NodeTag::T_AggState, node.estate());

            let Support { transition, serialize, .. } = support;
            let (none, collation, mut expr) = (pg_sys::InvalidOid, (*call).inputcollid, null_mut());
            let mut types = [none; pg_sys::FUNC_MAX_ARGS as usize];
            protect(|| {
                let (types, state) = (types.as_mut_ptr(), aggregate.state_type);
                let count = get_aggregate_argtypes(call, types);
                build_aggregate_transfn_expr(
                    types,
                    count,
                    0,
                    false,
                    state,
                    collation,
                    transition,
                    none,
                    &mut expr,
                    null_mut(),
                );
            });
            let transition =
                prepare(aggregate.function, transition, expr, 1 + aggregate.arguments.len(), collation, caller);
            let serialize = (aggregate.state_type == pg_sys::INTERNALOID).then(|| {
                protect(|| build_aggregate_serialfn_expr(serialize, &mut expr));
                prepare(aggregate.function, serialize, expr, 1, none, caller)
            });
            let initial = support.initial.as_ref().map(|text| {
                let (mut input, mut parameter) = (none, none);
                pg!(getTypeInputInfo(aggregate.state_type, &mut input, &mut parameter));
                pg!(OidInputFunctionCall(input, pg!(pstrdup(text.as_ptr())), parameter, -1))
            });
            Self {
                transition,
                serialize: serialize.unwrap_or(null_mut()),
                caller,
                input_layouts: aggregate
                    .arguments
                    .iter()
                    .map(|argument| Layout::of(argument.value_type().oid))
                    .collect(),
                layout: Layout::of(aggregate.state_type),
                initial,
                limit,
                query: PhantomData,
                memory: None,
                states: memory::Vec::new(),
                result: Column::new(Layout::of(serialize.map_or(aggregate.state_type, |_| pg_sys::BYTEAOID))),
            }
        })
    }

    pub fn clear(&mut self) {
        self.states = memory::Vec::new();
        self.result.release();
        if self.memory.is_some() {
            // SAFETY: the context is live. This runs what the functions registered with `AggRegisterCallback`.
            unsafe {
                pg!(ReScanExprContext((*self.caller).curaggcontext));
                (*(*self.transition).flinfo).fn_extra = null_mut();
            }
            self.memory = None;
        }
    }

    pub fn bytes(&self) -> usize {
        let Some(Contexts { states: lasting, .. }) = &self.memory else { return 0 };
        // SAFETY: the context is live.
        self.states.capacity() * size_of::<Partial>() + unsafe { pg!(MemoryContextMemAllocated(lasting.raw(), true)) }
    }

    pub fn add(&mut self, feed: &Feed<'_>) {
        assert!(
            feed.inputs.iter().map(|input| input.layout()).eq(self.input_layouts.iter().copied()),
            "the inputs have other types"
        );
        let contexts = self.memory.get_or_insert_with(|| Contexts {
            states: OwnedContext::new(c"hll groups", 1 << 10, largest_block(self.limit)),
            scratch: OwnedContext::new(c"hll scratch", FIRST_BLOCK, 1 << 20),
            cache: OwnedContext::new(c"hll function cache", 1 << 10, 1 << 20),
        });
        let (lasting, brief, cache) = (contexts.states.raw(), contexts.scratch.raw(), contexts.cache.raw());
        let call = self.transition;
        let new_groups = feed.found.groups - self.states.len();
        memory::reserve(&mut self.states, new_groups);
        // SAFETY: the inputs have the types that the function was prepared for, and each state is what it last
        // returned. An error jumps out of the closure, whose frames hold nothing to drop.
        unsafe {
            (*(*self.caller).curaggcontext).ecxt_per_tuple_memory = lasting;
            (*(*self.caller).tmpcontext).ecxt_per_tuple_memory = brief;
            (*(*call).flinfo).fn_mcxt = cache;
            let (function, is_strict) = ((*(*call).flinfo).fn_addr.unwrap_unchecked(), (*(*call).flinfo).fn_strict);
            let arguments = (&raw mut (*call).args).cast::<NullableDatum>();
            protect(|| {
                let outer = pg_sys::MemoryContextSwitchTo(brief);
                for _ in 0..new_groups {
                    self.states
                        .push(self.initial.map_or(Partial::Unset, |initial| Partial::Set(self.copy(initial, lasting))));
                }
                for row in 0..feed.rows {
                    let mut has_null = false;
                    for (position, input) in feed.inputs.iter().enumerate() {
                        let value = input.get(row);
                        has_null |= value.is_none();
                        arguments.add(1 + position).write(nullable(value.map(Value::datum)));
                    }
                    let group = feed.group(row);
                    let old = match self.states[group] {
                        _ if is_strict && has_null => continue,
                        Partial::Set(old) => Some(old),
                        Partial::Unset if is_strict && !feed.inputs.is_empty() => {
                            self.states[group] = Partial::Set(self.copy((*arguments.add(1)).value, lasting));
                            continue;
                        }
                        _ if is_strict => continue,
                        _ => None,
                    };
                    arguments.write(nullable(old));
                    (*call).isnull = false;
                    let new = Some(function(call)).filter(|_| !(*call).isnull);
                    let new = if self.layout.is_word() || new == old { new } else { self.replace(old, new, lasting) };
                    self.states[group] = new.map_or(Partial::Null, Partial::Set);
                    tidy(brief);
                    check_interrupts();
                }
                pg_sys::MemoryContextSwitchTo(outer);
            });
        }
    }

    /// # Safety
    /// The datum is a state, and this runs under [`protect`].
    unsafe fn copy(&self, state: Datum, lasting: pg_sys::MemoryContext) -> Datum {
        let len = self.layout.fixed_len().map_or(if self.layout.is_varlena() { -1 } else { -2 }, |len| len as c_int);
        // SAFETY: the caller's promise.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(lasting);
            let copy = datumCopy(state, self.layout.is_word(), len);
            pg_sys::MemoryContextSwitchTo(outer);
            copy
        }
    }

    /// Moves a new state that is passed by reference into the states' memory, and frees the old one. An expanded
    /// object that the function made there stays as it is.
    ///
    /// # Safety
    /// As for [`Self::copy`], and the old state is in that memory.
    #[inline(never)]
    unsafe fn replace(&self, old: Option<Datum>, new: Option<Datum>, lasting: pg_sys::MemoryContext) -> Option<Datum> {
        // SAFETY: the caller's promise. A first byte of 1 starts a pointer, and is followed by its kind.
        unsafe {
            let is_expanded = |state: Datum| {
                let start = state.cast_mut_ptr::<u8>();
                self.layout.is_varlena()
                    && *start == 1
                    && u32::from(*start.add(1)) == pg_sys::vartag_external::VARTAG_EXPANDED_RW
            };
            let new =
                new.map(|new| match is_expanded(new) && (*(*pg!(DatumGetEOHP(new))).eoh_context).parent == lasting {
                    true => new,
                    false => self.copy(new, lasting),
                });
            match old {
                Some(old) if is_expanded(old) => pg!(DeleteExpandedObject(old)),
                Some(old) => pg!(pfree(old.cast_mut_ptr())),
                None => {}
            }
            new
        }
    }

    pub fn take(&mut self, group: usize) -> Option<Value<'_>> {
        let mut state = if let Partial::Set(state) = self.states[group] { Some(state) } else { None };
        let (call, layout) = (self.serialize, self.result.values().layout());
        // SAFETY: the state is the aggregate's, and what is passed on has the result's layout.
        unsafe {
            if !call.is_null() && (state.is_some() || !(*(*call).flinfo).fn_strict) {
                (&raw mut (*call).args).cast::<NullableDatum>().write(nullable(state));
                (*call).isnull = false;
                state =
                    Some(protect(|| (*(*call).flinfo).fn_addr.unwrap_unchecked()(call))).filter(|_| !(*call).isnull);
            }
            // A copy is flat, so the step above cannot take an expanded state for its own.
            self.result.clear();
            self.result.push(state.map(|state| Value::new(state, layout)));
        }
        self.result.values().get(0)
    }
}

/// A call of a support function with so many arguments, made as PostgreSQL makes it on behalf of the owner.
///
/// # Safety
/// The query's memory is current, and `expr` describes the call.
unsafe fn prepare(
    aggregate: Oid,
    function: Oid,
    expr: *mut pg_sys::Expr,
    arity: usize,
    collation: Oid,
    caller: *mut pg_sys::AggState,
) -> FunctionCallInfo {
    // SAFETY: the caller's promise. A call has its arguments after its header.
    unsafe {
        if !catalog::may_execute(catalog::read_function(aggregate, |row| row.proowner), function) {
            let (denied, kind) = (pg_sys::AclResult::ACLCHECK_NO_PRIV, pg_sys::ObjectType::OBJECT_FUNCTION);
            pg!(aclcheck_error(denied, kind, pg!(get_func_name(function))));
        }
        if (&raw const pg_sys::object_access_hook).read().is_some() {
            pg!(RunFunctionExecuteHook(function));
        }
        let record = MemoryContext::current().place(pg_sys::FmgrInfo::default());
        pg!(fmgr_info(function, record));
        (*record).fn_expr = expr.cast();
        let len = size_of::<pg_sys::FunctionCallInfoBaseData>() + arity * size_of::<NullableDatum>();
        let call: FunctionCallInfo = pg!(palloc0(len)).cast();
        ((*call).flinfo, (*call).context, (*call).fncollation, (*call).nargs) =
            (record, caller.cast(), collation, arity as i16);
        call
    }
}

#[inline(always)]
fn nullable(datum: Option<Datum>) -> NullableDatum {
    NullableDatum { value: datum.unwrap_or(Datum::null()), isnull: datum.is_none() }
}
