//! The loops over registers: AVX2 where the processor has it, portable code elsewhere.
//!
//! *Packed* registers are `width` bits each, from the most significant bit on, as they are stored. *Dense*
//! registers are one byte each. Every kernel takes any count of registers and any width from 1 to 8, but for
//! those of a compact sketch's *planes*, which take whole tiles.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx2;
mod planes;
mod portable;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

pub use self::planes::{Band, PLANE, TILE};
use crate::host;

/// How many registers hold each value.
pub type Counts = [u32; 256];

/// Registers handled between two checks for interrupts. A multiple of 8, so packed slabs start on a byte.
const SLAB: usize = 1 << 22;

/// Registers unpacked at a time onto the stack. They stay in the first-level cache.
pub const BLOCK: usize = 4096;

/// A word of so many bits lies within four bytes wherever it starts.
pub const MOST_WORD_BITS: usize = 25;

/// One implementation of the kernels.
pub struct Kernel {
    name: &'static str,
    raise_packed: fn(&mut [u8], &[u8], usize),
    unpack: fn(&mut [u8], &[u8], usize),
    unpack_sparse: fn(&mut [u32], &[u8], usize),
    pack: fn(&[u8], usize, &mut [u8]),
    count: fn(&[u8], &mut Counts),
    raise: fn(&mut [u8], &[u8]),
    above: fn(&[u8], &[u8], &mut [u64]),
    raise_planes: fn(&mut [u8], &[u8], Band, &[u8]),
    split_planes: fn(&[u8], Band, &mut [u8]),
    find_escapes: fn(&[u8], Band, &mut [u8]) -> usize,
}

static ACTIVE: LazyLock<&Kernel> = LazyLock::new(|| {
    let forced = std::env::var_os("HLL_KERNEL").is_some_and(|name| name == portable::KERNEL.name);
    Kernel::available().last().filter(|_| !forced).unwrap_or(&portable::KERNEL)
});

/// The fastest kernel that this processor runs, unless the environment has `HLL_KERNEL=portable`.
#[inline]
pub fn kernel() -> &'static Kernel {
    &ACTIVE
}

/// The bytes that `registers` packed registers take.
#[inline]
pub fn packed_len(registers: usize, width: usize) -> usize {
    (registers * width).div_ceil(8)
}

/// Calls `work` on consecutive ranges of `0..len`, checking for interrupts between slabs.
#[inline]
fn in_steps(len: usize, step: usize, mut work: impl FnMut(std::ops::Range<usize>)) {
    for start in (0..len).step_by(step) {
        if start > 0 && start % SLAB == 0 {
            host::check_interrupts();
        }
        work(start..len.min(start + step));
    }
}

#[inline]
fn check_tiles(registers: usize, planes: &[u8], band: Band) {
    assert!(matches!(band.depth, 2 | 3) && registers <= BLOCK && registers.is_multiple_of(TILE));
    assert_eq!(planes.len(), band.planes_len(registers));
}

impl Kernel {
    /// Every kernel that this processor runs, slowest first.
    pub fn available() -> impl Iterator<Item = &'static Self> {
        let kernels = std::iter::once(&portable::KERNEL);
        #[cfg(target_arch = "x86_64")]
        let kernels = kernels.chain(avx2::detect());
        kernels
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Raises each dense register to the packed one, unpacking on the way.
    pub fn raise_packed(&self, dense: &mut [u8], packed: &[u8], width: usize) {
        assert!((1..=8).contains(&width) && packed.len() >= packed_len(dense.len(), width));
        in_steps(dense.len(), SLAB, |range| {
            let packed = &packed[range.start / 8 * width..];
            (self.raise_packed)(&mut dense[range], packed, width);
        });
    }

    /// Raises each register of `dense` to that of `other`.
    pub fn raise(&self, dense: &mut [u8], other: &[u8]) {
        assert_eq!(dense.len(), other.len());
        in_steps(dense.len(), SLAB, |range| {
            (self.raise)(&mut dense[range.clone()], &other[range]);
        });
    }

