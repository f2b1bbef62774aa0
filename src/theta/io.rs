//! The ways in and out of `theta`, and to and from DataSketches.

use sketch::interop::{Reader, theta as datasketches};
use sketch::theta::{Log2k, Sketch, ThetaRef};

use crate::error::{Result, SqlError};
use crate::pg::call::FromVarlena;
use crate::pg::{MemoryContext, Output, Resident, Varlena, sql_function};
use crate::sketch_type::{SketchType, sketch_functions};

pub enum Theta {}

impl Resident for Theta {
    type In<'m> = Sketch<MemoryContext<'m>>;
}

impl SketchType for Theta {
    const READER: Reader = Reader::Theta;

    fn validate(sketch: Output<'_>, _modifier: Option<i32>) -> Result<()> {
        Ok(ThetaRef::parse(sketch.bytes()).map(drop)?)
    }

    fn empty_like<'m>(other: &Self::In<'_>, memory: MemoryContext<'m>) -> Self::In<'m> {
        Sketch::new(other.header(), memory)
    }

    fn serialize(state: &Self::In<'_>) -> Result<Varlena> {
        Ok(state.serialize())
    }

    fn deserialize<'m>(bytes: &[u8], memory: MemoryContext<'m>) -> Result<Self::In<'m>> {
        Ok(Sketch::deserialize(bytes, memory)?)
    }
}

sketch_functions!(Theta {
    input: theta_in,
    output: theta_out,
    receive: theta_recv,
    cast: theta_from_bytea,
    serialize: theta_serialize,
    deserialize: theta_deserialize,
});

/// Every byte was checked on its way in, so an argument is only opened.
impl<'a> FromVarlena<'a> for ThetaRef<'a> {
    const CLASS: &'static str = "theta";

    #[inline]
    fn from_varlena(sketch: Output<'a>) -> Result<Self> {
        Ok(ThetaRef::open(sketch.bytes())?)
    }
}

sql_function! {
    /// `theta_import(bytea, format [, log2k])`: every hash of a compact Theta sketch, with tallies of 1.
    fn theta_import(bytes: &[u8], format: &[u8], log2k: Option<i32>) -> Result<Varlena> {
        datasketches::check_format(format)?;
        let log2k = log2k.map_or(Ok(Log2k::DEFAULT), |log2k| Log2k::new(log2k.into()))?;
        datasketches::import(bytes, log2k).map_err(|error| SqlError::from(error).hint_mistake(bytes, Reader::ThetaImport))
    }

    /// `theta_export(theta, format)`: a compact Theta sketch, which has no tallies.
    fn theta_export(sketch: ThetaRef<'_>, format: &[u8]) -> Result<Varlena> {
        datasketches::check_format(format)?;
        Ok(datasketches::export(sketch)?)
    }
}
