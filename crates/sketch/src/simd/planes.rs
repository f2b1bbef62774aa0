//! The kernels for registers in bit planes. They are written once, and each set of kernels compiles them for its own
//! vectors.
//!
//! A tile is 256 registers, as 32 bytes for each plane, the lowest plane first. Register 32·j + i has its code in
//! bit j of byte i. So one shift and one mask of a whole plane give a bit of 32 neighbours, and no byte has to move.

/// The registers in a tile.
pub const TILE: usize = 256;

/// The bytes in one plane of a tile.
pub const PLANE: usize = TILE / 8;

/// The ranks that have a code: the code is the rank less `base`. The highest code is the escape, for any other rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Band {
    /// The number of planes, 2 or 3.
    pub depth: u8,
    pub base: u8,
}

impl Band {
    /// The escape, which is also the number of ranks in the band.
    #[inline]
    pub fn escape(self) -> u8 {
        (1 << self.depth) - 1
    }

    /// The bytes that the planes of so many registers take.
    #[inline]
    pub fn planes_len(self, registers: usize) -> usize {
        registers / 8 * usize::from(self.depth)
    }
}

/// Evaluates a kernel with the depth as a constant.
macro_rules! at_depth {
    ($band:ident, $kernel:ident $arguments:tt) => {
        if $band.depth == 2 { $kernel::<2> $arguments } else { $kernel::<3> $arguments }
    };
}

/// Raises each register to the rank of its code. An escape has its rank in `escaped`.
#[inline(always)]
pub(super) fn raise(dense: &mut [u8], planes: &[u8], band: Band, escaped: &[u8]) {
    at_depth!(band, raise_tiles(dense, planes, band.base, escaped))
}

#[inline(always)]
fn raise_tiles<const DEPTH: usize>(dense: &mut [u8], planes: &[u8], base: u8, escaped: &[u8]) {
    let tiles = planes.as_chunks::<PLANE>().0.as_chunks::<DEPTH>().0;
    for ((dense, tile), escaped) in
        dense.as_chunks_mut::<TILE>().0.iter_mut().zip(tiles).zip(escaped.as_chunks::<TILE>().0)
    {
        let mut tile = *tile;
        for (row, escaped) in dense.as_chunks_mut::<PLANE>().0.iter_mut().zip(escaped.as_chunks::<PLANE>().0).rev() {
            for (i, (register, &escaped)) in row.iter_mut().zip(escaped).enumerate() {
                // The top bit of each byte is this row's, and doubling the byte brings up the next.
                let (mut rank, mut escape) = (base, true);
                for (place, plane) in tile.iter_mut().enumerate() {
                    let set = (plane[i] as i8) < 0;
                    plane[i] = plane[i].wrapping_add(plane[i]);
                    rank = rank.wrapping_add(if set { 1 << place } else { 0 });
                    escape &= set;
                }
                *register = (*register).max(if escape { escaped } else { rank });
            }
        }
    }
}

/// Writes the code of each register.
#[inline(always)]
pub(super) fn split(dense: &[u8], band: Band, planes: &mut [u8]) {
    at_depth!(band, split_tiles(dense, band.base, planes))
}

#[inline(always)]
fn split_tiles<const DEPTH: usize>(dense: &[u8], base: u8, planes: &mut [u8]) {
    let tiles = planes.as_chunks_mut::<PLANE>().0.as_chunks_mut::<DEPTH>().0;
    for (dense, written) in dense.as_chunks::<TILE>().0.iter().zip(tiles) {
        let mut tile = [[0u8; PLANE]; DEPTH];
        for row in dense.as_chunks::<PLANE>().0.iter().rev() {
            for (i, register) in row.iter().enumerate() {
                let code = register.wrapping_sub(base).min((1 << DEPTH) - 1);
                for (place, plane) in tile.iter_mut().enumerate() {
                    plane[i] = plane[i].wrapping_add(plane[i]) | code >> place & 1;
                }
            }
        }
        *written = tile;
    }
}

/// Writes one plane for each tile, whose bits are set at the escapes, and counts them.
#[inline(always)]
pub(super) fn find_escapes(planes: &[u8], band: Band, escapes: &mut [u8]) -> usize {
    at_depth!(band, find_in_tiles(planes, escapes));
    escapes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word).count_ones() as usize).sum()
}

#[inline(always)]
fn find_in_tiles<const DEPTH: usize>(planes: &[u8], escapes: &mut [u8]) {
    let tiles = planes.as_chunks::<PLANE>().0.as_chunks::<DEPTH>().0;
    for (escapes, tile) in escapes.as_chunks_mut::<PLANE>().0.iter_mut().zip(tiles) {
        for (i, escapes) in escapes.iter_mut().enumerate() {
            *escapes = tile.iter().fold(u8::MAX, |all, plane| all & plane[i]);
        }
    }
}
