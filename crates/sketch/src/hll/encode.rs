//! A sketch to stored bytes, in the format that `decode` describes.

use super::compact::Coded;
use super::view::Layout;
use super::{Contents, Envelope, Error, Header, HllRef, RegistersRef, Representation, Result, Shape, Sketch, bits};
use crate::key::KeyKind;
use crate::memory::{Buffer, Global};
use crate::simd::{kernel, packed_len};

/// When registers are written SPARSE and not FULL. The choice is made anew on every write. A compact sketch
/// always takes the smaller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sparsity {
    /// Where sparseon allows it and it is smaller.
    Auto,
    /// Where sparseon allows it and at most this many registers are set. Version 2 ignores the number, so that
    /// its bytes depend on its values alone.
    AtMost(u32),
    /// Where it is smaller, whatever sparseon says. For bytes that are not stored.
    Smallest,
    /// SPARSE only where that takes a quarter of the bytes, because FULL is many times faster to write and read.
    Quickest,
}

impl Sparsity {
    fn is_sparse(self, header: Header, filled: usize) -> bool {
        let Shape { log2m, regwidth, sparseon, .. } = header.shape;
        let (sparse, full) = (filled * header.shape.word_bits(), log2m.registers() * usize::from(regwidth.get()));
        let smaller = sparse < full;
        match self {
            _ if header.compact => smaller,
            Self::AtMost(limit) if header.version() == 1 => sparseon && filled <= limit as usize,
            Self::Auto | Self::AtMost(_) => sparseon && smaller,
            Self::Smallest => smaller,
            Self::Quickest => 4 * sparse < full,
        }
    }
}

impl HllRef<'_> {
    /// The stored form.
    pub fn encode<B: Buffer>(self, sparsity: Sparsity) -> Result<B> {
        self.encode_after(&[], sparsity)
    }

    /// `prefix`, then the stored form.
    pub(super) fn encode_after<B: Buffer>(self, prefix: &[u8], sparsity: Sparsity) -> Result<B> {
        let shape = self.header.shape;
        let (representation, body_len) = match self.contents {
            Contents::Undefined => (Representation::Undefined, 0),
            Contents::Empty => (Representation::Empty, 0),
            Contents::Hashes(hashes) => (Representation::Explicit, 8 * hashes.count()),
            Contents::Registers(registers) => match registers.filled() {
                filled if sparsity.is_sparse(self.header, filled) => {
                    (Representation::Sparse, packed_len(filled, shape.word_bits()))
                }
                _ => (Representation::Full, shape.full_len()),
            },
        };
        let coded = if self.header.compact { Coded::of(self).filter(|coded| coded.len() < body_len) } else { None };
        let (representation, body_len) =
            coded.as_ref().map_or((representation, body_len), |coded| (coded.representation(), coded.len()));
        let envelope = Envelope { header: self.header, representation };
        Error::check_size("an hll sketch", envelope.header_len() + body_len)?;

        let mut bytes = B::zeroed(prefix.len() + envelope.header_len() + body_len);
        let (start, stored) = bytes.split_at_mut(prefix.len());
        start.copy_from_slice(prefix);
        let (header, body) = stored.split_at_mut(envelope.header_len());
        header.copy_from_slice(&header_bytes(envelope)[..header.len()]);
        if let Some(coded) = coded {
            coded.write(body);
            return Ok(bytes);
        }
        match self.contents {
            Contents::Undefined | Contents::Empty => {}
            Contents::Hashes(hashes) => {
                let mut places = body.as_chunks_mut().0.iter_mut();
                hashes.for_each(|hash| *places.next().expect("one place for each hash") = hash.to_be_bytes());
                crate::host::sort_by_key(body.as_chunks_mut().0, |&hash| i64::from_be_bytes(hash));
            }
            Contents::Registers(registers) if representation == Representation::Sparse => {
                let mut words = bits::Writer::new(body);
                registers.for_each_in_order(|index, rank| {
                    words.push(u64::from(index) << shape.regwidth.get() | u64::from(rank), shape.word_bits());
                });
            }
            Contents::Registers(registers) => write_full(registers, shape.regwidth.get().into(), body),
        }
        Ok(bytes)
    }

    /// The stored form with these hashes added. `header` comes from [`Self::header_for_hashes`] or
    /// [`Self::header_for_values`].
    pub fn encode_with<B: Buffer>(self, header: Header, hashes: &[u64], sparsity: Sparsity) -> Result<B> {
        // A FULL sketch that stays FULL takes one hash as a copy and one write.
        if let (Contents::Registers(registers), &[hash]) = (self.contents, hashes)
            && let Layout::Packed { width, .. } = registers.layout
            && !header.compact
        {
            let mut bytes: B = self.encode(sparsity)?;
            let envelope = Envelope::parse(&bytes, bytes.len())?;
            if envelope.representation == Representation::Full {
                let (body, (index, rank)) = (&mut bytes[envelope.header_len()..], header.place(hash));
                let rank = bits::read(body, index as usize, width).max(rank.into());
                bits::write(body, index as usize, width, rank);
                return Ok(bytes);
            }
        }
        let mut sketch = Sketch::convert(self, header, Global);
        sketch.add_all(hashes);
        sketch.as_ref().encode(sparsity)
    }
}

pub(super) fn header_bytes(envelope: Envelope) -> [u8; Envelope::MAX_LEN] {
    let Envelope { header, representation } = envelope;
    let [size, options] = header.shape.to_bytes();
    // An EMPTY sketch takes values of any kind.
    let kind = if representation == Representation::Empty { KeyKind::None } else { header.kind };
    [header.version() << 4 | envelope.number(), size, options, header.family as u8, kind as u8]
}

fn write_full(registers: RegistersRef<'_>, width: usize, body: &mut [u8]) {
    match registers.layout {
        Layout::Dense(dense) => kernel().pack(dense, width, body),
        // Under eight registers, the last byte has padding that must not be copied.
        Layout::Packed { bytes, .. } if registers.log2m.get() >= 3 => body.copy_from_slice(bytes),
        _ => registers.for_each(|index, rank| bits::write(body, index as usize, width, rank.into())),
    }
}
