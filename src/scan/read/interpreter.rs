//! Expressions that PostgreSQL's own interpreter evaluates.
//!
//! It goes row by row, and within a row in the order of the ordinary plan, so the same error comes first. A result
//! is copied at once, because its expression may free or overwrite it when it is next evaluated.

use std::ops::Range;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, ExprContext, ExprState, TupleTableSlot};

use super::deform::Tuples;
use super::place::Place;
use super::strain::Strain;
use crate::pg::datum::{Column, Layout, Values, slot};
use crate::pg::ffi::guard::{check_interrupts, protect};
use crate::pg::ffi::memory::tidy;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::server::progress;
use crate::pg::tree::{Expr, Syntax};
use crate::pg::{Value, pg};
use crate::scan::shortcut::{Shortcut, Window};

/// A batch ends once the copies of one expression's results take so many bytes.
const MOST_COPIED: usize = 32 << 10;

/// One expression, compiled.
pub struct Step<'q> {
    program: *mut ExprState,
    /// That of the interpreter which compiled it.
    context: *mut ExprContext,
    /// It reads none but the first so many of the interpreter's attributes.
    attributes: usize,
    pub guard: Option<Place>,
    shortcut: Option<Box<dyn Shortcut<'q> + 'q>>,
    /// The size of the shortcut, or 0.
    pub size: usize,
    /// Whether the shortcut has given `results` for all the current tuples.
    pub is_done: bool,
    /// Otherwise these are its values in the rows of the last batch, unless it is a condition.
    results: Column,
    /// That of the expression. A shortcut is lent the results, and could put a column of another type there.
    layout: Layout,
    pub after: Earlier,
}

impl Place {
    /// Its values in all the tuples, unless they are left to the interpreter.
    pub fn in_all_tuples<'a>(self, tuples: &'a Tuples<'_>, computed: &'a [Step<'_>]) -> Option<Values<'a>> {
        match self {
            Self::Stored(column) => Some(tuples.columns()[column].values()),
            Self::Computed(step) => computed[step].is_done.then(|| computed[step].results()),
        }
    }

    /// Its value in a row of the tuples, which is row `passed` of those that the interpreter has computed.
    #[inline(always)]
    pub fn value<'a>(
        self,
        tuples: &'a Tuples<'_>,
        computed: &'a [Step<'_>],
        row: usize,
        passed: usize,
    ) -> Option<Value<'a>> {
        match self {
            Self::Stored(column) => tuples.columns()[column].values().get(row),
            Self::Computed(step) => computed[step].results().get(if computed[step].is_done { row } else { passed }),
        }
    }
}

impl<'q> Step<'q> {
    #[inline(always)]
    pub fn results(&self) -> Values<'_> {
        self.results.values()
    }

    /// Moves the results of these rows, which ascend, to the places from `start` on.
    pub fn move_up(&mut self, start: usize, rows: &[u16]) {
        self.results.move_up(start, rows);
    }

    /// Forgets what it has computed and learnt, and frees that memory.
    pub fn forget(&mut self) {
        self.results.release();
        if let Some(shortcut) = &mut self.shortcut {
            shortcut.forget();
        }
    }

    /// Has its shortcut compute it for the wanted tuples, if it has one that can.
    pub fn take_shortcut(&mut self, tuples: &Tuples<'q>, wanted: &[bool]) -> bool {
        let rows = Window { columns: tuples.columns(), len: tuples.len() };
        self.shortcut.as_mut().is_some_and(|shortcut| shortcut.compute(rows, wanted, &mut self.results))
    }
}

/// The aggregates that take a row before a step is evaluated for it, in the ordinary plan.
#[derive(Clone, Copy, Default)]
pub struct Earlier {
    /// Whether one may fail on any row.
    pub may_fail: bool,
    /// How many of the watched sums are theirs.
    pub sums: usize,
}

/// The rows from `start` on, until `most` of them have passed the conditions.
#[derive(Clone, Copy)]
pub struct Stretch {
    pub start: usize,
    pub most: usize,
}

/// Where the interpreter stopped.
pub struct Stop {
    pub next_row: usize,
    /// The steps from this one on are yet to be evaluated for the last row, since an aggregate may fail first.
    pub deferred: Option<usize>,
}

/// An attribute of the table that an expression reads.
#[derive(Clone, Copy)]
struct Attribute {
    /// Its place in the row's slot.
    index: usize,
    /// Its column in the tuples.
    column: usize,
    layout: Layout,
}

