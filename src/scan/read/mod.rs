//! Batches of rows from a heap table: scanned, filtered, and with the wanted expressions as columns.

#[allow(unsafe_code)]
mod deform;
#[allow(unsafe_code)]
mod heap;
#[allow(unsafe_code)]
mod interpreter;
mod place;
mod strain;

use std::ops::Range;

use self::deform::Tuples;
pub use self::heap::MOST_PAGES;
pub use self::interpreter::Earlier;
use self::interpreter::{Interpreter, Step, Stretch, is_true};
use self::place::Place;
use self::strain::Strain;
pub use self::strain::{BatchStrain, Summand};
use super::shortcut;
use crate::grouped::Grain;
use crate::pg::datum::Values;
use crate::pg::ffi::guard::check_interrupts;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::tree::{Expr, Syntax};

/// Shortcuts of this size in all may run on rows that the interpreter is yet to drop. That costs a row less than the
/// node saves on reading it.
const SIZE_AHEAD: usize = 4;

/// Some rows, at least one. They borrow from what gave them, which keeps their page pinned or owns a copy.
pub struct Batch<'a> {
    pub rows: usize,
    pub columns: Vec<Values<'a>>,
}

/// What a row must pass.
pub struct Conditions<'q> {
    /// Those that a bitmap's indexes have searched by. They are tested first, and only on a page where the bitmap is
    /// not sure of its rows.
    pub recheck: Vec<Expr<'q>>,
    pub filter: Vec<Expr<'q>>,
    /// Whether one may call a volatile function, also in a subquery.
    pub are_volatile: bool,
}

/// A column that each batch is to have.
#[derive(Clone)]
pub struct Wanted<'q> {
    pub expr: Expr<'q>,
    /// An earlier column. Where that is not true, this one is not evaluated, and its value means nothing.
    pub guard: Option<usize>,
    pub role: Role<'q>,
    pub after: Earlier,
}

#[derive(Clone)]
pub enum Role<'q> {
    Plain,
    /// Only its being true matters.
    Condition,
    /// It is added up by an aggregate that may overflow.
    Summed(Summand),
    /// It is a column, and any value in the same cell will do.
    Coarse(Grain<'q>),
}

pub struct Reader<'q> {
    node: ScanState<'q>,
    tuples: Tuples<'q>,
    interpreter: Interpreter<'q>,
    conditions: Vec<Step<'q>>,
    /// So many of the first conditions are a bitmap's.
    rechecks: usize,
    computed: Vec<Step<'q>>,
    places: Vec<Place>,
    strain: Strain,
    /// How many of the current tuples have been in a batch, or have failed a condition.
    taken: usize,
    passed: Vec<u16>,
    /// For each tuple, whether the step at hand is evaluated for it.
    wanted: Vec<bool>,
    /// Where the current batch lies among the tuples.
    current: Range<usize>,
    /// The first step that its last row still lacks.
    deferred: Option<usize>,
}

/// The most rows in a batch: usually, and where the interpreter is needed.
#[derive(Clone, Copy)]
pub struct BatchRows {
    pub usual: usize,
    pub interpreted: usize,
}

