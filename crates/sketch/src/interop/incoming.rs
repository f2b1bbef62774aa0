//! What a format's reader fills: a sketch that takes registers by the other system's indexes.

use super::{Defect, Format, ranks};
use crate::hll::{Header, Log2m, Registers, Regwidth, Sketch};
use crate::host;
use crate::memory::Global;

/// A sketch whose header has been read.
#[derive(Clone, Copy)]
pub(super) struct Incoming {
    format: Format,
    header: Header,
}

impl Incoming {
    /// `valid` words the range of `log2m`, which ends where the format's does. Its start is our own, since
    /// some libraries write lower precisions than their systems take.
    pub fn new(format: Format, log2m: impl Into<u64>, valid: &'static str) -> Result<Self, Defect> {
        let log2m = log2m.into();
        let within = (log2m <= u64::from(*format.precisions().end())).then(|| Log2m::new(log2m as i32).ok());
        let mut shape = format.family().default_shape();
        shape.log2m = within.flatten().ok_or(Defect::field("log2m", valid, log2m))?;
        Ok(Self { format, header: Header::new(format.family(), shape) })
    }

    pub fn with_regwidth(mut self, regwidth: Regwidth) -> Self {
        self.header.shape.regwidth = regwidth;
        self
    }

    pub fn log2m(self) -> Log2m {
        self.header.shape.log2m
    }

    pub fn registers(self) -> usize {
        self.log2m().registers()
    }

    /// The sketch of one rank for each register.
    pub fn dense(self, ranks: &[u8]) -> Result<Sketch, Defect> {
        let highest = ranks::highest(ranks);
        self.format.check_rank(highest, self.log2m())?;
        if highest == 0 {
            return Ok(Sketch::new(self.header, Global));
        }
        let mut registers = Registers::with_capacity(self.log2m(), ranks.len(), Global);
        self.format.rearrange(ranks, registers.make_dense());
        Ok(Sketch::from_registers(self.header, registers, Global))
    }

    /// Starts a sketch of about `expected` entries: a number that the length of the input bears out.
    pub fn sparse(self, expected: usize) -> Entries {
        Entries { sketch: self, registers: Registers::with_capacity(self.log2m(), expected, Global), count: 0 }
    }
}

/// The registers of a sparse sketch, so far.
pub(super) struct Entries {
    sketch: Incoming,
    registers: Registers,
    count: usize,
}

impl Entries {
    /// Raises a register, which exists.
    #[inline]
    pub fn add(&mut self, index: u32, rank: u8) -> Result<(), Defect> {
        let Incoming { format, header } = self.sketch;
        if rank == 0 {
            return Err(Defect::Other("an entry has a rank of 0"));
        }
        format.check_rank(rank, header.shape.log2m)?;
        self.registers.raise(header.family.position(index, header.shape.log2m), rank);
        host::poll(self.count);
        self.count += 1;
        Ok(())
    }

    /// How many entries were added.
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn finish(self) -> Sketch {
        let header = self.sketch.header;
        if self.count == 0 {
            Sketch::new(header, Global)
        } else {
            Sketch::from_registers(header, self.registers, Global)
        }
    }
}
