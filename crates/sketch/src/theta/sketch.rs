//! A sketch that is being built from values and other sketches. It is also the state of those aggregates.

use super::members::Members;
use super::{Error, Header, Member, Result, ThetaRef, Weight, format, ordering};
use crate::host;
use crate::memory::{Buffer, Global, Memory, Vec};

/// The first byte of its partial state.
const STATE: u8 = 1;

/// It lets its members reach 2k before it cuts them to k, so a cut costs a constant for each new one. Until then its
/// θ is too high, and after a union some members may be above it.
pub struct Sketch<A: Memory = Global> {
    header: Header,
    members: Members<A>,
}

impl<A: Memory> Sketch<A> {
    /// One with no members. The header's θ stands.
    pub fn new(header: Header, memory: A) -> Self {
        Self { header, members: Members::new(memory) }
    }

    #[inline]
    pub fn header(&self) -> Header {
        self.header
    }

    /// Adds a value by its 64-bit hash, of which the high 63 bits count.
    #[inline(always)]
    pub fn add(&mut self, hash: u64, Weight(weight): Weight) {
        if hash >> 1 < self.header.theta {
            self.admit(hash >> 1, weight);
        }
    }

    /// Adds a stored sketch's members and tallies.
    pub fn absorb(&mut self, stored: ThetaRef<'_>) -> Result<()> {
        self.unite_header(stored.header(), stored.is_empty())?;
        let (hashes, tally) = (stored.hashes_below(self.header.theta), stored.tallies());
        self.admit_all(hashes.len(), |place| (hashes[place], tally(place)));
        Ok(())
    }

    /// Adds another state's members and tallies.
    pub fn combine(&mut self, other: &Sketch<impl Memory>) -> Result<()> {
        self.unite_header(other.header, other.is_empty())?;
        let settled;
        let members = match other.members {
            Members::Logged { .. } => {
                settled = ordering::ascending(other.members.as_slice(), other.header.theta);
                &settled
            }
            _ => other.members.as_slice(),
        };
        self.admit_all(members.len(), |place| members[place]);
        Ok(())
    }

    pub fn encode<B: Buffer>(&self) -> Result<B> {
        let (header, members) = self.sample();
        format::encode(header, &members)
    }

    pub fn serialize<B: Buffer>(&self) -> B {
        let (header, members) = self.sample();
        format::encode_state(STATE, header, &members)
    }

    /// Validates and reads a partial state.
    pub fn deserialize(bytes: &[u8], memory: A) -> Result<Self> {
        let (STATE, stored) = ThetaRef::parse_state(bytes)? else { return Err(Error::StateVersion) };
        let mut sketch = Self::new(stored.header(), memory);
        sketch.absorb(stored).map(|()| sketch)
    }

    fn is_empty(&self) -> bool {
        self.header.is_empty_with(self.members.as_slice().len())
    }

    fn unite_header(&mut self, other: Header, other_is_empty: bool) -> Result<()> {
        self.header = self.header.unite(other, [self.is_empty(), other_is_empty])?;
        Ok(())
    }

    /// Adds so many members, whose hashes all differ.
    #[inline(always)]
    fn admit_all(&mut self, count: usize, member: impl Fn(usize) -> Member) {
        let mut next = if self.members.adopt(count, &member) { count } else { 0 };
        while next < count {
            host::poll(next);
            let (hash, tally) = member(next);
            self.admit(hash, tally);
            next += 1;
            let Some((map, room)) = self.members.index(self.header.log2k.k()) else { continue };
            let end = count.min(next + room.min(host::POLL_EVERY));
            for place in next..end {
                let (hash, weight) = member(place);
                if hash < self.header.theta {
                    let tally = map.get_or_insert(hash, || 0);
                    *tally = tally.saturating_add(weight);
                }
            }
            if end - next == host::POLL_EVERY {
                host::check_interrupts();
            }
            next = end;
        }
    }

    #[inline(never)]
    fn admit(&mut self, hash: u64, weight: u64) {
        if self.members.is_full(self.header.log2k.k()) {
            self.make_room();
        }
        if hash < self.header.theta {
            self.members.add(hash, weight);
        }
    }

    #[cold]
    fn make_room(&mut self) {
        let mut members = ordering::ascending(self.members.as_slice(), self.header.theta);
        let distinct = members.len();
        cut(&mut self.header, &mut members);
        self.members.settle(&members, distinct);
    }

    /// The true θ, and the members below it in ascending order.
    fn sample(&self) -> (Header, Vec<Member>) {
        let (mut header, mut members) = (self.header, ordering::ascending(self.members.as_slice(), self.header.theta));
        cut(&mut header, &mut members);
        (header, members)
    }
}

/// Leaves the first k of members that ascend. If there were more, θ becomes the next.
fn cut(header: &mut Header, members: &mut Vec<Member>) {
    if let Some(&(next, _)) = members.get(header.log2k.k()) {
        header.theta = next;
        members.truncate(header.log2k.k());
    }
}
