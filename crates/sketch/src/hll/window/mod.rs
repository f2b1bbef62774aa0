//! The union over a sliding frame, at a cost per row that follows the size of the result and not that of the frame.
//!
//! Rows are numbered from 1 as they enter, and leave in the same order. Nothing is kept for a row as such: only
//! the hashes and ranks that no later row outdoes, each with its row's number. So memory follows the sketch's
//! size and the logarithm of the frame's, and the aggregate never has to start a frame again.

mod count;
mod journal;
mod queue;
mod recent;

pub use self::count::WindowCount;
use self::queue::RegisterQueue;
use self::recent::RecentHashes;
use super::{Accumulator, Contents, HashesRef, Header, HllRef, Result, Rule};
use crate::host;
use crate::memory::{self, Global, Memory, Vec};

/// A row's number. 0 is before the first.
type Row = u64;

pub struct Window<A: Memory = Global> {
    /// The last row that entered.
    entered: Row,
    /// The last row that left.
    left: Row,
    /// One for each header in the frame. They are combined only when the result is read, so a mismatch, or a
    /// lower precision, lasts just as long as its rows.
    lanes: Vec<Lane<A>, A>,
}

/// The rows that have one header.
struct Lane<A: Memory> {
    header: Header,
    last: Row,
    last_undefined: Row,
    last_with_values: Row,
    hashes: RecentHashes<A>,
    /// `None` for as long as every frame has been exact, which spares short frames of values half their work.
    registers: Option<RegisterQueue<A>>,
}

impl<A: Memory> Window<A> {
    pub fn new(memory: A) -> Self {
        Self { entered: 0, left: 0, lanes: Vec::new_in(memory) }
    }

    /// A row enters that holds nothing.
    pub fn push_null(&mut self) {
        self.entered += 1;
    }

    /// A row enters that holds one hash, or an EMPTY sketch.
    #[inline]
    pub fn push_hash(&mut self, header: Header, hash: Option<u64>) {
        let left = self.left;
        let lane = self.enter(header);
        if let Some(hash) = hash {
            lane.last_with_values = lane.last;
            lane.add(hash, left);
        }
    }

    /// A row enters that holds a sketch.
    pub fn push(&mut self, sketch: HllRef<'_>) {
        let left = self.left;
        let lane = self.enter(sketch.header);
        match sketch.contents {
            Contents::Empty => return,
            Contents::Undefined => lane.last_undefined = lane.last,
            Contents::Hashes(hashes) => hashes.for_each(|hash| lane.add(hash, left)),
            Contents::Registers(registers) => {
                let row = lane.last;
                lane.registers(left).push_all(row, registers, left);
                lane.hashes.inexact_through(row);
            }
        }
        lane.last_with_values = lane.last;
    }

    /// The oldest row leaves.
    pub fn pop(&mut self) {
        self.left += 1;
    }

    /// Calls `reader` on the combination of the frame's rows, or gives `None` if all of them hold nothing.
    pub fn read<T>(&mut self, rule: Rule, reader: impl FnOnce(HllRef<'_>) -> Result<T>) -> Result<Option<T>> {
        let left = self.left;
        self.lanes.retain(|lane| lane.last > left);
        match self.lanes.as_mut_slice() {
            [] => Ok(None),
            [only] => only.read(left, reader).map(Some),
            lanes => {
                let mut all = Accumulator::new(lanes[0].header, Global);
                for lane in lanes {
                    lane.read(left, |sketch| all.absorb(sketch, rule))?;
                }
                reader(all.sketch()).map(Some)
            }
        }
    }

    #[inline]
    fn enter(&mut self, header: Header) -> &mut Lane<A> {
        self.entered += 1;
        let position = self.lanes.iter().position(|lane| lane.header == header).unwrap_or_else(|| {
            let lane = Lane::new(header, *self.lanes.allocator());
            memory::push(&mut self.lanes, lane);
            self.lanes.len() - 1
        });
        self.lanes[position].last = self.entered;
        &mut self.lanes[position]
    }
}

impl<A: Memory> Lane<A> {
    fn new(header: Header, memory: A) -> Self {
        Self {
            header,
            last: 0,
            last_undefined: 0,
            last_with_values: 0,
            hashes: RecentHashes::new(header.shape.explicit_limit(), memory),
            registers: None,
        }
    }

    #[inline]
    fn add(&mut self, hash: u64, left: Row) {
        if self.registers.is_some() || self.hashes.is_filling_up(left) {
            let (row, (index, rank)) = (self.last, self.header.place(hash));
            self.registers(left).push(row, index, rank, left);
        }
        self.hashes.push(self.last, hash, left);
    }

    /// The queue of registers, which first catches up with the hashes if it is new.
    #[inline]
    fn registers(&mut self, left: Row) -> &mut RegisterQueue<A> {
        self.registers.get_or_insert_with(|| {
            let mut queue = RegisterQueue::new(self.header.shape.log2m, self.hashes.memory());
            for (step, &(hash, row)) in self.hashes.oldest_first().iter().enumerate() {
                host::poll(step);
                let (index, rank) = self.header.place(hash as u64);
                queue.push(row, index, rank, left);
            }
            queue
        })
    }

    fn read<T>(&mut self, left: Row, reader: impl FnOnce(HllRef<'_>) -> T) -> T {
        let header = self.header;
        let (hashes, registers);
        let contents = if self.last_undefined > left {
            Contents::Undefined
        } else if self.last_with_values <= left {
            Contents::Empty
        } else if let Some(exact) = self.hashes.exact(left) {
            hashes = exact;
            Contents::Hashes(HashesRef::list(&hashes).under(header))
        } else {
            registers = self.registers(left).union(left);
            Contents::Registers(registers.as_ref())
        };
        reader(HllRef { header, contents })
    }
}
