//! A sketch in memory. It grows with its content: a few inline hashes, a set of them, then registers.
//!
//! Plain sketches that meet first give up their hashes once those pass the threshold, and no compact one brings them
//! back. Had the compact one come first, two of them might have shared a short hash, and stayed within the threshold.
//! So that the order does not matter, a compact union also counts the *whole* hashes of its plain inputs, and takes to
//! registers when either count passes the threshold.

use super::hashes::Hashes;
use super::{Contents, Error, Family, HashesRef, Header, HllRef, Log2m, Registers, RegistersRef, Result, Shape};
use crate::host;
use crate::memory::{self, Box, Global, Memory};

pub struct Sketch<A: Memory = Global> {
    header: Header,
    state: State<A>,
    memory: A,
}

enum State<A: Memory> {
    Undefined,
    Empty,
    Hashes(Hashes<A>),
    Mixed(Box<Mixed<A>, A>),
    Registers(Registers<A>),
}

/// An exact union of plain and compact sketches.
struct Mixed<A: Memory> {
    /// Those of all inputs. They are the sketch's content.
    short: Hashes<A>,
    /// Those of the plain inputs, which are only counted.
    whole: Hashes<A>,
}

impl<A: Memory> Sketch<A> {
    /// The sketch of no values.
    #[inline]
    pub fn new(header: Header, memory: A) -> Self {
        Self { header, state: State::Empty, memory }
    }

    /// A sketch of these registers, which have the header's precision and fit its register width.
    pub fn from_registers(header: Header, registers: Registers<A>, memory: A) -> Self {
        assert_eq!(registers.as_ref().log2m, header.shape.log2m);
        Self { header, state: State::Registers(registers), memory }
    }

    /// The sketch that the values of `source` would have built under `header`.
    /// Unless the source is EMPTY, the header has its family and is no more precise.
    #[inline]
    pub fn convert(source: HllRef<'_>, header: Header, memory: A) -> Self {
        let mut sketch = Self::new(header, memory);
        sketch.include(source);
        sketch
    }

    #[inline]
    pub fn header(&self) -> Header {
        self.header
    }

