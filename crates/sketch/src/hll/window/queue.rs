//! The registers of a sliding frame: a queue made of two stacks.
//!
//! New rows go to the *back*: a log of their ranks, and its union. When one of them has left the frame, the log
//! is replayed from newest to oldest into the *front* union, noting what each row overwrote. A row then leaves
//! by undoing that. The j-th newest of equal rows raises at most one register in j, so n rows need m·ln n notes.

use super::Row;
use crate::hll::{Log2m, Registers, RegistersRef};
use crate::host;
use crate::memory::{self, Global, Memory, Vec};
use crate::simd::kernel;

/// The back log is pruned when it has doubled, but not below this size.
const UNPRUNED_BYTES: usize = 4 << 20;

pub struct RegisterQueue<A: Memory> {
    log2m: Log2m,
    front: Registers<A>,
    /// What the front's rows overwrote, with the oldest row on top.
    undo: Log<A>,
    back: Registers<A>,
    /// What the back's rows hold, with the newest row on top.
    pending: Log<A>,
    /// The oldest row in `back`.
    back_since: Row,
    prune_at: usize,
}

/// A stack of values for one register or for all of them.
struct Log<A: Memory> {
    steps: Vec<Step, A>,
    /// One array for each step whose index is [`Step::ALL`].
    arrays: Vec<Vec<u8, A>, A>,
}

#[derive(Clone, Copy)]
struct Step {
    row: Row,
    index: u32,
    rank: u8,
}

impl Step {
    const ALL: u32 = u32::MAX;
}

/// What a replay notes about each register that a row raises.
#[derive(Clone, Copy, PartialEq)]
enum Note {
    Before,
    After,
}

impl<A: Memory> Log<A> {
    fn new(memory: A) -> Self {
        Self { steps: Vec::new_in(memory), arrays: Vec::new_in(memory) }
    }

    #[inline]
    fn push(&mut self, row: Row, index: u32, rank: u8) {
        memory::push(&mut self.steps, Step { row, index, rank });
    }

    fn push_array(&mut self, row: Row, array: Vec<u8, A>) {
        self.push(row, Step::ALL, 0);
        memory::push(&mut self.arrays, array);
    }

    fn pop_array(&mut self) -> Vec<u8, A> {
        self.arrays.pop().expect("one array for each step that says so")
    }

    #[inline]
    fn bytes(&self, log2m: Log2m) -> usize {
        self.steps.len() * size_of::<Step>() + self.arrays.len() * log2m.registers()
    }
}

impl<A: Memory> RegisterQueue<A> {
    pub fn new(log2m: Log2m, memory: A) -> Self {
        Self {
            log2m,
            front: Registers::with_capacity(log2m, 0, memory),
            undo: Log::new(memory),
            back: Registers::with_capacity(log2m, 0, memory),
            pending: Log::new(memory),
            back_since: Row::MAX,
            prune_at: UNPRUNED_BYTES,
        }
    }

    fn memory(&self) -> A {
        *self.undo.steps.allocator()
    }

    /// Adds one register of the newest row. The rows up to `left` have left.
    #[inline]
    pub fn push(&mut self, row: Row, index: u32, rank: u8, left: Row) {
        self.back.raise(index, rank);
        self.pending.push(row, index, rank);
        self.pushed(row, left);
    }

    /// Adds all registers of the newest row.
    pub fn push_all(&mut self, row: Row, registers: RegistersRef<'_>, left: Row) {
        if !registers.is_dense() {
            return registers.for_each(|index, rank| self.push(row, index, rank, left));
        }
        let mut array = memory::zeroed(self.log2m.registers(), self.memory());
        registers.raise(&mut array);
        kernel().raise(self.back.make_dense(), &array);
        self.pending.push_array(row, array);
        self.pushed(row, left);
    }

    #[inline]
    fn pushed(&mut self, row: Row, left: Row) {
        self.back_since = self.back_since.min(row);
        if self.pending.bytes(self.log2m) > self.prune_at {
            self.prune(left);
        }
    }

    /// Drops from the back log every rank that a later row reaches.
    #[cold]
    fn prune(&mut self, left: Row) {
        (self.back, self.pending) = self.replay(left, Note::After);
        self.pending.steps.reverse();
        self.pending.arrays.reverse();
        self.back_since = self.pending.steps.first().map_or(Row::MAX, |step| step.row);
        self.prune_at = UNPRUNED_BYTES.max(2 * self.pending.bytes(self.log2m));
    }

    /// The union of the rows after `left`.
    pub fn union(&mut self, left: Row) -> Registers {
        if self.back_since <= left {
            (self.front, self.undo) = self.replay(left, Note::Before);
            self.back = Registers::with_capacity(self.log2m, 0, self.memory());
            self.back_since = Row::MAX;
        }
        while let Some(step) = self.undo.steps.last().copied().filter(|step| step.row <= left) {
            self.undo.steps.pop();
            host::poll(self.undo.steps.len());
            match step.index {
                Step::ALL => *self.front.make_dense() = self.undo.pop_array(),
                index => self.front.set(index, step.rank),
            }
        }
        let (front, back) = (self.front.as_ref(), self.back.as_ref());
        let mut union = Registers::with_capacity(self.log2m, front.filled_at_most().max(back.filled_at_most()), Global);
        union.raise_all(front);
        union.raise_all(back);
        union
    }

    /// Empties the back log into a new union, newest row first, and notes each register that a row raises.
    fn replay(&mut self, left: Row, note: Note) -> (Registers<A>, Log<A>) {
        let mut union = Registers::with_capacity(self.log2m, 0, self.memory());
        let mut notes = Log::new(self.memory());
        let mut raises_few = false;
        let noted = |before: u8, after: u8| if note == Note::Before { before } else { after };
        while let Some(Step { row, index, rank }) = self.pending.steps.pop().filter(|step| step.row > left) {
            host::poll(self.pending.steps.len());
            if index != Step::ALL {
                let before = union.get(index);
                if rank > before {
                    notes.push(row, index, noted(before, rank));
                    union.set(index, rank);
                }
                continue;
            }
            let (mut array, dense) = (self.pending.pop_array(), union.make_dense());
            // A step takes the room of 16 registers, and the time of many more. Older rows raise fewer and fewer,
            // so once one has raised few, the next is not counted first.
            let many = dense.len() / 64;
            if !raises_few && kernel().count_above(&array, Some(dense)) > many {
                if note == Note::Before {
                    std::mem::swap(&mut array, dense);
                }
                kernel().raise(dense, &array);
                notes.push_array(row, array);
                continue;
            }
            let first = notes.steps.len();
            kernel().for_each_above(&array, Some(dense), |i| notes.push(row, i as u32, noted(dense[i], array[i])));
            notes.steps[first..].iter().for_each(|step| dense[step.index as usize] = array[step.index as usize]);
            raises_few = notes.steps.len() - first <= 2 * many;
        }
        self.pending.steps.clear();
        self.pending.arrays.clear();
        (union, notes)
    }
}
