//! The ways in and out of `hll` and `hll_hashval`: text, binary, casts, type modifiers and equality.

use std::ffi::CStr;

use sketch::hll::{Accumulator, Envelope, HllRef, Shape};
use sketch::interop::Reader;

use super::settings;
use crate::error::{Result, SqlError};
use crate::pg::call::FromVarlena;
use crate::pg::call::builtin::{self, Modifiers};
use crate::pg::call::convert::CText;
use crate::pg::{MemoryContext, Output, Resident, Varlena, sql_function};
use crate::sketch_type::{SketchType, same_bytes, sketch_functions};

pub enum Hll {}

impl Resident for Hll {
    type In<'m> = Accumulator<MemoryContext<'m>>;
}

impl SketchType for Hll {
    const READER: Reader = Reader::Hll;

    fn validate(sketch: Output<'_>, modifier: Option<i32>) -> Result<()> {
        let shape = Envelope::from_varlena(sketch)?.header.shape;
        match modifier.map(Shape::from_modifier).transpose()? {
            Some(column) if column != shape => Err(SqlError::modifier_mismatch(column, shape)),
            _ => Ok(()),
        }
    }

    fn empty_like<'m>(other: &Self::In<'_>, memory: MemoryContext<'m>) -> Self::In<'m> {
        Accumulator::new(other.header(), memory)
    }

    fn serialize(state: &Self::In<'_>) -> Result<Varlena> {
        Ok(state.serialize()?)
    }

    fn deserialize<'m>(bytes: &[u8], memory: MemoryContext<'m>) -> Result<Self::In<'m>> {
        Ok(Accumulator::deserialize(bytes, memory)?)
    }
}

sketch_functions!(Hll {
    input: hll_in,
    output: hll_out,
    receive: hll_recv,
    cast: hll,
    serialize: hll_serialize,
    deserialize: hll_deserialize,
});

sql_function! {
    fn hll_send(bytes: &[u8]) -> Varlena {
        Varlena::copy_of(bytes)
    }

    /// `hll_is_valid(hll)`: whether the other functions can read it.
    fn hll_is_valid(bytes: &[u8]) -> bool {
        HllRef::parse(bytes).is_ok()
    }

    fn hll_typmod_in(modifiers: Modifiers<'_>) -> Result<i32> {
        Ok(settings::shape(modifiers.0.iter().map(|&number| number.into()))?.to_modifier())
    }

    fn hll_typmod_out(modifier: i32) -> Result<CText<String>> {
        Ok(CText(if modifier < 0 { String::new() } else { Shape::from_modifier(modifier)?.to_string() }))
    }

    fn hll_eq(left: Output<'_>, right: Output<'_>) -> bool {
        same_bytes(left, right)
    }

    fn hll_ne(left: Output<'_>, right: Output<'_>) -> bool {
        !same_bytes(left, right)
    }

    fn hll_hashval_in(text: &CStr) -> i64 {
        builtin::bigint_in(text)
    }

    fn hll_hashval_out(hash: i64) -> CText<String> {
        CText(hash.to_string())
    }

    fn hll_hashval(number: i64) -> i64 {
        number
    }

    fn hll_hashval_int4(number: i32) -> i64 {
        number.into()
    }

    fn hll_hashval_eq(left: u64, right: u64) -> bool {
        left == right
    }

    fn hll_hashval_ne(left: u64, right: u64) -> bool {
        left != right
    }
}
