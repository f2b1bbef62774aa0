//! Expressions that PostgreSQL's own interpreter evaluates.
//!
//! It goes row by row, and within a row in the order of the ordinary plan, so the same error comes first. A result
//! is copied at once, because its expression may free or overwrite it when it is next evaluated.

use std::marker::PhantomData;
use std::ops::Range;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, ExprContext, ExprState, NodeTag, TupleTableSlot};

use super::Place;
use super::deform::Tuples;
use crate::pg::expr::{Expr, Syntax};
use crate::pg::guard::{check_interrupts, protect};
use crate::pg::memory::tidy;
use crate::pg::value::{Column, Layout};
use crate::pg::{Value, pg};
use crate::scan::node::{self, Executor};

/// A batch ends once the copies of one expression's results take so many bytes.
const MOST_COPIED: usize = 32 << 10;

/// One expression, compiled.
pub struct Step<'q> {
    program: *mut ExprState,
    guard: Option<Place>,
    /// Its value in each row of the last batch. A condition has none.
    pub results: Column,
    query: PhantomData<&'q ()>,
}

pub struct Interpreter<'q> {
    executor: Executor<'q>,
    /// Null until an expression is compiled, as are the slots.
    context: *mut ExprContext,
    /// A row of only the attributes that are read. Each has its index here and its column in the tuples.
    row_slot: *mut TupleTableSlot,
    attributes: Vec<(usize, usize)>,
    /// Null unless an expression reads a system column or the whole row, which only the tuple itself can give.
    tuple_slot: *mut TupleTableSlot,
}

impl<'q> Interpreter<'q> {
    pub fn new(executor: Executor<'q>) -> Self {
        Self { executor, context: null_mut(), row_slot: null_mut(), attributes: Vec::new(), tuple_slot: null_mut() }
    }

    /// Also asks the tuples for the columns that the expression reads.
    pub fn compile(&mut self, expr: Expr<'q>, guard: Option<Place>, tuples: &mut Tuples<'q>) -> Step<'q> {
        for variable in expr.parts().into_iter().filter(|part| part.tag() == NodeTag::T_Var) {
            if let Syntax::Column(number) = variable.syntax() {
                let attribute = (number as usize - 1, tuples.want(variable));
                self.attributes.extend(Some(attribute).filter(|attribute| !self.attributes.contains(attribute)));
            } else if self.tuple_slot.is_null() {
                self.tuple_slot = self.executor.buffer_slot();
            }
        }
        // SAFETY: the node is being initialized, and the expression is from its plan.
        let program = unsafe {
            let (state, plan) = (self.executor.state(), self.executor.plan_state());
            if self.context.is_null() {
                let (descriptor, kind) = ((*self.executor.table()).rd_att, &raw const pg_sys::TTSOpsVirtual);
                self.row_slot = pg!(ExecStoreAllNullTuple(pg!(ExecInitExtraTupleSlot(state, descriptor, kind))));
                self.context = pg!(CreateExprContext(state));
            }
            // It reads the table's rows, and must not be compiled for the node's own scan slot.
            let was_fixed = std::mem::replace(&mut (*plan).scanopsfixed, false);
            let program = pg!(ExecInitExpr(expr.node(), plan));
            (*plan).scanopsfixed = was_fixed;
            program
        };
        Step { program, guard, results: Column::new(Layout::of(expr.value_type().oid)), query: PhantomData }
    }

    /// Replaces `passed` with the rows that meet the conditions, and computes the other steps for those. It stops
    /// early once their results take much memory, and gives the row that comes next.
    pub fn run(
        &mut self,
        tuples: &Tuples<'q>,
        rows: Range<usize>,
        conditions: &mut [Step<'q>],
        computed: &mut [Step<'q>],
        passed: &mut Vec<u16>,
    ) -> usize {
        passed.clear();
        computed.iter_mut().for_each(|step| step.results.clear());
        let mut tuple = pg_sys::HeapTupleData::default();
        // SAFETY: the node is running, and the steps were compiled for these slots. An error jumps out of the
        // closure, whose frames hold nothing to drop. One `sigsetjmp` serves the whole batch.
        unsafe {
            protect(|| {
                let memory = (*self.context).ecxt_per_tuple_memory;
                let (outer, mut next) = (pg_sys::MemoryContextSwitchTo(memory), rows.end);
                for row in rows {
                    check_interrupts();
                    tidy(memory);
                    self.load(tuples, row, &mut tuple);
                    if !conditions.iter().all(|step| is_true(self.evaluate(step))) {
                        continue;
                    }
                    passed.push(row as u16);
                    let mut is_full = false;
                    for index in 0..computed.len() {
                        let is_wanted = computed[index].guard.is_none_or(|guard| match guard {
                            Place::Stored(column) => is_true(tuples.column(column).get(row)),
                            Place::Computed(step) => is_true(computed[step].results.values().get(passed.len() - 1)),
                        });
                        let step = &mut computed[index];
                        step.results.push(if is_wanted { self.evaluate(step) } else { None });
                        is_full |= step.results.copied_bytes() > MOST_COPIED;
                    }
                    if is_full {
                        next = row + 1;
                        break;
                    }
                }
                pg_sys::MemoryContextSwitchTo(outer);
                tidy(memory);
                if !self.tuple_slot.is_null() {
                    node::clear(self.tuple_slot);
                }
                next
            })
        }
    }

    /// Makes a row the one that expressions read.
    ///
    /// # Safety
    /// The tuples and `tuple` stay as they are until the next row is loaded, or the tuple's slot is cleared.
    #[inline(always)]
    unsafe fn load(&self, tuples: &Tuples<'q>, row: usize, tuple: &mut pg_sys::HeapTupleData) {
        // SAFETY: the slots have the table's attributes, and the columns their types.
        unsafe {
            if !self.tuple_slot.is_null() {
                let buffer;
                (*tuple, buffer) = tuples.whole(row);
                (*self.context).ecxt_scantuple = pg!(ExecStoreBufferHeapTuple(tuple, self.tuple_slot, buffer));
                return;
            }
            (*self.context).ecxt_scantuple = self.row_slot;
            for &(index, column) in &self.attributes {
                let value = tuples.column(column).get(row);
                *(*self.row_slot).tts_values.add(index) = value.map_or(pg_sys::Datum::null(), Value::datum);
                *(*self.row_slot).tts_isnull.add(index) = value.is_none();
            }
        }
    }

    /// The step's value in the row that is loaded. It borrows the interpreter, so it cannot be kept while
    /// anything else is evaluated.
    ///
    /// # Safety
    /// A row is loaded, and this runs under [`protect`].
    #[inline(always)]
    unsafe fn evaluate(&mut self, step: &Step<'q>) -> Option<Value<'_>> {
        let mut is_null = false;
        // SAFETY: the caller's promise. The result has the expression's type.
        unsafe {
            let datum = (*step.program).evalfunc.unwrap_unchecked()(step.program, self.context, &mut is_null);
            (!is_null).then(|| Value::new(datum, step.results.values().layout()))
        }
    }

    /// Frees what the last rows left behind.
    pub fn release(&mut self) {
        if !self.context.is_null() {
            // SAFETY: the context is live, and no result is in use.
            unsafe { pg!(ReScanExprContext(self.context)) };
        }
    }
}

#[inline(always)]
fn is_true(flag: Option<Value<'_>>) -> bool {
    flag.is_some_and(|flag| flag.word() != 0)
}
