//! Stored bytes to a view: the one place that validates a sketch.
//!
//! | Byte | Bits, high to low |
//! | --- | --- |
//! | 0 | 4: storage version. 1: whether it is compact. 3: [`Representation`]. |
//! | 1 | 3: regwidth − 1. 5: log2m. |
//! | 2 | 1: padding. 1: sparseon. 6: the cutoff of [`Expthresh`](super::Expthresh). |
//! | 3, 4 | Version 2 only: the [`Family`], and the [`KeyKind`]. |
//!
//! An EXPLICIT body is big-endian hashes, ascending as signed numbers. A SPARSE body is one word for each
//! register that is set, index above value. A FULL body is every register. Both are packed from the most
//! significant bit. [`compact`](super::compact) has the other bodies. `docs/storage.md` is the specification.

use super::compact::{List, Listing, Planes};
use super::view::Layout;
use super::{Contents, Defect, Error, Family, HashesRef, Header, HllRef, RegistersRef, Representation, Result, Shape};
use crate::key::KeyKind;

/// What a stored sketch's header says, checked against its length.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    pub header: Header,
    pub representation: Representation,
}

impl Envelope {
    /// The longest header.
    pub const MAX_LEN: usize = 5;

    /// What a compact sketch adds to the number of its representation.
    const COMPACT: u8 = 8;

    /// Reads the header of a value of `len` bytes from `start`: its first [`Self::MAX_LEN`] bytes, or more.
    /// This validates everything if the representation [takes any bytes](Representation::takes_any_bytes).
    #[inline]
    pub fn parse(start: &[u8], len: usize) -> Result<Self> {
        Error::check_size("an hll sketch", len)?;
        let short = |expected| Defect::ShortHeader { expected, actual: len };
        let &[tag, size, options] = start.first_chunk().ok_or(short(3))?;
        let (family, kind) = match tag >> 4 {
            1 => (Family::Murmur3, KeyKind::None),
            2 => {
                let &[.., family, kind] = start.first_chunk::<5>().ok_or(short(5))?;
                let known = Family::ALL.get(usize::from(family)).filter(|_| family != 0);
                (*known.ok_or(Defect::Family(family))?, KeyKind::from_byte(kind).ok_or(Defect::Kind(kind))?)
            }
            version => return Err(Defect::Version(version).into()),
        };
        let compact = tag & Self::COMPACT != 0;
        let representation = match tag & 7 {
            _ if compact && family == Family::Murmur3 => return Err(Defect::Representation(tag & 15).into()),
            0 => Representation::Undefined,
            1 => Representation::Empty,
            2 => Representation::Explicit,
            3 => Representation::Sparse,
            4 => Representation::Full,
            unknown if !compact => return Err(Defect::Representation(unknown).into()),
            5 => Representation::Short,
            6 => Representation::Gaps,
            _ => Representation::Planes,
        };
        let header = Header { family, shape: Shape::from_bytes([size, options])?, kind, compact };
        let envelope = Self { header, representation };
        envelope.check(len - envelope.header_len())?;
        Ok(envelope)
    }

    /// The representation as it is stored, with the mark of a compact sketch.
    #[inline]
    pub fn number(self) -> u8 {
        self.representation as u8 | if self.header.compact { Self::COMPACT } else { 0 }
    }

    /// The name of that number.
    pub fn name(self) -> String {
        [if self.header.compact { "COMPACT " } else { "" }, self.representation.name()].concat()
    }

    /// The bytes before the body.
    #[inline]
    pub(super) fn header_len(self) -> usize {
        if self.header.version() == 1 { 3 } else { Self::MAX_LEN }
    }

    #[inline]
    fn check(self, body_len: usize) -> Result<(), Defect> {
        let Self { header: Header { family, shape, kind, .. }, representation } = self;
        let has_values = !matches!(representation, Representation::Undefined | Representation::Empty);
        let kind_fits = match family {
            Family::Xxh3 => kind != KeyKind::None || !has_values,
            _ => kind == KeyKind::None,
        };
        if !kind_fits {
            return Err(Defect::KindOfFamily(family, kind));
        }
        let expected = match representation {
            Representation::Undefined | Representation::Empty => 0,
            Representation::Full => shape.full_len(),
            Representation::Explicit if !body_len.is_multiple_of(8) => return Err(Defect::PartialHash(body_len)),
            Representation::Sparse if body_len * 8 % shape.word_bits() >= 8 => {
                return Err(Defect::PartialWord { bytes: body_len, bits: shape.word_bits() });
            }
            _ => body_len,
        };
        if body_len != expected {
            return Err(Defect::BodyLength { representation, expected, actual: body_len });
        }
        Ok(())
    }
}

impl<'a> HllRef<'a> {
    /// Validates stored bytes. It allocates nothing.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let envelope = Envelope::parse(bytes, bytes.len())?;
        let header = envelope.header;
        let Shape { log2m, regwidth, .. } = header.shape;
        let (bytes, width) = (&bytes[envelope.header_len()..], regwidth.get().into());
        let registers = |layout| Contents::Registers(RegistersRef { log2m, layout });
        let contents = match envelope.representation {
            Representation::Undefined => Contents::Undefined,
            Representation::Empty => Contents::Empty,
            Representation::Explicit => Contents::Hashes(explicit(bytes, header)?),
            Representation::Sparse => registers(Layout::Words { bytes, width }),
            Representation::Full => registers(Layout::Packed { bytes, width }),
            Representation::Short => {
                let shortening = header.shortening().expect("only a compact sketch has a coded body");
                let list = List::parse(bytes, shortening.listing(), shortening.top_rank())?;
                Contents::Hashes(HashesRef::coded(list).under(header))
            }
            Representation::Gaps => {
                registers(Layout::Gaps(List::parse(bytes, Listing::of_registers(log2m), regwidth.max_rank())?))
            }
            Representation::Planes => registers(Layout::Planes(Planes::parse(bytes, log2m, regwidth)?)),
        };
        Ok(Self { header, contents })
    }
}

#[inline]
fn explicit(body: &[u8], header: Header) -> Result<HashesRef<'_>, Defect> {
    let hashes = body.as_chunks().0;
    let descends = |pair: &[[u8; 8]]| i64::from_be_bytes(pair[0]) >= i64::from_be_bytes(pair[1]);
    if let Some(position) = hashes.windows(2).position(descends) {
        return Err(Defect::Unordered(position + 1));
    }
    if let Some(shortening) = header.shortening()
        && hashes.iter().map(|&hash| u64::from_be_bytes(hash)).any(|hash| shortening.shorten(hash) != hash)
    {
        return Err(Defect::Coded("a hash is not short"));
    }
    Ok(HashesRef::stored(hashes).under(header))
}
