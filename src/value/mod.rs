//! A datum of any type, turned into a hash. `docs/hashing.md` specifies the result.

mod foreign;
mod form;
mod jsonb;
mod nested;
mod refusal;
mod scalar;
mod search;
mod stored;
mod text;
mod writer;

use pgrx::pg_sys::{self, Oid};
use sketch::hll::Family;
use sketch::key::{Items, KeyKind};
use sketch::memory::Vec;
use sketch::{hash, interop, theta};

use self::foreign::Foreign;
use self::form::Form;
use self::nested::Nested;
use self::scalar::{Scalar, Word};
use self::writer::Writer;
use crate::error::Result;
use crate::pg::datum::RawForm;
use crate::pg::ffi::guard::check_stack_depth;
use crate::pg::tree::{Expr, Syntax};
use crate::pg::{Value, ValueType};

/// Hashes the values of one type as one family does.
///
/// A type's own function may leave memory behind in the current context, for the caller to reset.
pub struct Hasher {
    kind: KeyKind,
    method: Method,
}

/// The first three are the forms that keys usually have, and are inlined into the caller.
enum Method {
    Word(Word),
    Payload,
    Uuid,
    Other(Box<Other>),
}

enum Other {
    Scalar(Scalar, Vec<u8>),
    Nested(Nested, Box<Items>, Vec<u8>),
    Murmur3(RawForm),
    Foreign(Foreign),
    /// DataSketches takes other bits of its hash for a Theta sketch than for an HLL sketch.
    ForeignTheta(Foreign),
}

impl Hasher {
    pub fn new(value_type: ValueType, family: Family) -> Result<Self> {
        let other = |other| Method::Other(Box::new(other));
        if family != Family::Xxh3 {
            refusal::check_not_ours(value_type)?;
            let method = match family {
                Family::Murmur3 => Other::Murmur3(RawForm::of(value_type)),
                _ => Other::Foreign(Foreign::new(value_type, family)?),
            };
            return Ok(Self { kind: KeyKind::None, method: other(method) });
        }
        let form = Form::of(value_type)?;
        form.survey().map_err(|error| refusal::within(error, value_type))?;
        let kind = form.kind();
        let method = match form {
            Form::Scalar(_, Scalar::Word(word)) => Method::Word(word),
            Form::Scalar(_, Scalar::Payload) => Method::Payload,
            Form::Scalar(_, Scalar::Uuid) => Method::Uuid,
            Form::Scalar(_, scalar) => other(Other::Scalar(scalar, Vec::new())),
            Form::Nested(nested) => other(Other::Nested(nested, Box::default(), Vec::new())),
        };
        Ok(Self { kind, method })
    }

    /// Hashes as this extension does by default.
    pub fn own(value_type: ValueType) -> Result<Self> {
        Self::new(value_type, Family::Xxh3)
    }

    /// Hashes for a theta sketch.
    pub fn for_theta(value_type: ValueType, family: theta::Family) -> Result<Self> {
        if family == theta::Family::Xxh3 {
            return Self::own(value_type);
        }
        refusal::check_not_ours(value_type)?;
        let other = Other::ForeignTheta(Foreign::new(value_type, family.of_hll())?);
        Ok(Self { kind: KeyKind::None, method: Method::Other(Box::new(other)) })
    }

    /// The name of the default hash.
    pub fn own_name() -> &'static str {
        Family::Xxh3.name()
    }

    /// Whether `xxh3` hashes every value of the type without an error, and in line with `count(DISTINCT)`.
    pub fn supports(value_type: ValueType) -> bool {
        Form::of(value_type).and_then(|form| form.survey()).unwrap_or(false)
    }

    /// As [`Self::supports`], for an aggregate's argument under this collation. The type of `(a, b)` says nothing
    /// about its fields, but the expression does.
    pub fn supports_results(expr: Expr<'_>, collation: Oid) -> bool {
        check_stack_depth();
        match expr.syntax() {
            Syntax::Row(fields) if expr.value_type().oid == pg_sys::RECORDOID => fields.into_iter().all(|field| {
                let ValueType { oid, collation } = field.value_type();
                oid != pg_sys::UNKNOWNOID && Self::supports_results(field, collation)
            }),
            _ => Self::supports(ValueType { collation, ..expr.value_type() }),
        }
    }

    /// The kind of key that a sketch of these values records. Only `xxh3` records one.
    pub fn kind(&self) -> KeyKind {
        self.kind
    }

    /// The hash, or `None` for a value that the family skips.
    #[inline(always)]
    pub fn hash(&mut self, value: Value<'_>) -> Result<Option<u64>> {
        Ok(Some(match &mut self.method {
            Method::Word(word) => hash::xxh3(&word.read(value).to_le_bytes()),
            Method::Payload => value.with_bytes(hash::xxh3),
            Method::Uuid => hash::xxh3(value.fixed::<16>()),
            Method::Other(other) => return other.hash(value),
        }))
    }

    /// Appends the hash of each value, if the type is one whose hashing leaves nothing behind.
    #[inline]
    pub fn hash_plainly<'a>(&self, values: impl Iterator<Item = Value<'a>>, out: &mut impl Extend<u64>) -> bool {
        match self.method {
            Method::Word(word) => out.extend(values.map(|value| hash::xxh3(&word.read(value).to_le_bytes()))),
            Method::Payload => out.extend(values.map(|value| value.with_bytes(hash::xxh3))),
            Method::Uuid => out.extend(values.map(|value| hash::xxh3(value.fixed::<16>()))),
            Method::Other(_) => return false,
        }
        true
    }
}

impl Other {
    #[inline(never)]
    fn hash(&mut self, value: Value<'_>) -> Result<Option<u64>> {
        Ok(Some(match self {
            Self::Scalar(scalar, scratch) => scalar.with_form(value, scratch, hash::xxh3),
            Self::Nested(nested, items, scratch) => {
                items.hash(|items| nested.write(value, &mut Writer { items, scratch }))?
            }
            Self::Murmur3(form) => form.with_bytes(value, |bytes| hash::murmur3(bytes, 0)),
            Self::Foreign(foreign) => return Ok(foreign.hash(value)),
            Self::ForeignTheta(foreign) => return Ok(foreign.with_value(value, interop::theta_hash)),
        }))
    }
}
