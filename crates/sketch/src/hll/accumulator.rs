//! The state of an aggregate, and the bytes in which it passes between workers and machines.

use serde::{Deserialize, Serialize};

use super::encode::header_bytes;
use super::{Envelope, Error, HashesRef, Header, HllRef, Representation, Result, Rule, Shape, Sketch, Sparsity};
use crate::memory::{self, Buffer, Global, Memory};

pub struct Accumulator<A: Memory = Global> {
    sketch: Sketch<A>,
    /// How many values were added one by one, with repeats.
    values: u64,
    /// The shape of the version 1 inputs. A version 2 input makes an EMPTY one neutral, so without this, the
    /// order of the rows would decide whether two of them are ever compared.
    version_1_shape: Option<Shape>,
}

/// What precedes the stored sketch in a partial state.
#[derive(Serialize, Deserialize)]
struct Prelude {
    version: u8,
    values: u64,
    version_1_shape: Option<[u8; 2]>,
}

impl Prelude {
    const VERSION: u8 = 1;
    /// The whole hashes that a union of plain and compact sketches has counted come between it and the sketch.
    const VERSION_WITH_WHOLE: u8 = 2;
    /// The sketch is EXPLICIT, but its hashes are in any order and may repeat.
    const VERSION_WITH_LIST: u8 = 3;
    const MAX_LEN: usize = 16;

    fn encode(self, bytes: &mut [u8; Self::MAX_LEN]) -> &[u8] {
        let len =
            bincode::serde::encode_into_slice(self, bytes, Self::config()).expect("a prelude has at most 13 bytes");
        &bytes[..len]
    }

    /// Little-endian, with integers as short as their values.
    fn config() -> impl bincode::config::Config {
        bincode::config::standard().with_limit::<{ Self::MAX_LEN }>()
    }
}

impl<A: Memory> Accumulator<A> {
    #[inline]
    pub fn new(header: Header, memory: A) -> Self {
        Self {
            sketch: Sketch::new(header, memory),
            values: 0,
            version_1_shape: (header.version() == 1).then_some(header.shape),
        }
    }

    /// One that was given so many values, which made this sketch. The header has its family and is no more precise.
    pub fn of_sketch(sketch: HllRef<'_>, header: Header, values: u64, memory: A) -> Self {
        let version_1_shape = (header.version() == 1).then_some(header.shape);
        Self { sketch: Sketch::convert(sketch, header, memory), values, version_1_shape }
    }

    /// One that was given so many values, which had these hashes.
    pub(super) fn of_list(header: Header, values: u64, hashes: &[u64], memory: A) -> Self {
        let mut state = Self::new(header, memory);
        state.sketch.expect(hashes.len());
        state.sketch.add_all(hashes);
        Self { values, ..state }
    }

    #[inline]
    pub(super) fn has_registers(&self) -> bool {
        self.sketch.has_registers()
    }

    #[inline(always)]
    pub(super) fn about_to_need_a_table(&self, hash: u64) -> Option<&[u64]> {
        self.sketch.about_to_need_a_table(hash)
    }

    #[inline]
    pub fn header(&self) -> Header {
        self.sketch.header()
    }

