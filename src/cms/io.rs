//! The ways in and out of `cms`.

use sketch::cms::{CmsRef, Sketch};
use sketch::interop::Reader;

use crate::error::Result;
use crate::pg::{MemoryContext, Output, Resident, Varlena};
use crate::sketch_type::{SketchType, sketch_functions};

pub enum Cms {}

impl Resident for Cms {
    type In<'m> = Sketch<MemoryContext<'m>>;
}

impl SketchType for Cms {
    const READER: Reader = Reader::Cms;

    fn validate(sketch: Output<'_>, _modifier: Option<i32>) -> Result<()> {
        Ok(CmsRef::parse(sketch.bytes()).map(drop)?)
    }

    fn empty_like<'m>(other: &Self::In<'_>, memory: MemoryContext<'m>) -> Self::In<'m> {
        Sketch::new(other.header().shape, memory)
    }

    fn serialize(state: &Self::In<'_>) -> Result<Varlena> {
        Ok(state.serialize())
    }

    fn deserialize<'m>(bytes: &[u8], memory: MemoryContext<'m>) -> Result<Self::In<'m>> {
        Ok(Sketch::deserialize(bytes, memory)?)
    }
}

sketch_functions!(Cms {
    input: cms_in,
    output: cms_out,
    receive: cms_recv,
    cast: cms_from_bytea,
    serialize: cms_serialize,
    deserialize: cms_deserialize,
});
