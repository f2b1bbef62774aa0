//! The members of a sketch that is being built, in the form that suits their number and use.

use super::Member;
use crate::map::Map;
use crate::memory::{self, Memory, Vec};

/// As many as leave an aggregate's whole state within a 128-byte chunk.
const INLINE: usize = 6;

/// An index of more members than this misses the cache where many groups take rows in turn.
const LOGGED_FROM: usize = 512;

/// A log is settled before it has so many entries for each member that it is known to have.
const MOST_REPEATS: usize = 4;

/// They are in no order, and only a log has a hash twice.
pub enum Members<A: Memory> {
    Few {
        len: u8,
        members: [Member; INLINE],
        memory: A,
    },
    /// Not indexed until one is added, so a state that only passes from one plan node to the next never is.
    Listed(Vec<Member, A>),
    Indexed(Map<u64, A>),
    /// Appended as they come, which is quickest while most are new. The first `settled` differ.
    Logged {
        log: Vec<Member, A>,
        settled: usize,
    },
}

impl<A: Memory> Members<A> {
    pub fn new(memory: A) -> Self {
        Self::Few { len: 0, members: [(0, 0); INLINE], memory }
    }

    #[inline]
    pub fn as_slice(&self) -> &[Member] {
        match self {
            Self::Few { len, members, .. } => &members[..usize::from(*len)],
            Self::Listed(members) | Self::Logged { log: members, .. } => members,
            Self::Indexed(map) => map.entries(),
        }
    }

    /// Adds to the tally of a hash, which becomes a member if it is none.
    #[inline(always)]
    pub fn add(&mut self, hash: u64, weight: u64) {
        let tally = match self {
            Self::Logged { log, .. } => return memory::push(log, (hash, weight)),
            Self::Indexed(map) if map.entries().len() != LOGGED_FROM => map.get_or_insert(hash, || 0),
            _ => self.tally_in_form(hash),
        };
        *tally = tally.saturating_add(weight);
    }

    /// Their index if they have one, and how many it takes before the form changes or `k` asks for a cut.
    #[inline(always)]
    pub fn index(&mut self, k: usize) -> Option<(&mut Map<u64, A>, usize)> {
        let Self::Indexed(map) = self else { return None };
        let len = map.entries().len();
        let most = if len <= LOGGED_FROM { LOGGED_FROM.min(2 * k) } else { 2 * k };
        Some((map, most.saturating_sub(len)))
    }

    /// Whether they should be settled and cut before another is added, in a sketch that keeps `k`.
    #[inline(always)]
    pub fn is_full(&self, k: usize) -> bool {
        match self {
            Self::Logged { log, settled } => log.len() >= (2 * k).min(MOST_REPEATS * settled),
            _ => self.as_slice().len() >= 2 * k,
        }
    }

    /// Changes the form if the next member needs that.
    fn tally_in_form(&mut self, hash: u64) -> &mut u64 {
        match self {
            Self::Few { len, .. } if usize::from(*len) < INLINE => {}
            Self::Indexed(map) if map.get(hash).is_some() => {}
            Self::Indexed(map) => *self = Self::Logged { log: map.take_entries(), settled: LOGGED_FROM },
            _ => *self = Self::Indexed(Map::from_entries(self.take())),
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
            Self::Logged { log, .. } => {
                memory::push(log, (hash, 0));
                &mut log[LOGGED_FROM].1
            }
            Self::Listed(_) => unreachable!("it was just indexed"),
        }
    }

    /// Replaces them by some of themselves, which all differ. `distinct` is how many of them did.
    pub fn settle(&mut self, kept: &[Member], distinct: usize) {
        let were_mostly_new = match self {
            Self::Logged { log, settled } => 2 * distinct >= log.len() + *settled,
            _ => false,
        };
        let mut members = self.take();
        let stays = were_mostly_new && kept.len() >= LOGGED_FROM;
        if members.capacity() > 2 * kept.len() && !stays {
            members = memory::with_capacity(kept.len(), *members.allocator());
        }
        members.clear();
        members.extend_from_slice(kept);
        *self = if stays { Self::Logged { log: members, settled: kept.len() } } else { Self::Listed(members) };
    }

    /// Takes so many in place of its own, if it has none and they are not few.
    #[inline(always)]
    pub fn adopt(&mut self, count: usize, member: impl Fn(usize) -> Member) -> bool {
        let &mut Self::Few { len: 0, memory, .. } = self else { return false };
        if count > INLINE {
            *self = Self::Listed(memory::from_fn(count, memory, member));
        }
        count > INLINE
    }

    /// Moves them to a vector.
    fn take(&mut self) -> Vec<Member, A> {
        match self {
            Self::Few { len, members, memory } => {
                let mut listed = memory::with_capacity(8, *memory);
                listed.extend_from_slice(&members[..usize::from(*len)]);
                *self = Self::new(*memory);
                listed
            }
            Self::Listed(members) | Self::Logged { log: members, .. } => {
                std::mem::replace(members, Vec::new_in(*members.allocator()))
            }
            Self::Indexed(map) => map.take_entries(),
        }
    }
}
