//! A value as another system would have been given it.

use pgrx::pg_sys;
use sketch::hll::Family;
use sketch::interop::{self, ForeignValue};
use sketch::memory::Vec;

use super::scalar::Word;
use super::text::Text;
use super::{refusal, stored};
use crate::error::Result;
use crate::pg::ffi::encoding::Encoding;
use crate::pg::{Value, ValueType};

/// Hashes the values of one type as a foreign family does. That system's equality holds, not a collation's.
pub struct Foreign {
    family: Family,
    source: Source,
}

enum Source {
    Integer(Word),
    Text(Text, Encoding, Vec<u8>),
    Bytes,
    Float4,
    Float8,
}

impl Foreign {
    pub fn new(value_type: ValueType, family: Family) -> Result<Self> {
        let text = |text| Source::Text(text, Encoding::of_database(), Vec::new());
        let source = match value_type.base().oid {
            pg_sys::INT2OID => Source::Integer(Word::signed(16)),
            pg_sys::INT4OID => Source::Integer(Word::signed(32)),
            pg_sys::INT8OID => Source::Integer(Word::signed(64)),
            pg_sys::TEXTOID | pg_sys::VARCHAROID => text(Text::Varying),
            pg_sys::BPCHAROID => text(Text::Padded),
            pg_sys::NAMEOID | pg_sys::UNKNOWNOID => text(Text::Terminated),
            pg_sys::BYTEAOID => Source::Bytes,
            pg_sys::FLOAT4OID if interop::hashes_doubles(family) => Source::Float4,
            pg_sys::FLOAT8OID if interop::hashes_doubles(family) => Source::Float8,
            _ => return Err(refusal::no_foreign_form(value_type, family)),
        };
        Ok(Self { family, source })
    }

    /// The hash, or `None` for a value that the family skips.
    #[inline]
    pub fn hash(&mut self, value: Value<'_>) -> Option<u64> {
        let family = self.family;
        self.with_value(value, |value| interop::hash_value(family, value))
    }

    /// Lends the value as that system has it.
    #[inline]
    pub fn with_value<T>(&mut self, value: Value<'_>, read: impl FnOnce(ForeignValue<'_>) -> T) -> T {
        match &mut self.source {
            Source::Integer(word) => read(ForeignValue::Integer(word.read(value))),
            Source::Text(text, encoding, scratch) => {
                text.with_string(value, |string| read(ForeignValue::Text(encoding.utf8(string, scratch))))
            }
            Source::Bytes => value.with_bytes(|bytes| read(ForeignValue::Bytes(bytes))),
            Source::Float4 => read(ForeignValue::Double(stored::float4(value))),
            Source::Float8 => read(ForeignValue::Double(f64::from_bits(value.word()))),
        }
    }
}
