//! The members of a sketch that is being built, in the form that suits their number and use.

use super::Member;
use crate::map::Map;
use crate::memory::{self, Memory, Vec};

/// As many as leave an aggregate's whole state within a 128-byte chunk.
const INLINE: usize = 6;

/// No hash is there twice. They are in no order.
pub enum Members<A: Memory> {
    Few {
        len: u8,
        members: [Member; INLINE],
        memory: A,
    },
    /// Not indexed until one is added, so a state that only passes from one plan node to the next never is.
    Listed(Vec<Member, A>),
    Indexed(Map<u64, A>),
}

impl<A: Memory> Members<A> {
    pub fn new(memory: A) -> Self {
        Self::Few { len: 0, members: [(0, 0); INLINE], memory }
    }

    #[inline]
    pub fn as_slice(&self) -> &[Member] {
        match self {
            Self::Few { len, members, .. } => &members[..usize::from(*len)],
            Self::Listed(members) => members,
            Self::Indexed(map) => map.entries(),
        }
    }

    /// Adds to the tally of a hash, which becomes a member if it is none.
    #[inline(always)]
    pub fn add(&mut self, hash: u64, weight: u64) {
        let tally = match self {
            Self::Indexed(map) => map.get_or_insert(hash, || 0),
            _ => self.unindexed_tally(hash),
        };
        *tally = tally.saturating_add(weight);
    }

    fn unindexed_tally(&mut self, hash: u64) -> &mut u64 {
        if self.as_slice().len() >= INLINE || matches!(self, Self::Listed(_)) {
            *self = Self::Indexed(Map::from_entries(self.take()));
        }
        match self {
            Self::Few { len, members, .. } => {
                let known = members[..usize::from(*len)].iter().position(|member| member.0 == hash);
                let place = known.unwrap_or(usize::from(*len));
                *len += u8::from(known.is_none());
                members[place].0 = hash;
                &mut members[place].1
            }
            Self::Indexed(map) => map.get_or_insert(hash, || 0),
            Self::Listed(_) => unreachable!("it was just indexed"),
        }
    }

    /// Takes these, at most `most` of them, in place of its own, if it has none and they are not few.
    #[inline]
    pub fn adopt(&mut self, new: &mut impl Iterator<Item = Member>, most: usize) -> bool {
        let &mut Self::Few { len: 0, memory, .. } = self else { return false };
        if most > INLINE {
            let mut members = memory::with_capacity(most, memory);
            members.extend(new);
            *self = Self::Listed(members);
        }
        most > INLINE
    }

    /// Moves them to a vector.
    pub fn take(&mut self) -> Vec<Member, A> {
        match self {
            Self::Few { len, members, memory } => {
                let mut listed = memory::with_capacity(8, *memory);
                listed.extend_from_slice(&members[..usize::from(*len)]);
                *self = Self::new(*memory);
                listed
            }
            Self::Listed(members) => std::mem::replace(members, Vec::new_in(*members.allocator())),
            Self::Indexed(map) => map.take_entries(),
        }
    }
}
