//! Puts members in order, in a time that is linear where their hashes are spread evenly.

use super::Member;
use crate::host;
use crate::memory::{self, Global, Vec};

/// A bucket of more than so many members is sorted on its own, since they may all be far from their places.
const CROWDED: usize = 16;

/// The members below `theta` in ascending order. The tallies of a hash that is there more than once are added.
pub fn ascending(members: &[Member], theta: u64) -> Vec<Member> {
    let below = || members.iter().enumerate().inspect(|it| host::poll(it.0)).map(|it| *it.1).filter(|it| it.0 < theta);
    let mut sorted = if members.len() <= CROWDED || members.is_sorted_by_key(|member| member.0) {
        let mut copy = memory::with_capacity(members.len(), Global);
        copy.extend(below());
        copy
    } else {
        in_buckets(below, members.len(), theta)
    };
    // Each is now among the few of its bucket.
    for next in 1..sorted.len() {
        host::poll(next);
        let (member, mut place) = (sorted[next], next);
        while place > 0 && sorted[place - 1].0 > member.0 {
            sorted[place] = sorted[place - 1];
            place -= 1;
        }
        sorted[place] = member;
    }
    sorted.dedup_by(|repeat, first| {
        let is_same = repeat.0 == first.0;
        if is_same {
            first.1 = first.1.saturating_add(repeat.1);
        }
        is_same
    });
    sorted
}

/// Deals at most `most` members by their high bits, into one to four times as many buckets.
fn in_buckets<I: Iterator<Item = Member>>(members: impl Fn() -> I, most: usize, theta: u64) -> Vec<Member> {
    let shift = theta.ilog2().saturating_sub(most.ilog2() + 1);
    let bucket = |member: Member| (member.0 >> shift) as usize;
    let mut places: Vec<u32> = memory::zeroed((theta >> shift) as usize + 1, Global);
    members().for_each(|member| places[bucket(member)] += 1);
    let (mut len, mut crowded) = (0, Vec::new());
    for place in &mut places {
        let count = std::mem::replace(place, len as u32) as usize;
        if count > CROWDED {
            memory::push(&mut crowded, len..len + count);
        }
        len += count;
    }
    let mut dealt: Vec<Member> = memory::zeroed(len, Global);
    members().for_each(|member| {
        let place = &mut places[bucket(member)];
        dealt[*place as usize] = member;
        *place += 1;
    });
    for range in crowded {
        host::check_interrupts();
        host::sort_by_key(&mut dealt[range], |member| member.0);
    }
    dealt
}
