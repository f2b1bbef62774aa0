//! Expressions that PostgreSQL's own interpreter evaluates.
//!
//! It goes row by row, and within a row in the order of the ordinary plan, so the same error comes first. A result
//! is copied at once, because its expression may free or overwrite it when it is next evaluated.

use std::ops::Range;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, ExprContext, ExprState, TupleTableSlot};

use super::Place;
use super::deform::Tuples;
use super::strain::Strain;
use crate::pg::executor;
use crate::pg::expr::{Expr, Syntax};
use crate::pg::guard::{check_interrupts, protect};
use crate::pg::memory::tidy;
use crate::pg::value::{Column, Layout};
use crate::pg::{Value, pg};
use crate::scan::node::Executor;
use crate::scan::shortcut::{Shortcut, Window};

/// A batch ends once the copies of one expression's results take so many bytes.
const MOST_COPIED: usize = 32 << 10;

/// One expression, compiled.
pub struct Step<'q> {
    program: *mut ExprState,
    guard: Option<Place>,
    pub shortcut: Option<Box<dyn Shortcut<'q> + 'q>>,
    /// Whether the shortcut has given `results` for all the current tuples.
    pub is_done: bool,
    /// Otherwise these are its values in the rows of the last batch, unless it is a condition.
    pub results: Column,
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
    tuple: pg_sys::HeapTupleData,
    /// Whether the current row is in a slot.
    is_loaded: bool,
}

impl<'q> Interpreter<'q> {
    pub fn new(executor: Executor<'q>) -> Self {
        Self {
            executor,
            context: null_mut(),
            row_slot: null_mut(),
            attributes: Vec::new(),
            tuple_slot: null_mut(),
            tuple: Default::default(),
            is_loaded: false,
        }
    }

    /// Also asks the tuples for the columns that the expression reads.
    pub fn compile(
        &mut self,
        expr: Expr<'q>,
        guard: Option<Place>,
        shortcut: Option<Box<dyn Shortcut<'q> + 'q>>,
        tuples: &mut Tuples<'q>,
    ) -> Step<'q> {
        for variable in expr.variables() {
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
        Step { program, guard, shortcut, is_done: false, results: Column::new(Layout::of(expr.value_type().oid)) }
    }

    /// Has a step's shortcut compute it for all the tuples, if it has one that can.
    pub fn take_shortcut(&mut self, step: &mut Step<'q>, tuples: &Tuples<'q>) -> bool {
        let rows = Window { columns: tuples.columns(), len: tuples.len() };
        let mut evaluate = |operand| self.evaluate_once(operand);
        step.shortcut.as_mut().is_some_and(|shortcut| shortcut.compute(rows, &mut evaluate, &mut step.results))
    }

    fn evaluate_once(&mut self, expr: Expr<'q>) -> Column {
        assert!(expr.is_pure() && expr.variables().is_empty(), "the expression needs a row or a plan");
        let mut result = Column::new(Layout::of(expr.value_type().oid));
        // SAFETY: such an expression needs only the parameters. It is compiled in the short-lived memory, which is
        // reset once the result has been copied.
        unsafe {
            let memory = (*self.context).ecxt_per_tuple_memory;
            let (outer, mut is_null) = (pg_sys::MemoryContextSwitchTo(memory), false);
            let program = pg!(ExecInitExprWithParams(expr.node(), (*self.context).ecxt_param_list_info));
            let datum = protect(|| (*program).evalfunc.unwrap_unchecked()(program, self.context, &mut is_null));
            let layout = result.values().layout();
            result.push((!is_null).then(|| Value::new(datum, layout)));
            pg_sys::MemoryContextSwitchTo(outer);
        }
        self.release();
        result
    }

