//! The operations on one or two stored sketches, each from bytes to bytes.

use std::ops::RangeInclusive;

use super::format::encode;
use super::{ALL, Header, Member, Result, ThetaRef};
use crate::host;
use crate::memory::{self, Buffer, Global, Vec};

impl ThetaRef<'_> {
    /// The members of either, with the sum of their tallies.
    pub fn union<B: Buffer>(self, other: Self) -> Result<B> {
        let mut header = self.meet(other)?;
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

    fn meet(self, other: Self) -> Result<Header> {
        self.header().meet(other.header(), [self.is_empty(), other.is_empty()])
    }

    /// Keeps its members that the other has, or those that the other lacks.
    fn sift<const SHARED: bool, B: Buffer>(self, other: Self) -> Result<B> {
        let header = Header { log2k: self.header().log2k, ..self.meet(other)? };
        // Such a result is known to be empty, however little of the other set was sampled.
        if self.is_empty() || SHARED && other.is_empty() {
            return encode(Header { theta: ALL, ..header }, &[]);
        }
        let mut members = self.gather(self.below(header.theta), Global);
        let others = other.gather(other.hashes_below(header.theta), Global);
        let (all, mut read, mut kept, mut passed) = (&mut members[..], 0, 0, 0);
        // No processor can guess which hash is the lower, so nothing here branches on that.
        while let (Some(&member), Some(&hash)) = (all.get(read), others.get(passed)) {
            all[kept] = member;
            kept += usize::from(if SHARED { member.0 == hash } else { member.0 < hash });
            read += usize::from(member.0 <= hash);
            passed += usize::from(member.0 >= hash);
        }
        host::check_interrupts();
        if !SHARED {
            all.copy_within(read.., kept);
            kept += all.len() - read;
        }
        encode(header, &all[..kept])
    }
}
