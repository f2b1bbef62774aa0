//! The counters of a sketch that is being built: a map while few are in use, and then an array.

use super::Shape;
use crate::host;
use crate::map::Map;
use crate::memory::{self, Global, Memory, Vec};

pub enum Counters<A: Memory> {
    Sparse(Map<u64, A>),
    Dense(Vec<u64, A>),
}

impl<A: Memory> Counters<A> {
    pub fn new(memory: A) -> Self {
        Self::Sparse(Map::new(memory))
    }

    /// Adds to the counters of a hash, and returns the least of them.
    #[inline(always)]
    pub fn add(&mut self, shape: Shape, hash: u64, weight: u64) -> u64 {
        let Self::Dense(counts) = self else { return self.add_sparse(shape, hash, weight) };
        let counts = counts.as_mut_slice();
        shape.cells_of(hash).fold(u64::MAX, |least, cell| {
            counts[cell] += weight;
            least.min(counts[cell])
        })
    }

    #[inline(never)]
    fn add_sparse(&mut self, shape: Shape, hash: u64, weight: u64) -> u64 {
        self.expect(shape, shape.depth());
        shape.cells_of(hash).fold(u64::MAX, |least, cell| least.min(self.add_to(cell, weight)))
    }

    /// Adds to one counter, and returns it.
    #[inline(always)]
    pub fn add_to(&mut self, cell: usize, weight: u64) -> u64 {
        let count = match self {
            Self::Sparse(map) => map.get_or_insert(cell as u64, || 0),
            Self::Dense(counts) => &mut counts[cell],
        };
        *count += weight;
        *count
    }

    /// Makes ready for `more` counters to come into use. An entry of the map takes 24 to 48 bytes, so at an eighth
    /// of the counters the map is still smaller than the array.
    pub fn expect(&mut self, shape: Shape, more: usize) {
        if let Self::Sparse(map) = self
            && map.entries().len() + more > shape.cells() / 8
        {
            let mut counts = memory::zeroed(shape.cells(), map.memory());
            self.for_each(|cell, count| counts[cell] = count);
            *self = Self::Dense(counts);
        }
    }

    pub fn least(&self, shape: Shape, hash: u64) -> u64 {
        let count = |cell: usize| match self {
            Self::Sparse(map) => map.get(cell as u64).copied().unwrap_or(0),
            Self::Dense(counts) => counts[cell],
        };
        shape.cells_of(hash).map(count).fold(u64::MAX, u64::min)
    }

    /// At least the number of counters that are not 0.
    pub fn held(&self) -> usize {
        match self {
            Self::Sparse(map) => map.entries().len(),
            Self::Dense(counts) => counts.len(),
        }
    }

    /// Visits the number and the value of each counter that is held, in any order.
    #[inline]
    pub fn for_each(&self, visit: impl FnMut(usize, u64)) {
        match self {
            Self::Sparse(map) => visit_all(map.entries().iter().map(|&(cell, count)| (cell as usize, count)), visit),
            Self::Dense(counts) => visit_all(counts.iter().copied().enumerate(), visit),
        }
    }

    /// Likewise, in the order of their numbers.
    #[inline]
    pub fn for_each_in_order(&self, visit: impl FnMut(usize, u64)) {
        match self {
            Self::Sparse(_) => {
                let mut sorted = memory::with_capacity(self.held(), Global);
                self.for_each(|cell, count| sorted.push((cell, count)));
                host::sort_by_key(&mut sorted, |&(cell, _)| cell);
                visit_all(sorted.into_iter(), visit);
            }
            Self::Dense(_) => self.for_each(visit),
        }
    }
}

#[inline(always)]
fn visit_all(counters: impl Iterator<Item = (usize, u64)>, mut visit: impl FnMut(usize, u64)) {
    for (step, (cell, count)) in counters.enumerate() {
        host::poll(step);
        visit(cell, count);
    }
}
