//! The state of one group among many that take their rows in turn.
//!
//! Between a dozen values and the threshold, a sketch is a hash table. With thousands of groups each insert misses the
//! cache, and the work is wasted if the group outgrows the table or is only going to be united with others. So there a
//! gatherer just lists its hashes. It makes a sketch of them once they are enough for registers or mostly repeats, and
//! otherwise hands on the list.

use super::{Accumulator, Header, Result, Sparsity};
use crate::memory::{self, Buffer, Memory, Vec};

pub enum Gatherer<A: Memory> {
    Listing(Listing<A>),
    Sketching(Accumulator<A>),
}

pub struct Listing<A: Memory> {
    /// The block that takes the next hash. None is ever moved, which would leave a hole in the memory.
    latest: Vec<u64, A>,
    earlier: Vec<Vec<u64, A>, A>,
    /// The hashes in the earlier blocks.
    earlier_len: usize,
    /// The repeats that it was given before it began to list.
    unlisted: u64,
    header: Header,
}

const FIRST_BLOCK: usize = 16;
const LARGEST_BLOCK: usize = 128;

/// A list takes no more than so many, whatever the threshold.
const MOST_LISTED: u64 = 1 << 14;

impl<A: Memory> Gatherer<A> {
    pub fn new(header: Header, memory: A) -> Self {
        Self::Sketching(Accumulator::new(header, memory))
    }

    /// As [`Accumulator::touch`].
    #[inline]
    pub fn touch(&self, hash: u64) -> u64 {
        match self {
            Self::Listing(list) => list.latest.last().copied().unwrap_or(0),
            Self::Sketching(state) => state.touch(hash),
        }
    }

    #[inline(always)]
    pub fn add(&mut self, hash: u64, memory: A) {
        match self {
            Self::Listing(list) if list.latest.len() < list.latest.capacity() => list.latest.push(hash),
            Self::Sketching(state) if state.about_to_need_a_table(hash).is_none() => state.add(hash),
            _ => self.make_room_and_add(hash, memory),
        }
    }

    pub fn add_all(&mut self, hashes: &[u64], memory: A) {
        match self {
            Self::Sketching(state) if state.has_registers() => state.add_all(hashes),
            _ => hashes.iter().for_each(|&hash| self.add(hash, memory)),
        }
    }

    #[inline(never)]
    fn make_room_and_add(&mut self, hash: u64, memory: A) {
        match self {
            Self::Sketching(state) => {
                let few = state.about_to_need_a_table(hash).expect("it has no other reason to make room");
                let mut latest = memory::with_capacity(FIRST_BLOCK, memory);
                latest.extend(few.iter().copied().chain([hash]));
                let (unlisted, header) = (state.values() - few.len() as u64, state.header());
                *self =
                    Self::Listing(Listing { latest, earlier: Vec::new_in(memory), earlier_len: 0, unlisted, header });
            }
            Self::Listing(list) if list.is_long_enough() || list.has_mostly_repeats() => {
                let mut state = list.to_sketch(memory);
                state.add(hash);
                *self = Self::Sketching(state);
            }
            Self::Listing(list) => {
                list.earlier_len = list.len();
                let next = memory::with_capacity(list.earlier_len.min(LARGEST_BLOCK), memory);
                memory::push(&mut list.earlier, std::mem::replace(&mut list.latest, next));
                list.latest.push(hash);
            }
        }
    }

    /// A partial state, which [`Accumulator::deserialize`] reads.
    pub fn serialize<B: Buffer>(self, memory: A) -> Result<B> {
        match self {
            Self::Listing(list) if list.len() as u64 <= list.header.shape.explicit_limit() => {
                Accumulator::<A>::serialize_list(list.header, list.unlisted + list.len() as u64, &list.hashes())
            }
            Self::Listing(list) => list.to_sketch(memory).serialize_as(Sparsity::Quickest),
            Self::Sketching(state) => state.serialize_as(Sparsity::Quickest),
        }
    }
}

impl<A: Memory> Listing<A> {
    fn len(&self) -> usize {
        self.earlier_len + self.latest.len()
    }

    fn blocks(&self) -> impl Iterator<Item = &[u64]> {
        self.earlier.iter().chain([&self.latest]).map(|block| &block[..])
    }

    fn hashes(&self) -> std::vec::Vec<u64> {
        let mut hashes = memory::scratch(self.len());
        self.blocks().for_each(|block| hashes.extend_from_slice(block));
        hashes
    }

    /// Whether it passes the threshold even if some of its hashes are repeats.
    fn is_long_enough(&self) -> bool {
        self.len() as u64 >= (self.header.shape.explicit_limit() / 4 * 5).min(MOST_LISTED)
    }

    /// A table would then be the smaller. It is looked into at a few lengths only.
    fn has_mostly_repeats(&self) -> bool {
        if ![64, 256, 1024].contains(&self.len()) {
            return false;
        }
        let mut seen = [0_u64; 64];
        self.blocks().flatten().for_each(|&hash| seen[(hash >> 6) as usize % seen.len()] |= 1 << (hash % 64));
        2 * (seen.iter().map(|word| word.count_ones()).sum::<u32>() as usize) < self.len()
    }

    fn to_sketch(&self, memory: A) -> Accumulator<A> {
        Accumulator::of_list(self.header, self.unlisted + self.len() as u64, &self.hashes(), memory)
    }
}
