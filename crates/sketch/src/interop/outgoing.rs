//! What a format's writer is given: a sketch that gives registers by the other system's indexes.

use super::Format;
use crate::hll::{RegistersRef, Shape};
use crate::memory::{self, Buffer, Global, Vec};

/// A sketch that the format can hold.
#[derive(Clone, Copy)]
pub(super) struct Outgoing<'a> {
    pub format: Format,
    pub shape: Shape,
    /// `None` if no register is set.
    pub registers: Option<RegistersRef<'a>>,
}

impl Outgoing<'_> {
    /// Visits the index and rank of each register that is set, in no particular order.
    pub fn for_each(self, mut visit: impl FnMut(usize, u8)) {
        let (family, log2m) = (self.format.family(), self.shape.log2m);
        if let Some(registers) = self.registers {
            registers.for_each(|index, rank| visit(family.position(index, log2m) as usize, rank));
        }
    }

    /// `header`, then one byte for each register.
    pub fn after<B: Buffer>(self, header: &[u8]) -> B {
        let mut bytes = B::zeroed(header.len() + self.shape.log2m.registers());
        bytes[..header.len()].copy_from_slice(header);
        self.fill(&mut bytes[header.len()..]);
        bytes
    }

    /// One byte for each register.
    pub fn ranks(self) -> Vec<u8> {
        let mut ranks = memory::zeroed(self.shape.log2m.registers(), Global);
        self.fill(&mut ranks);
        ranks
    }

    fn fill(self, zeros: &mut [u8]) {
        match self.registers {
            Some(registers) if registers.is_dense() => self.format.rearrange(&registers.to_dense(), zeros),
            _ => self.for_each(|index, rank| zeros[index] = rank),
        }
    }
}

/// The parts, one after another.
pub(super) fn concat<B: Buffer>(parts: &[&[u8]]) -> B {
    let mut bytes = B::zeroed(parts.iter().map(|part| part.len()).sum());
    let mut start = 0;
    for part in parts {
        bytes[start..][..part.len()].copy_from_slice(part);
        start += part.len();
    }
    bytes
}