    #[inline]
    pub fn sketch(&self) -> HllRef<'_> {
        self.sketch.as_ref()
    }

    /// How many hashes were added, with repeats: a bound on the distinct ones.
    pub fn values(&self) -> u64 {
        self.values
    }

    /// Reads the memory that adding this hash will need, and gives a number of no meaning. Reads for many states
    /// overlap their cache misses, which their adds cannot.
    #[inline]
    pub fn touch(&self, hash: u64) -> u64 {
        self.values ^ self.sketch.touch(hash)
    }

    #[inline(always)]
    pub fn add(&mut self, hash: u64) {
        self.values = self.values.wrapping_add(1);
        self.sketch.add(hash);
    }

    #[inline]
    pub fn add_all(&mut self, hashes: &[u64]) {
        self.values = self.values.wrapping_add(hashes.len() as u64);
        self.sketch.add_all(hashes);
    }

    /// Adds the values of a sketch.
    #[inline]
    pub fn absorb(&mut self, other: HllRef<'_>, rule: Rule) -> Result<()> {
        self.note_version_1((other.header.version() == 1).then_some(other.header.shape), rule)?;
        self.sketch.absorb(other, rule)
    }

    /// Adds all that another part of the same aggregate has seen.
    pub fn combine<B: Memory>(&mut self, other: &Accumulator<B>, rule: Rule) -> Result<()> {
        self.note_version_1(other.version_1_shape, rule)?;
        self.values = self.values.saturating_add(other.values);
        self.sketch.absorb(other.sketch(), rule)?;
        self.sketch.count_whole(other.sketch.counted_whole());
        Ok(())
    }

    #[inline]
    fn note_version_1(&mut self, shape: Option<Shape>, rule: Rule) -> Result<()> {
        match (self.version_1_shape, shape) {
            (Some(seen), Some(new)) if seen != new && rule == Rule::Union => {
                return Err(Error::ShapeMismatch(seen, new));
            }
            (None, _) => self.version_1_shape = shape,
            _ => {}
        }
        Ok(())
    }

    /// The partial state: a prelude, then the sketch in its smallest stored form.
    pub fn serialize<B: Buffer>(&self) -> Result<B> {
        self.serialize_as(Sparsity::Smallest)
    }

    /// The partial state, with the sketch in the stored form that `sparsity` chooses.
    pub fn serialize_as<B: Buffer>(&self, sparsity: Sparsity) -> Result<B> {
        let whole = self.sketch.counted_whole();
        let prelude = Prelude {
            version: if whole.is_some() { Prelude::VERSION_WITH_WHOLE } else { Prelude::VERSION },
            values: self.values,
            version_1_shape: self.version_1_shape.map(Shape::to_bytes),
        };
        let mut bytes = [0; Prelude::MAX_LEN];
        let prelude = prelude.encode(&mut bytes);
        match whole {
            None => self.sketch().encode_after(prelude, sparsity),
            Some(whole) => self.sketch().encode_after(&append_whole(prelude, whole), sparsity),
        }
    }

    /// The partial state of [`Self::of_list`], which is not made.
    pub(super) fn serialize_list<B: Buffer>(header: Header, values: u64, hashes: &[u64]) -> Result<B> {
        let version_1_shape = (header.version() == 1).then(|| header.shape.to_bytes());
        let mut room = [0; Prelude::MAX_LEN];
        let prelude = Prelude { version: Prelude::VERSION_WITH_LIST, values, version_1_shape }.encode(&mut room);
        let envelope = Envelope { header, representation: Representation::Explicit };
        let start = [prelude, &header_bytes(envelope)[..envelope.header_len()]].concat();
        let mut bytes = B::zeroed(start.len() + size_of_val(hashes));
        let (head, body) = bytes.split_at_mut(start.len());
        head.copy_from_slice(&start);
        body.as_chunks_mut().0.iter_mut().zip(hashes).for_each(|(place, hash)| *place = hash.to_be_bytes());
        Ok(bytes)
    }

    /// Validates and reads a partial state.
    pub fn deserialize(bytes: &[u8], memory: A) -> Result<Self> {
        if !matches!(bytes, [Prelude::VERSION | Prelude::VERSION_WITH_WHOLE | Prelude::VERSION_WITH_LIST, ..]) {
            return Err(Error::MalformedState("unknown version"));
        }
        let (prelude, len): (Prelude, usize) = bincode::serde::decode_from_slice(bytes, Prelude::config())
            .map_err(|_| Error::MalformedState("its prelude is damaged"))?;
        let mut rest = &bytes[len..];
        let version_1_shape = prelude.version_1_shape.map(Shape::from_bytes).transpose()?;
        if prelude.version == Prelude::VERSION_WITH_LIST {
            let (header, hashes) = parse_list(rest)?;
            return Ok(Self { version_1_shape, ..Self::of_list(header, prelude.values, &hashes, memory) });
        }
        let whole = (prelude.version == Prelude::VERSION_WITH_WHOLE).then(|| take_whole(&mut rest)).transpose()?;
        let stored = HllRef::parse(rest)?;
        let mut sketch = Sketch::convert(stored, stored.header, memory);
        sketch.count_whole(whole);
        Ok(Self { sketch, values: prelude.values, version_1_shape })
    }
}

fn parse_list(bytes: &[u8]) -> Result<(Header, memory::Vec<u64>)> {
    let envelope = Envelope::parse(bytes, bytes.len())?;
    let (hashes, _) = bytes[envelope.header_len()..].as_chunks();
    if envelope.representation != Representation::Explicit || hashes.is_empty() {
        return Err(Error::MalformedState("it has no list of hashes"));
    }
    Ok((envelope.header, memory::from_fn(hashes.len(), Global, |place| u64::from_be_bytes(hashes[place]))))
}

/// `prelude`, the number of the hashes, and then each of them: all in 8 big-endian bytes.
#[cold]
fn append_whole(prelude: &[u8], whole: HashesRef<'_>) -> Vec<u8> {
    let mut bytes = memory::scratch(prelude.len() + 8 * (1 + whole.count()));
    bytes.extend_from_slice(prelude);
    bytes.extend((whole.count() as u64).to_be_bytes());
    whole.sorted().iter().for_each(|hash| bytes.extend(hash.to_be_bytes()));
    bytes
}

/// Reads what [`append_whole`] put after the prelude, and moves past it.
#[cold]
fn take_whole<'a>(bytes: &mut &'a [u8]) -> Result<HashesRef<'a>> {
    let cut_short = || Error::MalformedState("its whole hashes are cut short");
    let (count, rest) = bytes.split_first_chunk().ok_or_else(cut_short)?;
    let len = (u64::from_be_bytes(*count) as usize).saturating_mul(8);
    let hashes;
    (hashes, *bytes) = rest.split_at_checked(len).ok_or_else(cut_short)?;
    Ok(HashesRef::stored(hashes.as_chunks().0))
}
