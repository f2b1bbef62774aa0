//! How the registers of two sketches compare, as five histograms. That is all that their likelihood depends on.

use std::array::from_fn;
use std::cmp::Ordering;

use crate::hll::Registers;
use crate::host;
use crate::simd::{BLOCK, kernel};

/// Ranks run from 0 to q + 1, and q is at most 60.
const RANKS: usize = 62;

/// A number of registers for each rank.
type ByRank = [u32; RANKS];

/// The ranks of one sketch's registers, by how they compare with the other's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Side {
    pub lower: ByRank,
    pub higher: ByRank,
}

#[derive(Debug, PartialEq)]
pub struct Comparison {
    pub sides: [Side; 2],
    pub equal: ByRank,
}

impl Comparison {
    /// Compares registers of one shape. A rank above `top` counts as `top`. The cost follows how many are set.
    pub fn of(left: &Registers, right: &Registers, top: u8) -> Self {
        match left.as_dense().zip(right.as_dense()) {
            Some((left, right)) => Self::of_arrays(left, right, top),
            None => Self::register_by_register(left, right, top),
        }
    }

    /// Five passes in vectors are faster than one that adds to a counter in memory for each register.
    fn of_arrays(left: &[u8], right: &[u8], top: u8) -> Self {
        let side = |own, other| Side {
            lower: count_where(own, other, top, |own, other| own < other),
            higher: count_where(own, other, top, |own, other| own > other),
        };
        let equal = count_where(left, right, top, |left, right| left == right);
        Self { sides: [side(left, right), side(right, left)], equal }
    }

    fn register_by_register(left: &Registers, right: &Registers, top: u8) -> Self {
        let capped = |rank: u8| usize::from(rank.min(top));
        let top = usize::from(top);
        let mut pairs = [[0u32; RANKS]; RANKS];
        left.as_ref().for_each(|index, rank| pairs[capped(rank)][capped(right.get(index))] += 1);
        // The right registers that were not met stand beside a 0.
        for (rank, count) in (0..=u8::MAX).zip(right.as_ref().counts()) {
            pairs[0][capped(rank)] += count;
        }
        let met: ByRank = from_fn(|j| pairs[1..=top].iter().map(|row| row[j]).sum());
        pairs[0] = from_fn(|j| pairs[0][j] - met[j]);

        let [mut left, mut right] = [Side { lower: [0; RANKS], higher: [0; RANKS] }; 2];
        let mut equal = [0; RANKS];
        for (i, row) in pairs[..=top].iter().enumerate() {
            for (j, &count) in row[..=top].iter().enumerate() {
                match i.cmp(&j) {
                    Ordering::Less => {
                        left.lower[i] += count;
                        right.higher[j] += count;
                    }
                    Ordering::Equal => equal[i] = count,
                    Ordering::Greater => {
                        left.higher[i] += count;
                        right.lower[j] += count;
                    }
                }
            }
        }
        Self { sides: [left, right], equal }
    }
}

/// The ranks of those registers in `own` of which `holds` is true, beside the same register of `other`.
fn count_where(own: &[u8], other: &[u8], top: u8, holds: impl Fn(u8, u8) -> bool) -> ByRank {
    let mut counts = [0; 256];
    let mut block = [0; BLOCK];
    for (own, other) in own.chunks(BLOCK).zip(other.chunks(BLOCK)) {
        host::check_interrupts();
        // The kernel counts every register, and is fastest near the lowest rank. So those that do not belong here are
        // given that rank, and are taken off again.
        let lowest = own.iter().fold(top, |lowest, &rank| lowest.min(rank));
        let mut left_out = 0u16;
        for ((slot, &own), &other) in block.iter_mut().zip(own).zip(other) {
            let belongs = holds(own.min(top), other.min(top));
            *slot = if belongs { own.min(top) } else { lowest };
            left_out += u16::from(!belongs);
        }
        kernel().count(&block[..own.len()], &mut counts);
        counts[usize::from(lowest)] -= u32::from(left_out);
    }
    from_fn(|rank| counts[rank])
}

#[cfg(test)]
mod tests {
    use xxhash_rust::xxh3::xxh3_64_with_seed;

    use super::*;
    use crate::hll::Log2m;
    use crate::memory::Global;

    /// Ranks as some 2^`least` values in each register leave them.
    fn registers(log2m: Log2m, least: u8, seed: u64) -> Registers {
        let mut registers = Registers::with_capacity(log2m, log2m.registers(), Global);
        for index in 0..log2m.registers() as u32 {
            let hash = xxh3_64_with_seed(&index.to_le_bytes(), seed);
            registers.set(index, least + hash.trailing_zeros() as u8);
        }
        registers
    }

    #[test]
    fn arrays_compare_as_they_do_register_by_register() {
        for log2m in [4, 7, 12, 14].map(|log2m| Log2m::new(log2m).unwrap()) {
            for top in [1, 3, 31, 61] {
                for (seed, (least_left, least_right)) in (0..).zip([(0, 0), (0, 3), (20, 1), (28, 29), (58, 60)]) {
                    let (left, right) = (registers(log2m, least_left, seed), registers(log2m, least_right, !seed));
                    for (left, right) in [(&left, &right), (&left, &left)] {
                        assert!(left.as_dense().is_some() && right.as_dense().is_some());
                        assert_eq!(
                            Comparison::of(left, right, top),
                            Comparison::register_by_register(left, right, top)
                        );
                    }
                }
            }
        }
    }
}
