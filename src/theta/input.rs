//! What one row gives `theta_add_agg`: the header that its parameters ask for, and a hash with its weight.

use sketch::memory::Memory;
use sketch::theta::{Family, Header, Log2k, Sketch, Weight};

use crate::error::{Result, SqlError};
use crate::pg::{Arguments, Value, ValueType};
use crate::value::Hasher;

/// The position of the value in a transition function's arguments.
const VALUE: usize = 1;

/// log2k, and the name of a hash.
pub type Sampling<'a> = (i64, &'a [u8]);

pub const DEFAULTS: Sampling<'static> = (Log2k::DEFAULT.get() as i64, sketch::hash::XXH3_NAME.as_bytes());

/// The header of a sketch of this type's values, and their hasher.
pub fn prepare(value_type: ValueType, (log2k, hash): Sampling<'_>) -> Result<(Header, Hasher)> {
    let (log2k, family) = (Log2k::new(log2k)?, Family::from_name(hash)?);
    let hasher = Hasher::for_theta(value_type, family)?;
    Ok((Header::exact(family, hasher.kind(), log2k), hasher))
}

#[cold]
pub fn null_parameter() -> SqlError {
    SqlError::parameter("log2k and hash must not be null")
}

/// Adds the values of one call in a query.
pub struct Adder {
    pub header: Header,
    hasher: Hasher,
    /// The name that `header` was made from. Most rows repeat the parameters, and then nothing is parsed.
    hash: Box<[u8]>,
}

impl Adder {
    pub fn new(arguments: Arguments<'_>, parameters: Sampling<'_>) -> Result<Self> {
        let (header, hasher) = prepare(arguments.value_type(VALUE)?, parameters)?;
        Ok(Self { header, hasher, hash: parameters.1.into() })
    }

    /// Parameters may differ from one group to the next.
    #[inline(always)]
    pub fn follow(&mut self, arguments: Arguments<'_>, parameters: Sampling<'_>) -> Result<()> {
        if parameters != (self.header.log2k.get().into(), &*self.hash) {
            *self = Self::new(arguments, parameters)?;
        }
        Ok(())
    }

    /// A row without a value or a weight counts for nothing.
    #[inline(always)]
    pub fn add(
        &mut self,
        sketch: &mut Sketch<impl Memory>,
        value: Option<Value<'_>>,
        weight: Option<Weight>,
    ) -> Result<()> {
        if let (Some(value), Some(weight)) = (value, weight)
            && let Some(hash) = self.hasher.hash(value)?
        {
            sketch.add(hash, weight);
        }
        Ok(())
    }
}
