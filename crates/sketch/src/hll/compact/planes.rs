//! Every register in two or three bits: a PLANES body.
//!
//! Most registers of a sketch lie in a narrow [`Band`] of ranks. The body is the band's depth and base, a byte each,
//! then the planes that hold each register's code, and then a unary number for each register that escapes the band.

use super::ones::Ones;
use super::unary;
use crate::hll::{Defect, Log2m, RegistersRef, Regwidth};
use crate::host;
use crate::simd::{BLOCK, Band, Counts, PLANE, TILE, kernel};

/// The ranks outside a band in the order of their numbers: the nearest first, and of two as near, the higher.
fn outliers(band: Band, max_rank: u8) -> impl Iterator<Item = u8> {
    let (mut above, mut below) = ((band.base + (band.escape() - 1)..=max_rank).skip(1), (0..band.base).rev());
    let mut upward = false;
    std::iter::from_fn(move || {
        upward = !upward;
        if upward { above.next().or_else(|| below.next()) } else { below.next().or_else(|| above.next()) }
    })
}

/// Whether registers can have every rank of the band.
fn fits(band: Band, max_rank: u8) -> bool {
    band.base.checked_add(band.escape() - 1).is_some_and(|highest| highest <= max_rank)
}

/// A valid body.
#[derive(Clone, Copy)]
pub struct Planes<'a> {
    /// The planes, and then the escapes.
    bytes: &'a [u8],
    band: Band,
    max_rank: u8,
}

impl<'a> Planes<'a> {
    pub fn parse(body: &'a [u8], log2m: Log2m, regwidth: Regwidth) -> Result<Self, Defect> {
        let cut = Defect::Coded("its planes do not fit its length");
        let (&[depth, base], bytes) = body.split_first_chunk().ok_or(cut)?;
        let (band, max_rank) = (Band { depth, base }, regwidth.max_rank());
        if !matches!(depth, 2 | 3) || !fits(band, max_rank) || log2m.registers() < TILE {
            return Err(Defect::Coded("its planes do not suit its parameters"));
        }
        let planes = bytes.get(..band.planes_len(log2m.registers())).ok_or(cut)?;
        let (mut marks, mut escapes) = ([0; BLOCK / 8], 0);
        for (block, planes) in planes.chunks(band.planes_len(BLOCK)).enumerate() {
            poll(block);
            escapes += kernel().find_escapes(planes, band, &mut marks[..planes.len() / usize::from(depth)]);
        }
        let numbers = unary::survey(bytes, planes.len()..bytes.len(), usize::from(max_rank - band.escape()));
        if numbers.is_none_or(|(numbers, _)| numbers != escapes) {
            return Err(Defect::Coded("it must have one rank for each escape, and none too high"));
        }
        Ok(Self { bytes, band, max_rank })
    }

    /// Keeps the higher of each dense register and this body's.
    pub fn raise(self, dense: &mut [u8]) {
        let mut decoder = Decoder::new(self, dense.len());
        for (block, dense) in dense.chunks_mut(BLOCK).enumerate() {
            poll(block);
            decoder.raise_next(dense);
        }
    }

    /// Calls `visit` with the index of the first register and the registers, a block at a time.
    pub fn for_each_block(self, registers: usize, mut visit: impl FnMut(usize, &[u8])) {
        let mut decoder = Decoder::new(self, registers);
        for start in (0..registers).step_by(BLOCK) {
            poll(start / BLOCK);
            let dense = &mut [0; BLOCK][..registers.min(BLOCK)];
            decoder.raise_next(dense);
            visit(start, dense);
        }
    }
}

#[inline]
fn poll(block: usize) {
    host::poll(block * BLOCK + BLOCK - 1);
}

/// Reads a body a block at a time.
struct Decoder<'a> {
    band: Band,
    planes: &'a [u8],
    numbers: unary::Batches<'a, BLOCK>,
    /// The rank of an escape, by the bits in its number.
    ranks: [u8; 256],
    /// The rank of each register in the block that escapes. The others are left from earlier blocks.
    escaped: [u8; BLOCK],
}

