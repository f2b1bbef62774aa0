//! The state of an aggregate, and the bytes in which it passes between workers and machines.

use serde::{Deserialize, Serialize};

use super::{Error, Header, HllRef, Result, Rule, Shape, Sketch, Sparsity};
use crate::memory::{Buffer, Global, Memory};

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
    const MAX_LEN: usize = 16;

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
        self.sketch.absorb(other.sketch(), rule)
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
        let prelude = Prelude {
            version: Prelude::VERSION,
            values: self.values,
            version_1_shape: self.version_1_shape.map(Shape::to_bytes),
        };
        let mut bytes = [0; Prelude::MAX_LEN];
        let len = bincode::serde::encode_into_slice(prelude, &mut bytes, Prelude::config())
            .expect("a prelude has at most 13 bytes");
        self.sketch().encode_after(&bytes[..len], sparsity)
    }

    /// Validates and reads a partial state.
    pub fn deserialize(bytes: &[u8], memory: A) -> Result<Self> {
        if bytes.first() != Some(&Prelude::VERSION) {
            return Err(Error::MalformedState("unknown version"));
        }
        let (prelude, len): (Prelude, usize) = bincode::serde::decode_from_slice(bytes, Prelude::config())
            .map_err(|_| Error::MalformedState("its prelude is damaged"))?;
        let sketch = HllRef::parse(&bytes[len..])?;
        Ok(Self {
            sketch: Sketch::convert(sketch, sketch.header, memory),
            values: prelude.values,
            version_1_shape: prelude.version_1_shape.map(Shape::from_bytes).transpose()?,
        })
    }
}
