//! A stored sketch, read in place.

use super::format::{HEADER, Layout, STATE_TALLY_BITS};
use super::{Defect, Error, Header, Member, Result};
use crate::bit_string::{read_bits, read_eight};
use crate::host;
use crate::memory::{self, Global, Memory, Vec};
use crate::statistics::{Bounds, Confidence};

/// The most rows of a histogram.
const MOST_ROWS: i32 = 1_000_000;

/// Bytes with a valid header, and as many as that asks for. Whatever the rest holds, it reads as a valid sample.
#[derive(Clone, Copy)]
pub struct ThetaRef<'a> {
    layout: Layout,
    bytes: &'a [u8],
}

impl<'a> ThetaRef<'a> {
    /// Takes constant time.
    #[inline]
    pub fn open(bytes: &'a [u8]) -> Result<Self> {
        Ok(Self { layout: Layout::parse(bytes, bytes.len())?, bytes })
    }

    /// Checks every byte: it takes only what the encoder writes.
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        Self::open(bytes)?.checked()
    }

    /// The tag of a partial state, and its sketch.
    pub(super) fn parse_state(bytes: &'a [u8]) -> Result<(u8, Self)> {
        let (&tag, bytes) = bytes.split_first().ok_or(Error::StateVersion)?;
        Ok((tag, Self { layout: Layout::parse_with(bytes, bytes.len(), STATE_TALLY_BITS)?, bytes }.checked()?))
    }

    fn checked(self) -> Result<Self> {
        let (layout, narrowest) = (self.layout, Layout::of(self.header(), self.members()));
        let is_padded = |bits: usize, end: usize| match layout.retained * bits % 8 {
            0 => true,
            used => self.bytes[end - 1] >> used == 0,
        };
        if narrowest.retained < layout.retained {
            Err(Defect::AboveTheta(narrowest.retained).into())
        } else if narrowest.gap_bits != layout.gap_bits || !is_padded(layout.gap_bits, layout.tallies_start()) {
            Err(Defect::Packing("gaps").into())
        } else if narrowest.tally_bits != layout.tally_bits || !is_padded(layout.tally_bits, layout.end()) {
            Err(Defect::Packing("tallies").into())
        } else {
            Ok(self)
        }
    }

    #[inline]
    pub fn layout(self) -> Layout {
        self.layout
    }

    #[inline]
    pub fn header(self) -> Header {
        self.layout.header
    }

    /// Whether it is known to be the empty set.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.header().is_empty_with(self.layout.retained)
    }

    /// In ascending order of hash.
    pub fn members(self) -> impl Iterator<Item = Member> {
        self.below(self.header().theta)
    }

    /// The members below a θ that is no higher than the sketch's. No others are read.
    #[inline]
    pub(super) fn below(self, theta: u64) -> impl Iterator<Item = Member> {
        let tally = self.tallies();
        self.hashes_below(theta).into_iter().enumerate().map(move |(place, hash)| {
            host::poll(place);
            (hash, tally(place))
        })
    }

    /// Gives the tally of the member at a place.
    #[inline]
    pub(super) fn tallies(self) -> impl Fn(usize) -> u64 {
        let (tallies, bits) = (&self.bytes[self.layout.tallies_start()..], self.layout.tally_bits);
        #[inline(always)]
        move |place| read_bits(tallies, place * bits, bits)
    }

    pub(super) fn hashes_below(self, theta: u64) -> std::vec::Vec<u64> {
        let (gaps, Layout { gap_bits: bits, retained, .. }) = (&self.bytes[HEADER..], self.layout);
        let (mut hashes, mut next) = (memory::scratch(retained), 0);
        // No sum overflows: it starts below θ, and adds one gap below 2^63 or eight below 2^56.
        for group in 0..retained / 8 {
            let Some(eight) = read_eight(&gaps[group * bits..], bits).filter(|_| next < theta) else { break };
            host::poll(group);
            hashes.extend_from_slice(&eight.map(|gap| {
                next += gap + 1;
                next - 1
            }));
        }
        while hashes.len() < retained && next < theta {
            host::poll(hashes.len());
            next += read_bits(gaps, hashes.len() * bits, bits) + 1;
            hashes.push(next - 1);
        }
        hashes.truncate(hashes.len() - hashes.iter().rev().take_while(|&&hash| hash >= theta).count());
        hashes
    }

    /// At most one item for each of its members, in a vector.
    #[inline]
    pub(super) fn gather<T, A: Memory>(self, items: impl Iterator<Item = T>, memory: A) -> Vec<T, A> {
        let mut gathered = memory::with_capacity(self.layout.retained, memory);
        items.for_each(|item| gathered.push(item));
        gathered
    }

    /// How many members have each tally from 1 to `up_to`, the last of which stands for that or more. `None` is the
    /// empty set.
    pub fn histogram(
        sketch: Option<Self>,
        up_to: i32,
        confidence: Confidence,
    ) -> Result<impl Iterator<Item = (i64, Bounds)> + use<>> {
        if !(1..=MOST_ROWS).contains(&up_to) {
            return Err(Error::parameter("up_to", "between 1 and 1000000", up_to));
        }
        let mut kept: Vec<u32> = memory::zeroed(up_to as usize + 1, Global);
        sketch.into_iter().flat_map(Self::members).for_each(|(_, tally)| kept[tally.min(up_to as u64) as usize] += 1);
        let sampling = sketch.map(|sketch| sketch.layout.sampling());
        Ok((0..).zip(kept).skip(1).map(move |(tally, kept)| {
            (tally, sampling.map_or(Bounds::exact(0), |sampling| sampling.bounds(kept as usize, confidence)))
        }))
    }
}