    /// Packs registers that all fit in `width` bits.
    pub fn pack(&self, dense: &[u8], width: usize, packed: &mut [u8]) {
        assert!((1..=8).contains(&width) && packed.len() == packed_len(dense.len(), width));
        in_steps(dense.len(), SLAB, |range| {
            let bytes = range.start / 8 * width..packed_len(range.end, width);
            (self.pack)(&dense[range], width, &mut packed[bytes]);
        });
    }

    /// Raises each register of a block to the rank of its code in the planes. An escape has its rank in `escaped`.
    pub fn raise_planes(&self, dense: &mut [u8], planes: &[u8], band: Band, escaped: &[u8]) {
        check_tiles(dense.len(), planes, band);
        (self.raise_planes)(dense, planes, band, &escaped[..dense.len()]);
    }

    /// Writes the planes of a block.
    pub fn split_planes(&self, dense: &[u8], band: Band, planes: &mut [u8]) {
        check_tiles(dense.len(), planes, band);
        (self.split_planes)(dense, band, planes);
    }

    /// Counts the escapes in the planes of a block, and marks them in `escapes`, which is laid out as one plane.
    pub fn find_escapes(&self, planes: &[u8], band: Band, escapes: &mut [u8]) -> usize {
        check_tiles(8 * escapes.len(), planes, band);
        (self.find_escapes)(planes, band, escapes)
    }

    /// Adds the registers' values to `counts`.
    pub fn count(&self, dense: &[u8], counts: &mut Counts) {
        in_steps(dense.len(), BLOCK, |range| (self.count)(&dense[range], counts));
    }

    /// Calls `visit` with the index of the first register and the registers, unpacked a block at a time.
    pub fn for_each_block(&self, packed: &[u8], width: usize, registers: usize, mut visit: impl FnMut(usize, &[u8])) {
        #[repr(align(64))]
        struct Aligned([u8; BLOCK]);
        assert!((1..=8).contains(&width) && packed.len() >= packed_len(registers, width));
        let mut block = Aligned([0; BLOCK]);
        in_steps(registers, BLOCK, |range| {
            let block = &mut block.0[..range.len()];
            (self.unpack)(block, &packed[range.start / 8 * width..], width);
            visit(range.start, block);
        });
    }

    /// Calls `visit` with all whole words of a big-endian bit string, unpacked a run at a time.
    pub fn for_each_run_of_words(&self, packed: &[u8], word_bits: usize, mut visit: impl FnMut(&[u32])) {
        const RUN: usize = 512;
        assert!((1..=MOST_WORD_BITS).contains(&word_bits));
        let mut run = [0; RUN];
        in_steps(packed.len() * 8 / word_bits, RUN, |range| {
            let run = &mut run[..range.len()];
            (self.unpack_sparse)(run, &packed[range.start / 8 * word_bits..], word_bits);
            visit(run);
        });
    }

    /// Calls `visit`, in order, with the index of each register that is above the one in `floor`.
    /// With no `floor`, those are the registers that are not 0.
    pub fn for_each_above(&self, dense: &[u8], floor: Option<&[u8]>, mut visit: impl FnMut(usize)) {
        self.masks_above(dense, floor, |start, masks| {
            for (word, &mask) in masks.iter().enumerate() {
                let mut rest = mask;
                while rest != 0 {
                    visit(start + word * 64 + rest.trailing_zeros() as usize);
                    rest &= rest - 1;
                }
            }
        });
    }

    /// How many registers [`Self::for_each_above`] would visit.
    pub fn count_above(&self, dense: &[u8], floor: Option<&[u8]>) -> usize {
        let mut above = 0;
        self.masks_above(dense, floor, |_, masks| {
            above += masks.iter().map(|mask| mask.count_ones()).sum::<u32>() as usize;
        });
        above
    }

    fn masks_above(&self, dense: &[u8], floor: Option<&[u8]>, mut visit: impl FnMut(usize, &[u64])) {
        static ZEROS: [u8; BLOCK] = [0; BLOCK];
        in_steps(dense.len(), BLOCK, |range| {
            let masks = &mut [0; BLOCK / 64][..range.len().div_ceil(64)];
            let floor = floor.map_or(&ZEROS[..range.len()], |floor| &floor[range.clone()]);
            (self.above)(&dense[range.clone()], floor, masks);
            visit(range.start, masks);
        });
    }
}
