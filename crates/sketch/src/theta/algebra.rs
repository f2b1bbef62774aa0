//! The operations on one or two stored sketches, each from bytes to bytes.

use std::hint::select_unpredictable;
use std::ops::RangeInclusive;

use super::format::encode;
use super::{ALL, Header, Member, Result, ThetaRef};
use crate::host;
use crate::memory::{self, Buffer, Global, Vec};

impl ThetaRef<'_> {
    /// The members of either, with the sum of their tallies.
    pub fn union<B: Buffer>(self, other: Self) -> Result<B> {
        let mut header = self.header().unite(other.header(), [self.is_empty(), other.is_empty()])?;
        let most = (self.layout().retained + other.layout().retained).min(header.log2k.k());
        let mut members: Vec<Member> = memory::with_capacity(most, Global);
        let [mut left, mut right] = [self, other].map(|sketch| sketch.below(header.theta).peekable());
        while let Some(hash) = left.peek().into_iter().chain(right.peek()).map(|&(hash, _)| hash).min() {
            if members.len() == header.log2k.k() {
                header.theta = hash;
                break;
            }
            let tallies = [&mut left, &mut right].map(|side| side.next_if(|next| next.0 == hash).map_or(0, |it| it.1));
            members.push((hash, tallies[0] + tallies[1]));
        }
        encode(header, &members)
    }

    /// Its members that are in the other, with its own tallies and log2k.
    pub fn intersect<B: Buffer>(self, other: Self) -> Result<B> {
        self.sift::<true, B>(other)
    }

    /// Its members that are not in the other, with its own tallies and log2k.
    pub fn except<B: Buffer>(self, other: Self) -> Result<B> {
        self.sift::<false, B>(other)
    }

    /// Its members whose tally is in the range.
    pub fn filter<B: Buffer>(self, tallies: RangeInclusive<i64>) -> Result<B> {
        let members = self.members().filter(|&(_, tally)| tallies.contains(&(tally as i64)));
        encode(self.header(), &self.gather(members, Global))
    }

    /// The empty set, with its hash, kind of key and log2k.
    pub fn emptied<B: Buffer>(self) -> Result<B> {
        encode(Header { theta: ALL, ..self.header() }, &[])
    }

    /// Keeps its members that the other has, or those that the other lacks.
    fn sift<const SHARED: bool, B: Buffer>(self, other: Self) -> Result<B> {
        let met = self.header().meet(other.header(), [self.is_empty(), other.is_empty()])?;
        let header = Header { log2k: self.header().log2k, ..met };
        // Such a result is known to be empty, however little of the other set was sampled.
        if self.is_empty() || SHARED && other.is_empty() {
            return encode(Header { theta: ALL, ..header }, &[]);
        }
        let (own, others) = (self.hashes_below(header.theta), other.hashes_below(header.theta));
        let (kept, tally) = (places_kept::<SHARED>(&own, &others), self.tallies());
        let members =
            memory::from_fn(kept.len(), Global, |next| (own[kept[next] as usize], tally(kept[next] as usize)));
        encode(header, &members)
    }
}

/// The places of those of `own` that are among `others`, or of those that are not. Both ascend.
fn places_kept<const SHARED: bool>(own: &[u64], others: &[u64]) -> std::vec::Vec<u32> {
    const RUN: usize = 16;
    let mut places = memory::scratch(own.len());
    let (mut read, mut passed) = (0, 0);
    for round in 0.. {
        host::poll(round);
        let (mine, theirs) = (&own[read..], &others[passed..]);
        if mine.is_empty() || theirs.is_empty() {
            break;
        }
        // Sets that are nearly the same have long runs in common.
        if mine[0] == theirs[0] && mine.first_chunk::<RUN>().is_some_and(|run| Some(run) == theirs.first_chunk()) {
            if SHARED {
                places.extend(read as u32..(read + RUN) as u32);
            }
            (read, passed) = (read + RUN, passed + RUN);
            continue;
        }
        // No processor can guess which hash is the lower, so nothing here branches on that. The next of each is
        // loaded before it is known to be needed.
        let (mut found, mut kept, mut hash, mut other) = ([0; RUN], 0, mine[0], theirs[0]);
        for _ in 0..RUN.min(mine.len()).min(theirs.len()) {
            let next = (*own.get(read + 1).unwrap_or(&0), *others.get(passed + 1).unwrap_or(&0));
            let (is_read, is_passed) = (hash <= other, hash >= other);
            found[kept % RUN] = read as u32;
            kept += usize::from(if SHARED { hash == other } else { hash < other });
            (read, hash) = (read + usize::from(is_read), select_unpredictable(is_read, next.0, hash));
            (passed, other) = (passed + usize::from(is_passed), select_unpredictable(is_passed, next.1, other));
        }
        places.extend_from_slice(&found[..kept]);
    }
    if !SHARED {
        places.extend(read as u32..own.len() as u32);
    }
    places
}