impl<'q> Reader<'q> {
    pub fn new(node: ScanState<'q>, conditions: &Conditions<'q>, wanted: &[Wanted<'q>], is_one_of_many: bool) -> Self {
        let (mut tuples, mut interpreter) = (Tuples::new(node), Interpreter::new(node));
        // A volatile condition could change the time zone, or a setting that an operand reads.
        let takes_shortcuts = !conditions.are_volatile;
        let mut compile = |expr, guard, role: &Role<'q>, tuples: &mut Tuples<'q>| {
            let want = &mut |column| tuples.want(column);
            let shortcut = match role {
                _ if !takes_shortcuts => None,
                Role::Coarse(grain) => shortcut::one_of_each_cell(expr, grain, want),
                _ => shortcut::find(expr, matches!(role, Role::Condition), want),
            };
            interpreter.compile(expr, guard, shortcut, tuples)
        };
        let rechecks = conditions.recheck.len();
        let conditions = conditions.recheck.iter().chain(&conditions.filter);
        let conditions = conditions.map(|&expr| compile(expr, None, &Role::Condition, &mut tuples)).collect();
        let (mut computed, mut places) = (Vec::new(), Vec::<Place>::new());
        for &Wanted { expr, guard, ref role, after } in wanted {
            let is_stored = matches!(expr.syntax(), Syntax::Column(_)) && !matches!(role, Role::Coarse(_));
            places.push(if is_stored {
                Place::Stored(tuples.want(expr))
            } else {
                let guard = guard.map(|guard| places[guard]);
                let mut make = || compile(expr, guard, role, &mut tuples);
                // The ordinary plan has JIT compile this once, and here it would be once for each partition.
                let mut step = if is_one_of_many { node.without_jit(make) } else { make() };
                step.after = after;
                computed.push(step);
                Place::Computed(computed.len() - 1)
            });
        }
        let summed = |(wanted, &place): (&Wanted<'q>, _)| {
            if let Role::Summed(summand) = wanted.role { Some((place, summand)) } else { None }
        };
        let strain = Strain { watched: wanted.iter().zip(&places).filter_map(summed).collect(), total: 0.0 };
        Self {
            node,
            tuples,
            interpreter,
            conditions,
            rechecks,
            computed,
            places,
            strain,
            taken: 0,
            passed: Vec::new(),
            wanted: Vec::new(),
            current: 0..0,
            deferred: None,
        }
    }

    /// Moves on to the next rows. At the end of the table, it rewinds and gives `false`.
    pub fn advance(&mut self, most: BatchRows) -> bool {
        self.deferred = None;
        loop {
            check_interrupts();
            if self.taken == self.tuples.len() {
                self.taken = 0;
                if !self.tuples.advance() {
                    self.rewind();
                    return false;
                }
                self.take_shortcuts();
                continue;
            }
            let (start, is_done) = (self.taken, self.conditions.iter().chain(&self.computed).all(|step| step.is_done));
            let rows = if is_done { self.take_computed(most.usual) } else { self.interpret(most.interpreted) };
            self.node.count_rows(self.taken - start, rows);
            if rows > 0 {
                self.current = start..start + rows;
                return true;
            }
        }
    }

    /// Whether the last row lacks some columns, which are not to be evaluated before earlier aggregates have taken it.
    pub fn is_partial(&self) -> bool {
        self.deferred.is_some()
    }

    /// Sees that the first so many columns are whole.
    pub fn complete(&mut self, columns: usize) {
        let Self { tuples, interpreter, computed, strain, places, current, .. } = self;
        let end = places.iter().take(columns).filter(|place| matches!(place, Place::Computed(_))).count();
        let Some(first) = self.deferred.filter(|&first| first < end) else { return };
        let (row, nth) = (current.end - 1, current.len() - 1);
        interpreter.resume(tuples, row, nth, computed, first..end);
        self.deferred = (end < computed.len()).then_some(end);
        let summed = computed.get(end).map_or(strain.watched.len(), |step| step.after.sums);
        strain.add(computed[first].after.sums..summed, |place| place.value(tuples, computed, row, nth));
    }

    pub fn batch(&self) -> Batch<'_> {
        let (start, rows) = (self.current.start, self.current.len());
        let columns = self.places.iter().map(|place| match *place {
            Place::Stored(column) => self.tuples.columns()[column].values().slice(start..start + rows),
            Place::Computed(step) => {
                let step = &self.computed[step];
                if step.is_done { step.results().slice(start..start + rows) } else { step.results() }
            }
        });
        Batch { rows, columns: columns.collect() }
    }

