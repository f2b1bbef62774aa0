//! The byte forms of values that hold no others.

use sketch::key;
use sketch::memory::Vec;

use super::stored::{self, at};
use super::text::{self, Labels, Text};
use crate::pg::Value;
use crate::pg::datum::ExtendedHash;
use crate::pg::ffi::encoding::Encoding;

/// A whole number in the low bits of a datum, whose other bits may hold anything.
#[derive(Clone, Copy)]
pub struct Word {
    unused_bits: u32,
    mask: i64,
}

impl Word {
    pub const fn signed(bits: u32) -> Self {
        Self { unused_bits: 64 - bits, mask: -1 }
    }

    pub const fn unsigned(bits: u32) -> Self {
        Self { unused_bits: 64 - bits, mask: (u64::MAX >> (64 - bits)) as i64 }
    }

    #[inline(always)]
    pub fn read(self, value: Value<'_>) -> i64 {
        value.signed(self.unused_bits) & self.mask
    }
}

pub enum Scalar {
    Word(Word),
    /// A varlena whose bytes are its form.
    Payload,
    Uuid,
    Text(Text, Encoding),
    Collated(Text, ExtendedHash),
    Char,
    Enum(Labels),
    Float4,
    Float8,
    Numeric,
    TimeTz,
    Interval,
    Inet,
    MacAddress,
    MacAddress8,
    Tid,
    /// From PostgreSQL 16 it is wide: there are 32 bits for privileges, where there were 16.
    AclItem {
        wide: bool,
    },
    Extension(ExtendedHash),
}

impl Scalar {
    /// Text under a deterministic collation.
    pub fn text(text: Text) -> Self {
        match (text, Encoding::of_database()) {
            (Text::Varying, Encoding::Verbatim) => Self::Payload,
            (text, encoding) => Self::Text(text, encoding),
        }
    }

    /// Lends a value's form.
    #[inline]
    pub fn with_form<T>(&mut self, value: Value<'_>, scratch: &mut Vec<u8>, read: impl FnOnce(&[u8]) -> T) -> T {
        match self {
            Self::Word(word) => read(&word.read(value).to_le_bytes()),
            Self::Payload => value.with_bytes(read),
            Self::Uuid => read(value.fixed::<16>()),
            Self::Text(text, encoding) => text.with_string(value, |string| read(encoding.utf8(string, scratch))),
            Self::Collated(text, function) => {
                read(&text.with_string(value, |string| function.hash_as_text(string)).to_le_bytes())
            }
            Self::Char => text::with_char(value.word() as u8, read),
            Self::Enum(labels) => read(labels.get(value.word() as u32)),
            Self::Float4 => read(&key::float(stored::float4(value))),
            Self::Float8 => read(&key::float(f64::from_bits(value.word()))),
            Self::Numeric => value.with_bytes(|bytes| read(stored::numeric(bytes, scratch))),
            Self::TimeTz => read(value.fixed::<12>()),
            Self::Interval => {
                let bytes = value.fixed::<16>();
                let (days, months) = (i32::from_le_bytes(at(bytes, 8)), i32::from_le_bytes(at(bytes, 12)));
                read(&key::interval(months, days, i64::from_le_bytes(at(bytes, 0))))
            }
            // The first byte is the address family, which the length also tells.
            Self::Inet => value.with_bytes(|bytes| read(&bytes[1..])),
            Self::MacAddress => {
                let &[a, b, c, d, e, f] = value.fixed();
                read(&[a, b, c, 0xff, 0xfe, d, e, f])
            }
            Self::MacAddress8 => read(value.fixed::<8>()),
            Self::Tid => {
                // The high half of the block number is stored first.
                let &[a, b, c, d, e, f] = value.fixed();
                read(&[c, d, a, b, e, f])
            }
            Self::AclItem { wide: true } => read(value.fixed::<16>()),
            Self::AclItem { wide: false } => {
                let (narrow, mut wide) = (value.fixed::<12>(), [0; 16]);
                wide[..10].copy_from_slice(&narrow[..10]);
                wide[12..14].copy_from_slice(&narrow[10..]);
                read(&wide)
            }
            Self::Extension(function) => read(&function.hash(value).to_le_bytes()),
        }
    }
}
