//! Batches of rows from a heap table: scanned, filtered, and with the wanted expressions as columns.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, ExprState, TupleTableSlot};

use super::columns::{Column, Deformer};
use super::expr::list;
use super::heap::HeapScan;
use super::{Expr, Form};
use crate::error::Result;
use crate::pg::guard::{check_interrupts, protect};

/// The rows of a `SketchScan`'s table that pass its conditions.
pub struct Source {
    node: *mut pg_sys::ScanState,
    /// The scan that the processes of a parallel query share, or null.
    pub(super) shared: pg_sys::ParallelTableScanDesc,
    scan: Option<HeapScan>,
    /// The current page's tuples, of which `taken` have been in a batch.
    tuples: Vec<*mut pg_sys::HeapTupleHeaderData>,
    taken: usize,
    /// The attribute number of each of the first columns. The computed ones follow.
    attributes: Vec<i16>,
    deformer: Deformer,
    columns: Vec<Column>,
    /// The column of each expression that was asked for.
    places: Vec<usize>,
    condition: *mut ExprState,
    /// Each with its type's length, and whether that is passed by value.
    computed: Vec<(*mut ExprState, i16, bool)>,
    /// Whether an expression reads a system column or the whole row, which only the tuple itself can give.
    needs_tuple: bool,
    /// Whether a wanted attribute may be stored out of line.
    may_be_toasted: bool,
    tuple_slot: *mut TupleTableSlot,
    row_slot: *mut TupleTableSlot,
    passed: Vec<u16>,
}

/// Some rows. What they point to lasts as long as the batch.
pub struct Batch<'a> {
    pub rows: usize,
    pub(super) columns: &'a [Column],
    pub(super) places: &'a [usize],
}

impl Batch<'_> {
    /// The values of expression number `wanted`, as given to [`Source::new`].
    #[inline]
    pub fn column(&self, wanted: usize) -> &Column {
        &self.columns[self.places[wanted]]
    }
}

/// `ExecClearTuple`.
///
/// # Safety
/// The slot is live.
pub(super) unsafe fn clear(slot: *mut TupleTableSlot) {
    // SAFETY: every kind of slot has this method.
    unsafe { protect(|| (*(*slot).tts_ops).clear.unwrap_unchecked()(slot)) }
}

/// Does the work of one batch in the node's short-lived memory, and then frees what it left there.
///
/// # Safety
/// The node is running, and has returned no row that is still in use.
#[inline(always)]
pub(super) unsafe fn in_batch_memory(node: *mut pg_sys::ScanState, work: impl FnOnce() -> Result<()>) -> Result<()> {
    // SAFETY: the caller's promise. After an error, PostgreSQL sets the current context itself.
    unsafe {
        let memory = (*(*node).ps.ps_ExprContext).ecxt_per_tuple_memory;
        let outer = pg_sys::MemoryContextSwitchTo(memory);
        work()?;
        pg_sys::MemoryContextSwitchTo(outer);
        protect(|| unguarded::reset(memory));
    }
    Ok(())
}

