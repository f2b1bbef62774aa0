//! The members that many sketches share, with the sum of their tallies: the state of that aggregate.
//!
//! It keeps the lowest θ and log2k even beside an empty sketch, which may be what two exact sets had in common.
//! Otherwise the intersection of intersections, as in a rollup, would depend on which sketches met first.
//!
//! NULL leaves nothing of the others: the result is the empty set with [`Header::NEUTRAL`]. As an input, that sketch
//! does the same, and so a rollup's part passes its NULL on.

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
    /// NULL, which is the empty set too. It is told apart because the result is NULL if nothing else came in.
    null: bool,
    /// The sketch with [`Header::STAND_IN`]. It is as NULL, but is itself the result if nothing else came in.
    stand_in: bool,
}

impl Inputs {
    const NULL: Self = Self { empty: false, other: false, null: true, stand_in: false };
    const STAND_IN: Self = Self { null: false, stand_in: true, ..Self::NULL };

    fn and(self, more: Self) -> Self {
        Self::from_bits(self.to_bits() | more.to_bits())
    }

    fn to_bits(self) -> u8 {
        u8::from(self.empty) | u8::from(self.other) << 1 | u8::from(self.null) << 2 | u8::from(self.stand_in) << 3
    }

    fn from_bits(bits: u8) -> Self {
        Self { empty: bits & 1 != 0, other: bits & 2 != 0, null: bits & 4 != 0, stand_in: bits & 8 != 0 }
    }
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
        if stored.header() == Header::STAND_IN && stored.layout().retained == 0 {
            return self.narrow(Header::NEUTRAL, Inputs::STAND_IN, std::iter::empty());
        }
        let empty = stored.is_empty();
        let inputs =
            Inputs { empty, other: !empty, null: empty && stored.header() == Header::NEUTRAL, stand_in: false };
        let is_first = self.inputs == Inputs::default();
        let end = if is_first { ALL } else { self.members.last().map_or(0, |last| last.0 + 1) };
        self.narrow(stored.header(), inputs, stored.below(end.min(stored.header().theta)))
    }

    pub fn absorb_null(&mut self) -> Result<()> {
        self.narrow(Header::NEUTRAL, Inputs::NULL, std::iter::empty())
    }

    /// Whether every input was NULL.
    pub fn is_null(&self) -> bool {
        self.inputs == Inputs::NULL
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
        self.inputs = self.inputs.and(inputs);
        Ok(())
    }

    pub fn encode<B: Buffer>(&self) -> Result<B> {
        let header = match self.inputs {
            Inputs::STAND_IN => Header::STAND_IN,
            Inputs { null: true, .. } | Inputs { stand_in: true, .. } => Header::NEUTRAL,
            _ => self.header,
        };
        format::encode(header, &self.members)
    }

    pub fn serialize<B: Buffer>(&self) -> B {
        format::encode_state(STATE | self.inputs.to_bits(), self.header, &self.members)
    }

    /// Validates and reads a partial state.
    pub fn deserialize(bytes: &[u8], memory: A) -> Result<Self> {
        let (tag, stored) = ThetaRef::parse_state(bytes)?;
        let inputs = Inputs::from_bits(tag);
        let has_stray_members = (inputs.empty || inputs.null || inputs.stand_in) && stored.layout().retained > 0;
        if tag != STATE | inputs.to_bits() || inputs == Inputs::default() || has_stray_members {
            return Err(Error::StateVersion);
        }
        Ok(Self { header: stored.header(), inputs, members: stored.gather(stored.members(), memory) })
    }
}
