//! The items that may be among the most frequent, with their text.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::ops::Range;

use crate::host;
use crate::map::Map;
use crate::memory::{self, Global, Memory, Vec};

/// The most bytes of an item's text that are kept.
pub const MAX_ITEM_BYTES: usize = 1024;

/// Text as a sketch can store it. What is too long ends in three dots. A zero byte, or one that is not UTF-8,
/// becomes a question mark, which every encoding can show.
pub(super) fn storable(text: &[u8]) -> Cow<'_, [u8]> {
    const DOTS: &str = "...";
    if is_storable(text) {
        return text.into();
    }
    let mut mended = String::new();
    // A character that this cuts in two starts beyond the limit.
    for chunk in text[..text.len().min(MAX_ITEM_BYTES + 4)].utf8_chunks() {
        mended += &chunk.valid().replace('\0', "?");
        mended.extend(chunk.invalid().iter().map(|_| '?'));
    }
    if mended.len() > MAX_ITEM_BYTES {
        mended.replace_range(mended.floor_char_boundary(MAX_ITEM_BYTES - DOTS.len()).., DOTS);
    }
    mended.into_bytes().into()
}

pub(super) fn is_storable(text: &[u8]) -> bool {
    text.len() <= MAX_ITEM_BYTES && !text.contains(&0) && str::from_utf8(text).is_ok()
}

pub struct Candidates<A: Memory> {
    /// Where in `texts` each hash has its text.
    places: Map<Range<u32>, A>,
    texts: Vec<u8, A>,
}

pub struct Ranked<'a> {
    pub estimate: u64,
    pub hash: u64,
    pub text: &'a [u8],
}

impl<A: Memory> Candidates<A> {
    pub fn new(memory: A) -> Self {
        Self { places: Map::new(memory), texts: Vec::new_in(memory) }
    }

    pub fn len(&self) -> usize {
        self.places.entries().len()
    }

    #[inline]
    pub fn contains(&self, hash: u64) -> bool {
        self.places.get(hash).is_some()
    }

    /// Adds a candidate, unless its hash is there already.
    pub fn insert(&mut self, hash: u64, text: &[u8]) {
        self.places.get_or_insert(hash, || {
            let start = self.texts.len() as u32;
            memory::reserve(&mut self.texts, text.len());
            self.texts.extend_from_slice(text);
            start..self.texts.len() as u32
        });
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.places.entries().iter().map(|(hash, place)| (*hash, &self.texts[place.start as usize..place.end as usize]))
    }

    /// Up to `count` with the highest estimates, in any order. The lower hash wins a tie.
    pub fn best(&self, count: usize, estimate: impl Fn(u64) -> u64) -> Vec<Ranked<'_>> {
        let mut ranked = memory::with_capacity(self.len(), Global);
        for (hash, text) in self.iter() {
            host::check_interrupts();
            ranked.push(Ranked { estimate: estimate(hash), hash, text });
        }
        if ranked.len() > count {
            ranked.select_nth_unstable_by_key(count, |candidate| (Reverse(candidate.estimate), candidate.hash));
            ranked.truncate(count);
        }
        ranked
    }

    /// Keeps the best `count`, and returns the lowest estimate among them.
    pub fn prune(&mut self, count: usize, estimate: impl Fn(u64) -> u64) -> Option<u64> {
        let (best, mut kept) = (self.best(count, estimate), Self::new(self.places.memory()));
        best.iter().for_each(|candidate| kept.insert(candidate.hash, candidate.text));
        let lowest = best.into_iter().map(|candidate| candidate.estimate).min();
        *self = kept;
        lowest
    }
}