impl Source {
    /// # Safety
    /// The node is being initialized, has its table open, and outlives this. The expressions are from its plan.
    pub(super) unsafe fn new(node: *mut pg_sys::ScanState, conditions: &[Expr<'_>], wanted: &[Expr<'_>]) -> Self {
        let is_computed = |expr: &&Expr<'_>| !matches!(expr.form(), Form::Column(_));
        let mut attributes: Vec<i16> = conditions.iter().chain(wanted).flat_map(|expr| expr.columns()).collect();
        let needs_tuple = attributes.iter().any(|&number| number <= 0);
        attributes.retain(|&number| number > 0);
        attributes.sort_unstable();
        attributes.dedup();
        let mut next_computed = attributes.len()..;
        let places = wanted.iter().map(|expr| match expr.form() {
            Form::Column(number) => attributes.binary_search(&number).ok(),
            _ => next_computed.next(),
        });
        let places = places.map(|place| place.expect("each expression has a column")).collect();
        // SAFETY: the caller's promise.
        unsafe {
            let (plan, descriptor) = (&raw mut (*node).ps, (*(*node).ss_currentRelation).rd_att);
            let slot = move |kind| pg_sys::ExecInitExtraTupleSlot((*plan).state, descriptor, kind);
            // These expressions read the table's rows, and must not be compiled for the node's own scan slot.
            let was_fixed = std::mem::replace(&mut (*plan).scanopsfixed, false);
            let condition = pg_sys::ExecInitQual(list(conditions.iter().map(|expr| expr.0)), plan);
            let compile = |expr: &Expr<'_>| {
                let (mut len, mut by_value) = (0, false);
                pg_sys::get_typlenbyval(expr.value_type().oid, &mut len, &mut by_value);
                (pg_sys::ExecInitExpr(expr.0.cast(), plan), len, by_value)
            };
            let computed: Vec<_> = wanted.iter().filter(is_computed).map(compile).collect();
            (*plan).scanopsfixed = was_fixed;
            let deformer = Deformer::new(descriptor, &attributes);
            Self {
                node,
                shared: null_mut(),
                scan: None,
                tuples: Vec::new(),
                taken: 0,
                may_be_toasted: needs_tuple || deformer.reads_a_varlena(),
                deformer,
                columns: (0..attributes.len() + computed.len()).map(|_| Column::default()).collect(),
                attributes,
                places,
                condition,
                computed,
                needs_tuple,
                tuple_slot: slot(&raw const pg_sys::TTSOpsBufferHeapTuple),
                row_slot: pg_sys::ExecStoreAllNullTuple(slot(&raw const pg_sys::TTSOpsVirtual)),
                passed: Vec::new(),
            }
        }
    }

    /// Calls `consume` on the next batch of up to `most` rows, or gives `false` at the end of the table.
    /// What `consume` allocates in the current memory context is freed before the next batch.
    pub fn next_batch(&mut self, most: usize, consume: impl FnOnce(&Batch<'_>) -> Result<()>) -> Result<bool> {
        check_interrupts();
        if self.taken == self.tuples.len() && !self.next_page() {
            return Ok(false);
        }
        // SAFETY: the tuples are on the page that the scan has pinned, and the node is running.
        unsafe {
            let rest = &self.tuples[self.taken..];
            // A value from out of line may be huge, so its row ends a batch.
            let is_toasted =
                |&tuple: &*mut pg_sys::HeapTupleHeaderData| (*tuple).t_infomask & pg_sys::HEAP_HASEXTERNAL as u16 != 0;
            let toasted = self.may_be_toasted.then(|| rest.iter().take(most).position(is_toasted)).flatten();
            let read = toasted.map_or(rest.len().min(most), |position| position + 1);
            self.deformer.deform(&rest[..read], &mut self.columns);

            in_batch_memory(self.node, || {
                let rows =
                    if self.condition.is_null() && self.computed.is_empty() { read } else { self.evaluate(read) };
                self.taken += read;
                if let Some(counters) = (*self.node).ps.instrument.as_mut() {
                    counters.ntuples2 += read as f64;
                    counters.nfiltered1 += (read - rows) as f64;
                }
                consume(&Batch { rows, columns: &self.columns, places: &self.places })
            })?;
        }
        Ok(true)
    }

    fn next_page(&mut self) -> bool {
        // SAFETY: the node is running, and its query's memory outlives the scan.
        let scan = self.scan.get_or_insert_with(|| unsafe {
            let state = (*self.node).ps.state;
            let outer = pg_sys::MemoryContextSwitchTo((*state).es_query_cxt);
            let scan =
                HeapScan::begin((*self.node).ss_currentRelation, (*state).es_snapshot, self.shared, self.tuple_slot);
            pg_sys::MemoryContextSwitchTo(outer);
            scan
        });
        scan.next_page(&mut self.tuples);
        self.taken = 0;
        !self.tuples.is_empty()
    }

    /// Drops the rows that fail the condition and computes the expressions for the rest. Gives their number.
    unsafe fn evaluate(&mut self, read: usize) -> usize {
        let (attributes, computed) = self.columns.split_at_mut(self.attributes.len());
        self.passed.clear();
        self.passed.extend(0..read as u16);
        // SAFETY: the node is running, and the expressions were compiled for these slots. An error jumps out of the
        // closure, whose frames hold nothing to drop. One `sigsetjmp` serves the whole batch.
        unsafe {
            let context = (*self.node).ps.ps_ExprContext;
            (*context).ecxt_scantuple = if self.needs_tuple { self.tuple_slot } else { self.row_slot };
            let run = |expr: *mut ExprState| {
                let mut null = false;
                let datum: Datum = (*expr).evalfunc.unwrap_unchecked()(expr, context, &mut null);
                (!null).then_some(datum)
            };
            let (scan, slot) = (self.scan.as_ref().expect("a page was read"), &*self.row_slot);
            let mut tuple = pg_sys::HeapTupleData::default();
            let mut load = |row: usize| {
                if self.needs_tuple {
                    let buffer;
                    (tuple, buffer) = scan.tuple(self.taken + row);
                    unguarded::ExecStoreBufferHeapTuple(&mut tuple, self.tuple_slot, buffer);
                    return;
                }
                for (&number, column) in self.attributes.iter().zip(attributes.iter()) {
                    *slot.tts_values.add(number as usize - 1) = column.datums[row];
                    *slot.tts_isnull.add(number as usize - 1) = column.nulls.get(row) == Some(&true);
                }
            };
            computed.iter_mut().for_each(Column::clear);
            protect(|| {
                if !self.condition.is_null() {
                    let mut kept = 0;
                    for row in 0..read {
                        load(row);
                        self.passed[kept] = row as u16;
                        kept += usize::from(run(self.condition).is_some_and(|passes| passes.value() != 0));
                        unguarded::reset((*context).ecxt_per_tuple_memory);
                        unguarded::check_interrupts();
                    }
                    self.passed.truncate(kept);
                }
                for &row in self.passed.iter().filter(|_| !self.computed.is_empty()) {
                    load(row.into());
                    for (&(expr, len, by_value), column) in self.computed.iter().zip(computed.iter_mut()) {
                        // An expression may free or overwrite its result when it is next evaluated.
                        column.push(run(expr).map(|datum| unguarded::datumCopy(datum, by_value, len.into())));
                    }
                    unguarded::check_interrupts();
                }
            });
        }
        if self.passed.len() < read {
            attributes.iter_mut().for_each(|column| column.keep(&self.passed));
        }
        self.passed.len()
    }

    /// Ends the scan. The next batch starts another.
    pub fn rewind(&mut self) {
        self.tuples.clear();
        self.taken = 0;
        if let Some(scan) = self.scan.take() {
            scan.end();
        }
    }
}

/// Calls whose errors jump, for use inside one `protect`. pgrx's wrappers would panic there instead,
/// and a panic must not cross it.
mod unguarded {
    use pgrx::pg_sys::{self, Buffer, Datum, HeapTuple, MemoryContext, TupleTableSlot};

    unsafe extern "C-unwind" {
        pub fn ExecStoreBufferHeapTuple(
            tuple: HeapTuple,
            slot: *mut TupleTableSlot,
            buffer: Buffer,
        ) -> *mut TupleTableSlot;
        pub fn datumCopy(datum: Datum, by_value: bool, len: i32) -> Datum;
        fn MemoryContextReset(memory: MemoryContext);
        fn ProcessInterrupts();
    }

    /// Frees all that a context holds, without a call where that is nothing.
    #[inline(always)]
    pub unsafe fn reset(memory: MemoryContext) {
        // SAFETY: the caller no longer needs the context's content.
        unsafe {
            if !(*memory).isReset || !(*memory).firstchild.is_null() {
                MemoryContextReset(memory);
            }
        }
    }

    #[inline(always)]
    pub unsafe fn check_interrupts() {
        // SAFETY: a signal handler sets the flag.
        unsafe {
            if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
                ProcessInterrupts();
            }
        }
    }
}
