//! Which byte form a type's values take. The type's equality decides, so a type that borrows another's operator
//! class, as `varchar`, `cidr` and `regclass` do, also has its form.

use pgrx::pg_sys::{self, Oid};
use sketch::key::KeyKind;

use super::nested::Nested;
use super::refusal;
use super::scalar::{Scalar, Word};
use super::text::{Labels, Text};
use super::writer::Writer;
use crate::error::Result;
use crate::pg::catalog::MONEYOID;
use crate::pg::datum::{Equality, ExtendedHash, Layout};
use crate::pg::ffi::encoding::Encoding;
use crate::pg::{Value, ValueType};

/// PostgreSQL 13 has another name for it.
const PG_LSNOID: Oid = Oid::from_u32(3220);

pub enum Form {
    Scalar(KeyKind, Scalar),
    Nested(Nested),
}

impl Form {
    /// The form of this type. Those of its fields and elements are found when a value first has them.
    pub fn of(value_type: ValueType) -> Result<Self> {
        refusal::check_not_ours(value_type)?;
        if value_type.oid == pg_sys::UNKNOWNOID {
            return Ok(Self::Scalar(KeyKind::Text, Scalar::text(Text::Terminated)));
        }
        match value_type.equality() {
            Equality::BuiltIn(input) => Self::built_in(input, value_type.base()),
            Equality::Custom(Some(function)) => Ok(Self::Scalar(KeyKind::Extension, Scalar::Extension(function))),
            Equality::Custom(None) => Err(refusal::no_hash(value_type)),
            Equality::None => Err(refusal::no_equality(value_type)),
        }
    }

    /// The form of a type that is compared by PostgreSQL's operator class for `input`.
    fn built_in(input: Oid, value_type: ValueType) -> Result<Self> {
        let word = |kind, word| (kind, Scalar::Word(word));
        let text = |text| match value_type.is_deterministic() {
            Some(true) => Ok((KeyKind::Text, Scalar::text(text))),
            Some(false) => {
                Ok((KeyKind::CollatedText, Scalar::Collated(text, ExtendedHash::of_text(value_type.collation))))
            }
            None => Err(refusal::no_collation(value_type)),
        };
        let (kind, scalar) = match input {
            pg_sys::INT2OID => word(KeyKind::Integer, Word::signed(16)),
            pg_sys::INT4OID => word(KeyKind::Integer, Word::signed(32)),
            pg_sys::INT8OID | pg_sys::XID8OID => word(KeyKind::Integer, Word::signed(64)),
            pg_sys::OIDOID | pg_sys::XIDOID | pg_sys::CIDOID => word(KeyKind::Integer, Word::unsigned(32)),
            pg_sys::BOOLOID => word(KeyKind::Boolean, Word::unsigned(8)),
            pg_sys::DATEOID => word(KeyKind::Date, Word::signed(32)),
            pg_sys::TIMEOID => word(KeyKind::Time, Word::signed(64)),
            pg_sys::TIMESTAMPOID => word(KeyKind::Timestamp, Word::signed(64)),
            pg_sys::TIMESTAMPTZOID => word(KeyKind::TimestampTz, Word::signed(64)),
            MONEYOID => word(KeyKind::Money, Word::signed(64)),
            PG_LSNOID => word(KeyKind::Lsn, Word::unsigned(64)),
            pg_sys::TEXTOID => text(Text::Varying)?,
            pg_sys::BPCHAROID => text(Text::Padded)?,
            pg_sys::NAMEOID => text(Text::Terminated)?,
            pg_sys::CHAROID => (KeyKind::Text, Scalar::Char),
            pg_sys::ANYENUMOID => (KeyKind::Text, Scalar::Enum(Labels::new())),
            pg_sys::UUIDOID => (KeyKind::Uuid, Scalar::Uuid),
            pg_sys::BYTEAOID => (KeyKind::Bytes, Scalar::Payload),
            pg_sys::BITOID | pg_sys::VARBITOID => (KeyKind::Bits, Scalar::Payload),
            pg_sys::FLOAT4OID => (KeyKind::Float, Scalar::Float4),
            pg_sys::FLOAT8OID => (KeyKind::Float, Scalar::Float8),
            pg_sys::NUMERICOID => (KeyKind::Numeric, Scalar::Numeric),
            pg_sys::TIMETZOID => (KeyKind::TimeTz, Scalar::TimeTz),
            pg_sys::INTERVALOID => (KeyKind::Interval, Scalar::Interval),
            pg_sys::INETOID => (KeyKind::Inet, Scalar::Inet),
            pg_sys::MACADDROID => (KeyKind::MacAddress, Scalar::MacAddress),
            pg_sys::MACADDR8OID => (KeyKind::MacAddress, Scalar::MacAddress8),
            pg_sys::TIDOID => (KeyKind::Tid, Scalar::Tid),
            pg_sys::ACLITEMOID => {
                (KeyKind::AclItem, Scalar::AclItem { wide: Layout::of(input).fixed_len() == Some(16) })
            }
            _ => return Nested::of(input, value_type).map(Self::Nested),
        };
        Ok(Self::Scalar(kind, scalar))
    }

    pub fn kind(&self) -> KeyKind {
        match self {
            Self::Scalar(kind, _) => *kind,
            Self::Nested(nested) => nested.kind(),
        }
    }

    /// Refuses a type with a part that has no form. Otherwise tells whether every value is sure to have one, and
    /// one of its own.
    pub fn survey(&self) -> Result<bool> {
        match self {
            Self::Scalar(_, Scalar::Text(_, encoding)) => Ok(*encoding != Encoding::MultiByte),
            Self::Scalar(_, Scalar::Enum(_)) => Ok(Encoding::of_database() != Encoding::MultiByte),
            Self::Scalar(..) => Ok(true),
            Self::Nested(nested) => nested.survey(),
        }
    }

    /// Writes a value as an item of another.
    #[inline]
    pub fn write(&mut self, value: Value<'_>, out: &mut Writer<'_>) -> Result<()> {
        match self {
            Self::Scalar(kind, Scalar::Word(word)) => out.items.scalar(*kind, &word.read(value).to_le_bytes()),
            Self::Scalar(kind, scalar) => scalar.with_form(value, out.scratch, |form| out.items.scalar(*kind, form)),
            Self::Nested(nested) => return nested.write_within(value, out),
        }
        Ok(())
    }
}