pub struct Interpreter<'q> {
    node: ScanState<'q>,
    /// Null until an expression is compiled, as are the slots.
    context: *mut ExprContext,
    /// A row of only the attributes that are read.
    row_slot: *mut TupleTableSlot,
    attributes: Vec<Attribute>,
    /// Null unless an expression reads a system column or the whole row, which only the tuple itself can give.
    tuple_slot: *mut TupleTableSlot,
    tuple: pg_sys::HeapTupleData,
    /// How many of those attributes the slot has of the current row, or `None` while it has another row.
    loaded: Option<usize>,
}

impl<'q> Interpreter<'q> {
    pub fn new(node: ScanState<'q>) -> Self {
        Self {
            node,
            context: null_mut(),
            row_slot: null_mut(),
            attributes: Vec::new(),
            tuple_slot: null_mut(),
            tuple: Default::default(),
            loaded: None,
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
                let (index, column) = (number as usize - 1, tuples.want(variable));
                if !self.attributes.iter().any(|known| known.index == index) {
                    let layout = tuples.columns()[column].values().layout();
                    self.attributes.push(Attribute { index, column, layout });
                }
            } else if self.tuple_slot.is_null() {
                self.tuple_slot = self.node.buffer_slot();
            }
        }
        let node = self.node;
        // SAFETY: the node is being initialized, and the expression is from its plan.
        let program = node.in_query_memory(|| unsafe {
            let (state, plan) = (self.node.estate(), self.node.plan_state());
            if self.context.is_null() {
                let (descriptor, kind) = ((*self.node.table()).rd_att, &raw const pg_sys::TTSOpsVirtual);
                self.row_slot = pg!(ExecStoreAllNullTuple(pg!(ExecInitExtraTupleSlot(state, descriptor, kind))));
                self.context = pg!(CreateExprContext(state));
            }
            // It reads the table's rows, and must not be compiled for the node's own scan slot.
            let was_fixed = std::mem::replace(&mut (*plan).scanopsfixed, false);
            let program = pg!(ExecInitExpr(expr.node(), plan));
            (*plan).scanopsfixed = was_fixed;
            program
        });
        let layout = Layout::of(expr.value_type().oid);
        let results = Column::new(layout);
        let size = shortcut.as_ref().map_or(0, |shortcut| shortcut.size());
        Step {
            program,
            context: self.context,
            attributes: self.attributes.len(),
            guard,
            shortcut,
            size,
            is_done: false,
            results,
            layout,
            after: Earlier::default(),
        }
    }

    /// The programs trust their slots, so these must be the tuples and the steps that it was given to compile.
    #[inline]
    fn check_are_own(&self, tuples: &Tuples<'q>, steps: &[Step<'q>]) {
        let has_its_type = |read: &Attribute| tuples.columns()[read.column].values().layout() == read.layout;
        let are_own_tuples = tuples.table() == self.node.table() && self.attributes.iter().all(has_its_type);
        let are_own_steps = !self.context.is_null() && steps.iter().all(|step| step.context == self.context);
        assert!(are_own_tuples && are_own_steps, "the interpreter was compiled for other rows");
    }

    /// Evaluates what a step's shortcut asks for before a batch of so many rows.
    pub fn prepare(&mut self, step: &mut Step<'q>, rows: usize) {
        assert!(step.context == self.context, "another interpreter compiled the step");
        if let Some(shortcut) = &mut step.shortcut {
            shortcut.prepare(rows, &mut |operand| self.evaluate_once(operand));
        }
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
    /// early once their results take much memory or an aggregate may fail.
    pub fn run(
        &mut self,
        tuples: &Tuples<'q>,
        Stretch { start, most }: Stretch,
        conditions: &mut [Step<'q>],
        computed: &mut [Step<'q>],
        strain: &mut Strain,
        passed: &mut Vec<u16>,
    ) -> Stop {
        self.check_are_own(tuples, conditions);
        self.check_are_own(tuples, computed);
        passed.clear();
        computed.iter_mut().filter(|step| !step.is_done).for_each(|step| step.results.clear());
        let conditions = conditions.split_at_mut(conditions.iter().take_while(|step| step.is_done).count()).1;
        // SAFETY: the node is running, and the steps were compiled for these slots. No frame here holds anything to drop.
        unsafe {
            self.evaluating(|this, memory| {
                for row in start..tuples.len() {
                    check_interrupts();
                    progress::poll();
                    tidy(memory);
                    this.loaded = None;
                    if !conditions.iter_mut().all(|step| this.with_value(step, tuples, row, |_, value| is_true(value)))
                    {
                        continue;
                    }
                    let (nth, mut summed, mut is_full) = (passed.len(), 0, passed.len() + 1 == most);
                    passed.push(row as u16);
                    for index in 0..computed.len() {
                        let Step { is_done: false, after: Earlier { may_fail, sums }, .. } = computed[index] else {
                            continue;
                        };
                        let unseen = std::mem::replace(&mut summed, sums)..sums;
                        if sums > 0 && strain.add(unseen, |place| place.value(tuples, computed, row, nth)) || may_fail {
                            return Stop { next_row: row + 1, deferred: Some(index) };
                        }
                        this.compute(computed, index, tuples, row, nth);
                        is_full |= computed[index].results.copied_bytes() > MOST_COPIED;
                    }
                    let rest = summed..strain.watched.len();
                    if strain.add(rest, |place| place.value(tuples, computed, row, nth)) || is_full {
                        return Stop { next_row: row + 1, deferred: None };
                    }
                }
                Stop { next_row: tuples.len(), deferred: None }
            })
        }
    }

    /// Evaluates some deferred steps for a row, which is the `nth` of its batch.
    pub fn resume(
        &mut self,
        tuples: &Tuples<'q>,
        row: usize,
        nth: usize,
        computed: &mut [Step<'q>],
        steps: Range<usize>,
    ) {
        self.check_are_own(tuples, &computed[steps.clone()]);
        self.loaded = None;
        // SAFETY: as in `run`.
        unsafe {
            self.evaluating(|this, _| {
                for index in steps {
                    if !computed[index].is_done {
                        this.compute(computed, index, tuples, row, nth);
                    }
                }
            })
        }
    }

    /// Runs `body` in the memory of one row, which it is also given. One `sigsetjmp` serves all that it evaluates.
    ///
    /// # Safety
    /// An expression has been compiled. An error jumps out of `body`, whose frames must hold nothing to drop.
    #[inline(always)]
    unsafe fn evaluating<T>(&mut self, body: impl FnOnce(&mut Self, pg_sys::MemoryContext) -> T) -> T {
        // SAFETY: the caller's promise.
        unsafe {
            protect(|| {
                let memory = (*self.context).ecxt_per_tuple_memory;
                let outer = pg_sys::MemoryContextSwitchTo(memory);
                let result = body(self, memory);
                pg_sys::MemoryContextSwitchTo(outer);
                tidy(memory);
                if !self.tuple_slot.is_null() {
                    slot::clear(self.tuple_slot);
                }
                result
            })
        }
    }

    /// Appends a step's value in a row to its results.
    ///
    /// # Safety
    /// This runs within [`Self::evaluating`].
    #[inline(always)]
    unsafe fn compute(&mut self, computed: &mut [Step<'q>], index: usize, tuples: &Tuples<'q>, row: usize, nth: usize) {
        let is_wanted = computed[index].guard.is_none_or(|guard| is_true(guard.value(tuples, computed, row, nth)));
        let step = &mut computed[index];
        match is_wanted {
            // SAFETY: the caller's promise.
            true => unsafe { self.with_value(step, tuples, row, |results, value| results.push(value)) },
            false => step.results.push(None),
        }
    }

    /// Makes a row the one that expressions read, as far as its first so many attributes. The others wait, since the
    /// row may not pass the conditions.
    ///
    /// # Safety
    /// The tuples and `self` stay as they are until the next row is loaded, or the tuple's slot is cleared.
    #[inline(always)]
    unsafe fn load(&mut self, tuples: &Tuples<'q>, row: usize, attributes: usize) {
        // SAFETY: the slots have the table's attributes, and the columns their types.
        unsafe {
            if !self.tuple_slot.is_null() {
                let buffer;
                (self.tuple, buffer) = tuples.whole(row);
                (*self.context).ecxt_scantuple =
                    pg!(ExecStoreBufferHeapTuple(&mut self.tuple, self.tuple_slot, buffer));
                self.loaded = Some(self.attributes.len());
                return;
            }
            (*self.context).ecxt_scantuple = self.row_slot;
            let loaded = self.loaded.replace(attributes).unwrap_or(0);
            for &Attribute { index, column, .. } in &self.attributes[loaded..attributes] {
                let value = tuples.columns()[column].values().get(row);
                *(*self.row_slot).tts_values.add(index) = value.map_or(pg_sys::Datum::null(), Value::datum);
                *(*self.row_slot).tts_isnull.add(index) = value.is_none();
            }
        }
    }

    /// Lends the step's results and its value in the current row. That value cannot be kept but as a copy.
    ///
    /// # Safety
    /// This runs within [`Self::evaluating`].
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
            if self.loaded.is_none_or(|loaded| loaded < step.attributes) {
                self.load(tuples, row, step.attributes);
            }
            let datum = (*step.program).evalfunc.unwrap_unchecked()(step.program, self.context, &mut is_null);
            (!is_null).then(|| Value::new(datum, step.layout))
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
pub fn is_true(flag: Option<Value<'_>>) -> bool {
    flag.is_some_and(|flag| flag.word() != 0)
}
