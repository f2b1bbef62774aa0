//! Short hashes: of each hash, only the register and the rank that it has at a high precision, q.
//!
//! They give its register at every lower precision, and two hashes share them with a chance of 2^−q · Σ 4^−rank, which
//! is one in 3·2^q. In memory, a short hash is the hash with every other bit cleared. So it is added, folded and
//! compared like any hash.

use super::{List, Listing};
use crate::hll::{Expthresh, Family, Header, Log2m, Shape};

/// How a compact sketch shortens its hashes. Of two of one family, the lesser keeps fewer bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shortening {
    q: Log2m,
    family: Family,
}

impl Header {
    /// `None` unless the sketch is compact.
    #[inline]
    pub fn shortening(self) -> Option<Shortening> {
        // Each step of log2m doubles the automatic threshold, and so takes two more bits to be exact as often. At 25,
        // 1,280 hashes are distinct in 99.2% of sketches. A fixed threshold has one q at every precision. So where a
        // merge lowers q it also halves the threshold, and the order of the merges cannot decide whether it is passed.
        let q = || match self.shape.expthresh {
            Expthresh::AUTO => Log2m::clamped((2 * self.shape.log2m.get()).max(28) - 3),
            _ => Log2m::MAX,
        };
        self.compact.then(|| Shortening { q: q(), family: self.family })
    }
}

impl Shortening {
    /// The hash without the bits that are not kept.
    #[inline]
    pub fn shorten(self, hash: u64) -> u64 {
        let (index, rank) = self.entry(hash);
        self.hash(index, rank)
    }

    /// Two hashes have the same short hash one time in this many.
    pub fn odds(self) -> usize {
        3 * self.q.registers()
    }

    /// The relative standard error of a count of short hashes: n of them hide a Poisson number of mean n²/(2·odds).
    pub fn standard_error(self) -> f64 {
        (0.5 / self.odds() as f64).sqrt()
    }

    #[inline]
    pub(in crate::hll) fn listing(self) -> Listing {
        Listing::of_hashes(self.q)
    }

    /// The rank of a hash in which no bit decides it.
    #[inline]
    pub(in crate::hll) fn top_rank(self) -> u8 {
        if self.family == Family::DataSketches { 64 } else { 65 - self.q.get() }
    }

    /// The index, and a rank from 1 to [`Self::top_rank`].
    #[inline]
    pub(super) fn entry(self, hash: u64) -> (u32, u8) {
        match self.family.place(hash, self.q) {
            (index, 0) => (index, self.top_rank()),
            entry => entry,
        }
    }

    /// Raises the registers of a sketch of our own family by the short hashes in a list.
    #[inline(never)]
    pub(in crate::hll) fn raise(self, dense: &mut [u8], shape: Shape, list: List<'_>) {
        let (header, max_rank) = (Header::new(Family::Xxh3, shape), u32::from(shape.regwidth.max_rank()));
        let (mask, below) = (dense.len() - 1, u32::from(shape.log2m.get()).wrapping_sub(1));
        // An index above the registers decides its rank there by itself. The few that are not come first in the
        // list, so its ranks are read no further.
        let mut ranks = None;
        let mut next_rank = || ranks.get_or_insert_with(|| list.ranks(self.listing()))();
        list.for_each_index(
            self.listing(),
            #[inline(always)]
            |index| {
                let rank = match index as usize & !mask {
                    0 => self.rank_under(header, index, &mut next_rank).into(),
                    rest => rest.trailing_zeros().wrapping_sub(below).min(max_rank),
                };
                let register = &mut dense[index as usize & mask];
                *register = rank.max((*register).into()) as u8;
            },
        );
    }

    #[cold]
    #[inline(never)]
    fn rank_under(self, header: Header, index: u32, next_rank: &mut dyn FnMut() -> u8) -> u8 {
        header.place(self.hash(index, next_rank())).1
    }

    /// The short hash of an entry. At the top rank, each shift leaves no bit of its own.
    #[inline(always)]
    pub(in crate::hll) fn hash(self, index: u32, rank: u8) -> u64 {
        let (index, bit) = (u64::from(index), 1 << (rank - 1));
        let q = self.q.get();
        if self.family <= Family::Redis { index | bit << q } else { self.foreign_hash(index, rank) }
    }

    #[cold]
    fn foreign_hash(self, index: u64, rank: u8) -> u64 {
        let (bit, q) = (1 << (rank - 1), self.q.get());
        match self.family {
            Family::DataSketches => index | u64::from(rank) << 58,
            Family::BareBones => index.reverse_bits() | bit << q >> q,
            _ => (index | bit << q).reverse_bits(),
        }
    }
}
