//! The stored form, which `docs/storage.md` specifies: a header, the gaps between ascending hashes, and their tallies.
//!
//! A gap is the number of hashes that were passed over, so any bits decode to ascending hashes. A reader can therefore
//! stop at the θ that it needs, with the rest unchecked. A union of many sketches reads a few hashes of each.

use super::{ALL, Defect, Error, Family, Header, Log2k, Member, Result};
use crate::bit_string::{BitWriter, bit_length};
use crate::host;
use crate::key::KeyKind;
use crate::memory::Buffer;
use crate::statistics::{Bounds, Confidence, Sampling};

pub const VERSION: u8 = 1;
/// No `hll` or `cms` starts with this byte.
const FORMAT: u8 = 0xd0 | VERSION;
pub const HEADER: usize = 18;

/// The widest tally of a stored sketch, and of a partial state. See [`Member`].
pub(super) const STORED_TALLY_BITS: usize = 63;
pub(super) const STATE_TALLY_BITS: usize = 64;

/// All that the first [`HEADER`] bytes tell.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub header: Header,
    /// The number of hashes.
    pub retained: usize,
    /// At least 1, so that no hash is claimed without bytes to show for it.
    pub(super) gap_bits: usize,
    pub(super) tally_bits: usize,
}

impl Layout {
    /// Validates and reads the start of a stored sketch of `len` bytes.
    pub fn parse(start: &[u8], len: usize) -> Result<Self> {
        Self::parse_with(start, len, STORED_TALLY_BITS)
    }

    #[inline]
    pub(super) fn parse_with(start: &[u8], len: usize, most_tally_bits: usize) -> Result<Self> {
        Error::check_size(len)?;
        if let Some(&format) = start.first().filter(|&&format| format != FORMAT) {
            return Err(Defect::Format(format).into());
        }
        let &[_, family, kind, log2k, gap_bits, tally_bits, a, b, c, d, theta @ ..] =
            start.first_chunk::<HEADER>().ok_or(Defect::ShortHeader { expected: HEADER, actual: len })?;
        let family = Family::ALL.into_iter().find(|&known| known as u8 == family).ok_or(Defect::Family(family))?;
        let goes_with_hash = |&kind: &KeyKind| (kind == KeyKind::None) == (family == Family::DataSketches);
        let header = Header {
            family,
            kind: KeyKind::from_byte(kind).filter(goes_with_hash).ok_or(Defect::Kind(kind))?,
            log2k: Log2k::new(log2k.into()).map_err(|_| Defect::Range("log2k"))?,
            theta: u64::from_le_bytes(theta),
        };
        let retained = u32::from_le_bytes([a, b, c, d]) as usize;
        let layout = Self { header, retained, gap_bits: gap_bits.into(), tally_bits: tally_bits.into() };
        let defect = if !(1..=ALL).contains(&header.theta) {
            Defect::Range("theta")
        } else if retained > header.log2k.k() || retained as u64 > header.theta {
            Defect::Range("number of hashes")
        } else if !(1..=63).contains(&gap_bits) {
            Defect::Range("number of bits for a gap")
        } else if layout.tally_bits > most_tally_bits {
            Defect::Range("number of bits for a tally")
        } else if len != layout.end() {
            Defect::Length { expected: layout.end(), actual: len }
        } else {
            return Ok(layout);
        };
        Err(defect.into())
    }

    /// The narrowest layout of these members, which ascend.
    #[inline]
    pub(super) fn of(header: Header, members: impl Iterator<Item = Member>) -> Self {
        let (mut retained, mut next, mut gaps, mut tallies) = (0, 0, 1, 0);
        for (hash, tally) in members {
            (retained, gaps, tallies, next) = (retained + 1, gaps | (hash - next), tallies | tally, hash + 1);
        }
        Self { header, retained, gap_bits: bit_length(gaps), tally_bits: bit_length(tallies) }
    }

    #[inline]
    pub(super) fn tallies_start(&self) -> usize {
        HEADER + (self.retained * self.gap_bits).div_ceil(8)
    }

    /// The bytes of the whole sketch.
    #[inline]
    pub fn end(&self) -> usize {
        self.tallies_start() + (self.retained * self.tally_bits).div_ceil(8)
    }

    pub(super) fn sampling(&self) -> Sampling {
        Sampling::new(self.header.theta, ALL)
    }

    /// The estimated number of members, which is exact while θ is [`ALL`].
    pub fn estimate(&self) -> f64 {
        self.sampling().estimate(self.retained)
    }

    pub fn bounds(&self, confidence: Confidence) -> Bounds {
        self.sampling().bounds(self.retained, confidence)
    }

    /// `prefix`, and then the members that this is the layout of.
    fn write<B: Buffer>(&self, prefix: &[u8], members: &[Member]) -> B {
        let Header { family, kind, log2k, theta } = self.header;
        let mut buffer = B::zeroed(prefix.len() + self.end());
        let (before, bytes) = buffer.split_at_mut(prefix.len());
        before.copy_from_slice(prefix);
        let (gap_bits, tally_bits) = (self.gap_bits, self.tally_bits);
        bytes[..6].copy_from_slice(&[FORMAT, family as u8, kind as u8, log2k.get(), gap_bits as u8, tally_bits as u8]);
        bytes[6..10].copy_from_slice(&(self.retained as u32).to_le_bytes());
        bytes[10..HEADER].copy_from_slice(&theta.to_le_bytes());

        let (gaps, tallies) = bytes[HEADER..].split_at_mut(self.tallies_start() - HEADER);
        let (mut gaps, mut tallies, mut next) = (BitWriter::new(gaps), BitWriter::new(tallies), 0);
        for (step, &(hash, tally)) in members.iter().enumerate() {
            host::poll(step);
            gaps.push(hash - next, gap_bits);
            tallies.push(tally, tally_bits);
            next = hash + 1;
        }
        gaps.finish();
        tallies.finish();
        buffer
    }
}

/// The stored form of at most k members, which ascend and are below θ.
pub(crate) fn encode<B: Buffer>(header: Header, members: &[Member]) -> Result<B> {
    let layout = Layout::of(header, members.iter().copied());
    if layout.tally_bits > STORED_TALLY_BITS { Err(Error::Overflow) } else { Ok(layout.write(&[], members)) }
}

/// A partial state: a byte that tells which, and then the stored form with tallies of any size.
pub(super) fn encode_state<B: Buffer>(tag: u8, header: Header, members: &[Member]) -> B {
    Layout::of(header, members.iter().copied()).write(&[tag], members)
}