    #[inline]
    pub fn as_ref(&self) -> HllRef<'_> {
        let contents = match &self.state {
            State::Undefined => Contents::Undefined,
            State::Empty => Contents::Empty,
            State::Hashes(hashes) => Contents::Hashes(hashes.as_ref().under(self.header)),
            State::Mixed(mixed) => Contents::Hashes(mixed.short.as_ref().under(self.header)),
            State::Registers(registers) => Contents::Registers(registers.as_ref()),
        };
        HllRef { header: self.header, contents }
    }

    /// Adds a hash of the sketch's family.
    #[inline(always)]
    pub fn add(&mut self, hash: u64) {
        if let State::Registers(registers) = &mut self.state {
            let (index, rank) = self.header.place(hash);
            registers.raise(index, rank);
        } else {
            self.add_exactly(hash);
        }
    }

    #[inline]
    pub(super) fn touch(&self, hash: u64) -> u64 {
        match &self.state {
            State::Hashes(Hashes::Many { table, .. }) => table.touch(hash),
            State::Registers(registers) => registers.get(self.header.place(hash).0).into(),
            _ => 0,
        }
    }

    #[inline]
    pub(super) fn has_registers(&self) -> bool {
        matches!(self.state, State::Registers(_))
    }

    /// Its hashes, if those are whole and this one would be the first to take them into a table.
    #[inline(always)]
    pub(super) fn about_to_need_a_table(&self, hash: u64) -> Option<&[u64]> {
        let State::Hashes(hashes) = &self.state else { return None };
        hashes.all_inline_places().filter(|few| !few.contains(&hash) && !self.header.compact)
    }

    /// Has an EMPTY sketch take so many hashes without growing, as far as it keeps them.
    pub(super) fn expect(&mut self, hashes: usize) {
        if let State::Empty = self.state
            && (1..=self.header.shape.explicit_limit()).contains(&(hashes as u64))
        {
            self.state = State::Hashes(Hashes::with_capacity(hashes, self.memory));
        }
    }

    /// Adds hashes of the sketch's family.
    pub fn add_all(&mut self, hashes: &[u64]) {
        let header = self.header;
        if matches!(self.state, State::Empty | State::Hashes(_)) && hashes.len() as u64 > header.shape.explicit_limit()
        {
            self.promote_if_outgrown(&hashes[..hashes.len().min(host::POLL_EVERY)]);
        }
        for (run, hashes) in hashes.chunks(host::POLL_EVERY).enumerate() {
            if run > 0 {
                host::check_interrupts();
            }
            if let State::Registers(registers) = &mut self.state
                && let Some(dense) = registers.as_dense_mut()
            {
                let mut add = |header: Header| {
                    for &hash in hashes {
                        let (index, rank) = header.place(hash);
                        dense[index as usize] = rank.max(dense[index as usize]);
                    }
                };
                // Our own two families place alike. Naming one here takes the choice of family out of the loop.
                if header.family.is_foreign() { add(header) } else { add(Header { family: Family::Xxh3, ..header }) }
            } else if let State::Hashes(set) = &mut self.state
                && !header.compact
                && (set.len() + hashes.len()) as u64 <= header.shape.explicit_limit()
            {
                hashes.iter().for_each(|&hash| set.insert(hash, self.memory));
            } else {
                hashes.iter().for_each(|&hash| self.add(hash));
            }
        }
    }

    #[inline(never)]
    fn add_exactly(&mut self, hash: u64) {
        if let State::Empty = self.state {
            self.state = State::Hashes(Hashes::with_capacity(1, self.memory));
        }
        let hashes = match &mut self.state {
            State::Hashes(hashes) => hashes,
            State::Mixed(mixed) => &mut mixed.short,
            _ => return,
        };
        hashes.insert(self.header.shortening().map_or(hash, |short| short.shorten(hash)), self.memory);
        if hashes.len() as u64 > self.header.shape.explicit_limit() {
            self.promote(0);
        }
    }

    /// Spares the making of an exact set that these hashes are sure to outgrow.
    #[inline(never)]
    fn promote_if_outgrown(&mut self, hashes: &[u64]) {
        // Hashes that set different bits are different.
        let mut seen = [0_u64; 1 << 10];
        let mut see = |hash: u64| seen[(hash >> 6) as usize % seen.len()] |= 1 << (hash % 64);
        match self.header.shortening() {
            Some(short) => hashes.iter().for_each(|&hash| see(short.shorten(hash))),
            None => hashes.iter().for_each(|&hash| see(hash)),
        }
        let at_least: u32 = seen.iter().map(|word| word.count_ones()).sum();
        if u64::from(at_least) > self.header.shape.explicit_limit() {
            self.promote(at_least as usize);
        }
    }

    /// Gives up the exact hashes for registers, with room for `expected` more.
    #[cold]
    fn promote(&mut self, expected: usize) {
        let hashes = match &self.state {
            State::Undefined | State::Registers(_) => return,
            State::Empty => None,
            State::Hashes(hashes) => Some(hashes.as_ref()),
            State::Mixed(mixed) => Some(mixed.short.as_ref()),
        };
        let expected = expected + hashes.map_or(0, |hashes| hashes.count());
        let mut registers = Registers::with_capacity(self.header.shape.log2m, expected, self.memory);
        if let Some(hashes) = hashes {
            hashes.for_each(|hash| {
                let (index, rank) = self.header.place(hash);
                registers.raise(index, rank);
            });
        }
        self.state = State::Registers(registers);
    }

    /// Changes the header as [`Self::convert`] does.
    #[inline]
    pub(super) fn refit(&mut self, header: Header) {
        if header != self.header {
            let mut refitted = Self::convert(self.as_ref(), header, self.memory);
            refitted.count_whole(self.as_ref().whole_hashes().or(self.counted_whole()));
            *self = refitted;
        }
    }

    /// The whole hashes that it has counted beside its short ones.
    #[inline]
    pub(super) fn counted_whole(&self) -> Option<HashesRef<'_>> {
        match &self.state {
            State::Mixed(mixed) => Some(mixed.whole.as_ref()),
            _ => None,
        }
    }

    /// Counts the hashes of a plain input that it has included, if it keeps short ones.
    #[inline]
    pub(super) fn count_whole(&mut self, whole: Option<HashesRef<'_>>) {
        if self.header.compact
            && !matches!(self.state, State::Registers(_))
            && let Some(whole) = whole
        {
            self.count_beside_short(whole);
        }
    }

    #[inline(never)]
    fn count_beside_short(&mut self, whole: HashesRef<'_>) {
        if let State::Hashes(hashes) = &mut self.state {
            let short = std::mem::replace(hashes, Hashes::with_capacity(0, self.memory));
            let mixed = Mixed { short, whole: Hashes::with_capacity(whole.count(), self.memory) };
            self.state = State::Mixed(memory::boxed(mixed, self.memory));
        }
        let State::Mixed(mixed) = &mut self.state else { return };
        whole.for_each(|hash| mixed.whole.insert(hash, self.memory));
        if mixed.whole.len() as u64 > self.header.shape.explicit_limit() {
            self.promote(0);
        }
    }

    /// Adds the values of a sketch that can be converted to this one's header.
    pub(super) fn include(&mut self, other: HllRef<'_>) {
        match other.contents {
            Contents::Empty => {}
            Contents::Undefined => self.state = State::Undefined,
            Contents::Hashes(hashes) => {
                if !matches!(self.state, State::Registers(_)) {
                    self.make_room(hashes);
                }
                if let State::Registers(registers) = &mut self.state
                    && let Some(dense) = registers.as_dense_mut()
                    && !self.header.family.is_foreign()
                {
                    hashes.raise(dense, self.header.shape);
                } else {
                    hashes.for_each(|hash| self.add(hash));
                }
            }
            Contents::Registers(registers) => self.include_registers(registers, other.header.shape),
        }
    }

    fn make_room(&mut self, hashes: HashesRef<'_>) {
        let (count, limit) = (hashes.count() as u64, self.header.shape.explicit_limit());
        // Short hashes that are about to be shortened further may turn out fewer. Whole ones count as they are.
        let may_shrink = limit > 0 && hashes.shortening().is_some_and(|own| Some(own) != self.header.shortening());
        if count > limit && !may_shrink {
            self.promote(hashes.count());
        } else if let State::Empty = self.state {
            self.state = State::Hashes(Hashes::with_capacity(count.min(limit) as usize, self.memory));
        }
    }

    fn include_registers(&mut self, other: RegistersRef<'_>, from: Shape) {
        if !matches!(self.state, State::Registers(_)) {
            self.promote(other.filled_at_most());
        }
        let State::Registers(registers) = &mut self.state else { return };
        let Header { family, shape: to, .. } = self.header;
        if from.log2m == to.log2m && from.regwidth <= to.regwidth {
            return registers.raise_all(other);
        }
        other.for_each(|index, rank| {
            let (index, rank) = family.fold(index, rank, from.log2m, to.log2m);
            registers.raise(index, rank.min(to.regwidth.max_rank()));
        });
    }
}

impl<'a> HllRef<'a> {
    /// Its hashes, if it is plain and keeps them.
    #[inline]
    pub(super) fn whole_hashes(self) -> Option<HashesRef<'a>> {
        match self.contents {
            Contents::Hashes(hashes) if !self.header.compact => Some(hashes),
            _ => None,
        }
    }

    /// The sketch that the same values would have built at a lower precision.
    pub fn fold(self, log2m: Log2m) -> Result<Sketch> {
        let mut header = self.header;
        if log2m > header.shape.log2m {
            return Err(Error::FoldUp { from: header.shape.log2m, to: log2m });
        }
        header.shape.log2m = log2m;
        Ok(Sketch::convert(self, header, Global))
    }
}
