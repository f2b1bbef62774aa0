//! The string value of a Redis or Valkey key that `PFADD` wrote: always 16,384 registers.
//!
//! The header is `HYLL`, the encoding, 3 unused bytes and a cached count of 8. A dense body is one little-endian
//! string of 6-bit registers. A sparse body is runs that cover every register once:
//!
//! | Bits | Run |
//! | --- | --- |
//! | `00nnnnnn` | n + 1 zeros |
//! | `01nnnnnn nnnnnnnn` | n + 1 zeros, with n big-endian |
//! | `1rrrrrnn` | n + 1 registers of rank r + 1 |

use super::cursor::Cursor;
use super::incoming::Incoming;
use super::outgoing::{Outgoing, concat};
use super::{Defect, Format, ranks};
use crate::hll::Sketch;
use crate::memory::{self, Buffer, Global, Vec};

pub const MAGIC: [u8; 4] = *b"HYLL";
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
/// The unused bytes, and a cache that is marked stale. Unmarked, `PFCOUNT` would return it.
const NO_CACHE: [u8; 11] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x80];
const REGISTERS: usize = 1 << 14;
const DENSE_LEN: usize = REGISTERS * 6 / 8;
/// Redis's default `hll-sparse-max-bytes`, less the header.
const MAX_SPARSE_LEN: usize = 3000 - 16;
const MAX_SPARSE_RANK: u8 = 32;

pub fn read(bytes: &[u8]) -> Result<Sketch, Defect> {
    let mut cursor = Cursor(bytes);
    let header = cursor.array::<16>("the header")?;
    if !header.starts_with(&MAGIC) {
        return Err(Defect::Other("it does not start with \"HYLL\""));
    }
    let sketch = Incoming::new(Format::Redis, REGISTERS.ilog2(), "14")?;
    match header[MAGIC.len()] {
        DENSE => sketch.dense(&ranks::from_sixes(cursor.rest(DENSE_LEN, "the registers")?)),
        SPARSE => read_runs(sketch, cursor),
        encoding => Err(Defect::field("the encoding", "0 or 1", encoding)),
    }
}

fn read_runs(sketch: Incoming, mut cursor: Cursor<'_>) -> Result<Sketch, Defect> {
    let mut entries = sketch.sparse(cursor.0.len() / 2);
    let mut start = 0;
    while start < REGISTERS {
        let Ok([run]) = cursor.array("a run") else {
            return Err(Defect::field("the number of registers in its runs", "16384", start as u64));
        };
        let (len, rank) = match run >> 6 {
            0 => (usize::from(run) + 1, 0),
            1 => {
                let [low] = cursor.array("the length of a run")?;
                (usize::from(u16::from_be_bytes([run & 63, low])) + 1, 0)
            }
            _ => (usize::from(run & 3) + 1, (run >> 2 & 31) + 1),
        };
        if start + len > REGISTERS {
            return Err(Defect::Other("a run goes past the last of the 16384 registers"));
        }
        if rank > 0 {
            (start..start + len).try_for_each(|index| entries.add(index as u32, rank))?;
        }
        start += len;
    }
    cursor.finish().map(|()| entries.finish())
}

pub fn write<B: Buffer>(sketch: Outgoing<'_>) -> B {
    let ranks = sketch.ranks();
    let (encoding, body) = runs(&ranks).map_or_else(|| (DENSE, pack(&ranks)), |runs| (SPARSE, runs));
    concat(&[&MAGIC, &[encoding], &NO_CACHE, &body])
}

/// The sparse body, if Redis would keep these registers sparse.
fn runs(ranks: &[u8]) -> Option<Vec<u8>> {
    let mut runs = memory::with_capacity(MAX_SPARSE_LEN + REGISTERS / 4, Global);
    for stretch in ranks.chunk_by(u8::eq) {
        match (stretch[0], stretch.len() - 1) {
            (0, n @ ..64) => runs.push(n as u8),
            (0, n) => runs.extend((0x4000 | n as u16).to_be_bytes()),
            (rank @ ..=MAX_SPARSE_RANK, _) => {
                runs.extend(stretch.chunks(4).map(|run| 0x80 | (rank - 1) << 2 | (run.len() - 1) as u8));
            }
            _ => return None,
        }
        if runs.len() > MAX_SPARSE_LEN {
            return None;
        }
    }
    Some(runs)
}

fn pack(ranks: &[u8]) -> Vec<u8> {
    let mut packed = memory::zeroed(DENSE_LEN, Global);
    for (four, three) in ranks.as_chunks::<4>().0.iter().zip(packed.as_chunks_mut::<3>().0) {
        let [bytes @ .., _] = four.iter().rev().fold(0, |word, &rank| word << 6 | u32::from(rank)).to_le_bytes();
        *three = bytes;
    }
    packed
}