impl<'a> Decoder<'a> {
    #[inline(always)]
    fn new(Planes { bytes, band, max_rank }: Planes<'a>, registers: usize) -> Self {
        let (planes, numbers) = bytes.split_at(band.planes_len(registers));
        let mut ranks = [0; 256];
        ranks[1..].iter_mut().zip(outliers(band, max_rank)).for_each(|(place, rank)| *place = rank);
        Self { band, planes, numbers: unary::Batches::new(numbers), ranks, escaped: [0; BLOCK] }
    }

    fn raise_next(&mut self, dense: &mut [u8]) {
        let planes = self.planes.split_off(..self.band.planes_len(dense.len())).expect("the planes are whole");
        let (marks, escaped) = (&mut [0; BLOCK / 8][..dense.len() / 8], &mut self.escaped[..dense.len()]);
        let mut lens = self.numbers.next_lens(kernel().find_escapes(planes, self.band, marks));
        let mut found = [0; TILE + 8];
        for (marks, escaped) in marks.as_chunks().0.iter().zip(escaped.as_chunks_mut::<TILE>().0) {
            let indexes = escaping(marks, &mut found);
            for (&index, &len) in indexes.iter().zip(lens.split_off(..indexes.len()).expect("they were counted")) {
                escaped[usize::from(index)] = self.ranks[usize::from(len)];
            }
        }
        kernel().raise_planes(dense, planes, self.band, escaped);
    }
}

/// The registers of a tile that are marked, in stored order.
#[inline(always)]
fn escaping<'a>(marks: &[u8; PLANE], found: &'a mut [u8; TILE + 8]) -> &'a [u8] {
    static REGISTERS: Ones = Ones::scaled(PLANE as u8);
    let mut len = 0;
    for (i, &byte) in marks.iter().enumerate() {
        len += REGISTERS.write(byte, i as u8, &mut found[len % TILE..]);
    }
    &found[..len]
}

/// A body to be written.
pub struct Draft<'a> {
    registers: RegistersRef<'a>,
    band: Band,
    max_rank: u8,
    len: usize,
}

impl<'a> Draft<'a> {
    /// With the band that takes the fewest bytes, and in a tie the lowest depth and base. `None` if no band suits.
    pub fn new(registers: RegistersRef<'a>, counts: &Counts, regwidth: Regwidth) -> Option<Self> {
        let (m, max_rank) = (registers.log2m.registers(), regwidth.max_rank());
        if m < TILE {
            return None;
        }
        // An escape takes the time of some 30 other registers. Two planes would stay the shorter until half escape.
        let few_escape =
            |band: &Band| m - counts[band.base.into()..][..band.escape().into()].iter().sum::<u32>() as usize <= m / 6;
        let draft = |band: Band| {
            let bits = outliers(band, max_rank).zip(1..).map(|(rank, bits)| bits * counts[usize::from(rank)] as usize);
            Self { registers, band, max_rank, len: 2 + band.planes_len(m) + bits.sum::<usize>().div_ceil(8) }
        };
        let bands = [2, 3].into_iter().flat_map(|depth| (0..=max_rank).map(move |base| Band { depth, base }));
        bands.filter(|&band| fits(band, max_rank)).filter(few_escape).map(draft).min_by_key(Self::len)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn write(&self, body: &mut [u8]) {
        let Self { registers, band, max_rank, .. } = *self;
        body[..2].copy_from_slice(&[band.depth, band.base]);
        let (planes, escapes) = body[2..].split_at_mut(band.planes_len(registers.log2m.registers()));
        let (mut escapes, mut numbers, mut found) = (unary::Writer::new(escapes), [0; 256], [0; TILE + 8]);
        outliers(band, max_rank).enumerate().for_each(|(number, rank)| numbers[usize::from(rank)] = number as u8);
        let mut blocks = planes.chunks_mut(band.planes_len(BLOCK)).enumerate();
        registers.for_each_block(|_, dense| {
            for (dense, (block, planes)) in dense.chunks(BLOCK).zip(&mut blocks) {
                poll(block);
                kernel().split_planes(dense, band, planes);
                let marks = &mut [0; BLOCK / 8][..dense.len() / 8];
                kernel().find_escapes(planes, band, marks);
                for (marks, tile) in marks.as_chunks().0.iter().zip(dense.as_chunks::<TILE>().0) {
                    for &index in escaping(marks, &mut found) {
                        escapes.push(numbers[usize::from(tile[usize::from(index)])].into());
                    }
                }
            }
        });
    }
}