    /// Replaces `passed` with the rows that meet the conditions, and computes the other steps for those. It stops
    /// early once their results take much memory or a sum may overflow, and gives the row that comes next.
    pub fn run(
        &mut self,
        tuples: &Tuples<'q>,
        rows: Range<usize>,
        conditions: &mut [Step<'q>],
        computed: &mut [Step<'q>],
        strain: &mut Strain,
        passed: &mut Vec<u16>,
    ) -> usize {
        passed.clear();
        computed.iter_mut().filter(|step| !step.is_done).for_each(|step| step.results.clear());
        let conditions = conditions.split_at_mut(conditions.iter().take_while(|step| step.is_done).count()).1;
        // SAFETY: the node is running, and the steps were compiled for these slots. An error jumps out of the
        // closure, whose frames hold nothing to drop. One `sigsetjmp` serves the whole batch.
        unsafe {
            protect(|| {
                let memory = (*self.context).ecxt_per_tuple_memory;
                let (outer, mut next) = (pg_sys::MemoryContextSwitchTo(memory), rows.end);
                for row in rows {
                    check_interrupts();
                    tidy(memory);
                    self.is_loaded = false;
                    if !conditions.iter_mut().all(|step| self.with_value(step, tuples, row, |_, value| is_true(value)))
                    {
                        continue;
                    }
                    passed.push(row as u16);
                    let mut is_full = false;
                    for index in 0..computed.len() {
                        if computed[index].is_done {
                            continue;
                        }
                        let passes = |guard: Place| is_true(guard.value(tuples, computed, row, passed.len() - 1));
                        let is_wanted = computed[index].guard.is_none_or(passes);
                        let step = &mut computed[index];
                        match is_wanted {
                            true => self.with_value(step, tuples, row, |results, value| results.push(value)),
                            false => step.results.push(None),
                        }
                        is_full |= step.results.copied_bytes() > MOST_COPIED;
                    }
                    if strain.add(|place| place.value(tuples, computed, row, passed.len() - 1)) || is_full {
                        next = row + 1;
                        break;
                    }
                }
                pg_sys::MemoryContextSwitchTo(outer);
                tidy(memory);
                if !self.tuple_slot.is_null() {
                    executor::clear(self.tuple_slot);
                }
                next
            })
        }
    }

    /// Makes a row the one that expressions read.
    ///
    /// # Safety
    /// The tuples and `self` stay as they are until the next row is loaded, or the tuple's slot is cleared.
    #[inline(always)]
    unsafe fn load(&mut self, tuples: &Tuples<'q>, row: usize) {
        // SAFETY: the slots have the table's attributes, and the columns their types.
        unsafe {
            if !self.tuple_slot.is_null() {
                let buffer;
                (self.tuple, buffer) = tuples.whole(row);
                (*self.context).ecxt_scantuple =
                    pg!(ExecStoreBufferHeapTuple(&mut self.tuple, self.tuple_slot, buffer));
                return;
            }
            (*self.context).ecxt_scantuple = self.row_slot;
            for &(index, column) in &self.attributes {
                let value = tuples.columns()[column].values().get(row);
                *(*self.row_slot).tts_values.add(index) = value.map_or(pg_sys::Datum::null(), Value::datum);
                *(*self.row_slot).tts_isnull.add(index) = value.is_none();
            }
        }
    }

    /// Lends the step's results and its value in the current row. That value cannot be kept but as a copy.
    ///
    /// # Safety
    /// This runs under [`protect`], within [`Self::run`].
    #[inline(always)]
    unsafe fn with_value<T>(
        &mut self,
        step: &mut Step<'q>,
        tuples: &Tuples<'q>,
        row: usize,
        take: impl FnOnce(&mut Column, Option<Value<'_>>) -> T,
    ) -> T {
        let rows = Window { columns: tuples.columns(), len: tuples.len() };
        if let Some(value) = step.shortcut.as_mut().and_then(|shortcut| shortcut.recall(rows, row)) {
            return take(&mut step.results, value);
        }
        let mut is_null = false;
        // SAFETY: the caller's promise. The result has the expression's type.
        let value = unsafe {
            if !std::mem::replace(&mut self.is_loaded, true) {
                self.load(tuples, row);
            }
            let datum = (*step.program).evalfunc.unwrap_unchecked()(step.program, self.context, &mut is_null);
            (!is_null).then(|| Value::new(datum, step.results.values().layout()))
        };
        step.shortcut.iter_mut().for_each(|shortcut| shortcut.learn(rows, row, value));
        take(&mut step.results, value)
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
