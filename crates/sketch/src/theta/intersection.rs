//! The members that many sketches share, with the sum of their tallies: the state of that aggregate.
//!
//! It keeps the lowest θ even beside the empty set. Otherwise the intersection of intersections, as in a rollup, would
//! depend on which sketches met first.

use super::{ALL, Error, Header, Member, Result, ThetaRef, format};
use crate::host;
use crate::memory::{self, Buffer, Global, Memory, Vec};

/// The first byte of its partial state, with [`Inputs`] in its low bits.
const STATE: u8 = 0x10;

/// What has come in. The members cannot tell: they may have run out.
#[derive(Clone, Copy, Default, PartialEq)]
struct Inputs {
    /// The empty set, which goes with any hash and kind of key.
    empty: bool,
    /// Any other, which decides the hash and the kind of key.
    other: bool,
}

pub struct Intersection<A: Memory = Global> {
    header: Header,
    inputs: Inputs,
    /// In ascending order.
    members: Vec<Member, A>,
}

impl<A: Memory> Intersection<A> {
    /// One that has had no input, and whose first will have this header.
    pub fn new(header: Header, memory: A) -> Self {
        Self { header, inputs: Inputs::default(), members: Vec::new_in(memory) }
    }

    pub fn header(&self) -> Header {
        self.header
    }

    pub fn absorb(&mut self, stored: ThetaRef<'_>) -> Result<()> {
        let inputs = Inputs { empty: stored.is_empty(), other: !stored.is_empty() };
        let is_first = self.inputs == Inputs::default();
        let end = if is_first { ALL } else { self.members.last().map_or(0, |last| last.0 + 1) };
        self.narrow(stored.header(), inputs, stored.below(end.min(stored.header().theta)))
    }

    pub fn combine(&mut self, other: &Intersection<impl Memory>) -> Result<()> {
        let members = other.members.iter().enumerate().inspect(|&(step, _)| host::poll(step));
        self.narrow(other.header, other.inputs, members.map(|(_, &member)| member))
    }

    fn narrow(&mut self, header: Header, inputs: Inputs, others: impl Iterator<Item = Member>) -> Result<()> {
        self.header = self.header.meet(header, [!self.inputs.other, !inputs.other])?;
        if self.inputs == Inputs::default() {
            others.for_each(|member| memory::push(&mut self.members, member));
        } else {
            // What both hold is below the θ of both, and is no more than the k of either.
            let mut others = others.peekable();
            self.members.retain_mut(|(hash, tally)| {
                while others.next_if(|other| other.0 < *hash).is_some() {}
                others.next_if(|other| other.0 == *hash).map(|other| *tally = tally.saturating_add(other.1)).is_some()
            });
        }
        self.inputs = Inputs { empty: self.inputs.empty || inputs.empty, other: self.inputs.other || inputs.other };
        Ok(())
    }

    pub fn encode<B: Buffer>(&self) -> Result<B> {
        format::encode(self.header, &self.members)
    }

    pub fn serialize<B: Buffer>(&self) -> B {
        let tag = STATE | u8::from(self.inputs.other) << 1 | u8::from(self.inputs.empty);
        format::encode_state(tag, self.header, &self.members)
    }

    /// Validates and reads a partial state.
    pub fn deserialize(bytes: &[u8], memory: A) -> Result<Self> {
        let (tag, stored) = ThetaRef::parse_state(bytes)?;
        let inputs = Inputs { empty: tag & 1 != 0, other: tag & 2 != 0 };
        if tag & !3 != STATE || inputs == Inputs::default() || inputs.empty && stored.layout().retained > 0 {
            return Err(Error::StateVersion);
        }
        Ok(Self { header: stored.header(), inputs, members: stored.gather(stored.members(), memory) })
    }
}
