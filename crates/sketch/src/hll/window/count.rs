//! The count of a sliding frame of values, at a cost per row that grows with neither the frame nor the sketch.
//!
//! A [`Window`](super::Window) makes the frame's sketch for each row. A count needs only how many hashes there
//! are, or else the histogram of the registers, and a row that enters or leaves changes those by one.

use super::Row;
use super::journal::Journal;
use crate::hll::{Error, Header, Histogram, Result};
use crate::host;
use crate::memory::{Global, Memory};
use crate::simd::Counts;

pub struct WindowCount<A: Memory = Global> {
    /// The last row that entered.
    entered: Row,
    /// The last row that left.
    left: Row,
    /// The last row of another header than the newest has. No frame that holds it can be counted.
    other_through: Row,
    header: Header,
    /// The last row of each of the newest hashes: at most as many as a sketch keeps.
    hashes: Journal<u64, (), A>,
    /// A frame that holds this row has more.
    inexact_through: Row,
    /// `None` for as long as every frame has been exact.
    registers: Option<Tally<A>>,
}

/// The registers of the frame, and how many hold each rank.
struct Tally<A: Memory> {
    /// For each register, the ranks that no later row reaches. They descend, so the oldest is its value.
    ranks: Journal<u32, Rank, A>,
    counts: Counts,
}

#[derive(Clone, Copy)]
struct Rank {
    own: u8,
    /// What the register falls to when this one leaves.
    next: u8,
}

impl<A: Memory> WindowCount<A> {
    /// An empty frame, whose first row is likely to have this header.
    pub fn new(header: Header, memory: A) -> Self {
        let hashes = Journal::new(memory);
        Self { entered: 0, left: 0, other_through: 0, header, hashes, inexact_through: 0, registers: None }
    }

    /// A row enters that holds one hash, or none.
    #[inline]
    pub fn push(&mut self, header: Header, hash: Option<u64>) {
        if header != self.header {
            let Self { entered, left, .. } = *self;
            *self = Self { entered, left, other_through: entered, ..Self::new(header, self.hashes.memory()) };
        }
        self.entered += 1;
        let Some(hash) = hash else { return };
        self.hashes.leave_through(self.left, drop);
        self.hashes.push(hash, self.entered, (), |()| true);
        if let Some(registers) = &mut self.registers {
            registers.leave_through(self.left);
            registers.push(self.entered, header.place(hash));
        }
        if self.hashes.len() as u64 > header.shape.explicit_limit() {
            if self.registers.is_none() {
                self.start_registers();
            }
            self.inexact_through = self.hashes.oldest_first().next().map_or(0, |entry| entry.row);
            self.hashes.leave_through(self.inexact_through, drop);
        }
    }

    #[cold]
    fn start_registers(&mut self) {
        let registers = self.registers.insert(Tally { ranks: Journal::new(self.hashes.memory()), counts: [0; 256] });
        registers.counts[0] = self.header.shape.log2m.registers() as u32;
        for (step, entry) in self.hashes.oldest_first().enumerate() {
            host::poll(step);
            registers.push(entry.row, self.header.place(entry.key));
        }
    }

    /// The oldest row leaves.
    pub fn pop(&mut self) {
        self.left += 1;
    }

    /// What the sketch of the frame's hashes would estimate.
    pub fn estimate(&mut self) -> Result<f64> {
        if self.other_through > self.left {
            return Err(Error::VaryingParameters);
        }
        match &mut self.registers {
            Some(registers) if self.inexact_through > self.left => {
                registers.leave_through(self.left);
                Ok(Histogram::new(self.header.shape, &registers.counts)?.estimate())
            }
            _ => {
                self.hashes.leave_through(self.left, drop);
                Ok(self.hashes.len() as f64)
            }
        }
    }
}

impl<A: Memory> Tally<A> {
    #[inline]
    fn push(&mut self, row: Row, (index, rank): (u32, u8)) {
        let mut highest = 0;
        let higher = self.ranks.push(index, row, Rank { own: rank, next: 0 }, |earlier| {
            highest = earlier.own;
            earlier.own <= rank
        });
        match higher {
            Some(higher) => higher.next = rank,
            None => shift(&mut self.counts, highest, rank),
        }
    }

    #[inline]
    fn leave_through(&mut self, left: Row) {
        self.ranks.leave_through(left, |Rank { own, next }| shift(&mut self.counts, own, next));
    }
}

#[inline]
fn shift(counts: &mut Counts, from: u8, to: u8) {
    counts[usize::from(from)] -= 1;
    counts[usize::from(to)] += 1;
}