    /// Does for all the new tuples what the shortcuts can. What is left, they may still do for one row at a time.
    fn take_shortcuts(&mut self) {
        let is_filtered = self.filter_by_shortcuts();
        if self.tuples.len() == 0 {
            return;
        }
        let Self { tuples, interpreter, computed, wanted, .. } = self;
        let mut size_ahead = 0;
        for index in 0..computed.len() {
            wanted.clear();
            let guard = computed[index].guard.map(|guard| guard.in_all_tuples(tuples, computed));
            match guard {
                Some(Some(flags)) => wanted.extend(flags.iter().take(tuples.len()).map(is_true)),
                _ => wanted.resize(tuples.len(), true),
            }
            let knows_its_rows = is_filtered && !matches!(guard, Some(None));
            let step = &mut computed[index];
            interpreter.prepare(step, tuples.len());
            if !knows_its_rows {
                size_ahead += step.size;
            }
            step.is_done = (knows_its_rows || size_ahead <= SIZE_AHEAD) && step.take_shortcut(tuples, wanted);
        }
    }

    /// Drops the tuples that fail the first conditions, and gives whether those were all. A condition is tested only
    /// after all those before it, since they may fail on a row that it would drop.
    fn filter_by_shortcuts(&mut self) -> bool {
        let Self { tuples, interpreter, conditions, passed, wanted, .. } = self;
        let met = if tuples.need_recheck() { 0 } else { self.rechecks };
        conditions[..met].iter_mut().for_each(|condition| condition.is_done = true);
        let mut may_go_on = true;
        for condition in &mut conditions[met..] {
            wanted.clear();
            wanted.resize(tuples.len(), true);
            interpreter.prepare(condition, tuples.len());
            condition.is_done = may_go_on && condition.take_shortcut(tuples, wanted);
            may_go_on = condition.is_done;
            if condition.is_done {
                true_rows(condition.results(), passed);
                self.node.count_rows(tuples.len() - passed.len(), 0);
                tuples.keep(passed);
                if passed.is_empty() {
                    break;
                }
            }
        }
        may_go_on
    }

    /// Takes up to so many of the next rows, for which all is computed. One on which a sum may overflow is taken
    /// alone. Gives how many it took.
    fn take_computed(&mut self, most: usize) -> usize {
        let Self { tuples, computed, strain, .. } = self;
        let start = self.taken;
        self.taken = tuples.len().min(start + most);
        let rows = if strain.watched.is_empty() { 0..0 } else { start..self.taken };
        let is_strained =
            |&row: &usize| strain.add(0..strain.watched.len(), |place| place.value(tuples, computed, row, row));
        let last = rows.into_iter().find(is_strained);
        self.taken = last.map_or(self.taken, |last| last.max(start + 1));
        self.taken - start
    }

    /// Has the interpreter do the rest for the next rows, until so many have passed. Gives how many did.
    fn interpret(&mut self, most: usize) -> usize {
        let Self { tuples, conditions, computed, strain, passed, .. } = self;
        let start = self.taken;
        let stop = self.interpreter.run(tuples, Stretch { start, most }, conditions, computed, strain, passed);
        (self.taken, self.deferred) = (stop.next_row, stop.deferred);
        if passed.len() < self.taken - start {
            tuples.move_up(start, passed);
            computed.iter_mut().filter(|step| step.is_done).for_each(|step| step.move_up(start, passed));
        }
        passed.len()
    }

    /// Ends the scan, and frees what it held. The next batch starts another.
    pub fn rewind(&mut self) {
        (self.taken, self.strain.total) = (0, 0.0);
        (self.passed, self.wanted) = Default::default();
        self.interpreter.release();
        self.conditions.iter_mut().chain(&mut self.computed).for_each(Step::forget);
        self.tuples.rewind();
    }
}

/// Replaces `rows` with those in which a boolean is true.
pub fn true_rows(flags: Values<'_>, rows: &mut Vec<u16>) {
    rows.resize(flags.len(), 0);
    let mut kept = 0;
    for (row, word) in flags.words().enumerate() {
        rows[kept] = row as u16;
        kept += usize::from(word != 0);
    }
    rows.truncate(kept);
    if !flags.nulls().is_empty() {
        rows.retain(|&row| !flags.nulls()[usize::from(row)]);
    }
}
