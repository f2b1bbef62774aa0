//! What one row gives an aggregate that adds values: the header that its parameters ask for, and a hash.
//!
//! The plain and the sliding form of each aggregate read their rows through these.

use pgrx::pg_sys;
use sketch::hll::{Error, Family, Header, Log2m, Shape};

use super::settings;
use crate::error::{Result, SqlError};
use crate::pg::call::convert::ShapeArgs;
use crate::pg::{Any, Arguments, CallSite, MemoryContext, Value, ValueType};
use crate::value::Hasher;

/// The position of the value in a transition function's arguments. The parameters follow it.
const VALUE: usize = 1;

/// The header of a sketch of hashes.
pub fn hash_header(parameters: impl IntoIterator<Item = i64>) -> Result<Header> {
    Ok(Header::new(Family::Murmur3, settings::shape(parameters)?))
}

/// Refuses a row of the hash tier whose parameters are not those of the rows before it. A parallel plan could
/// not let that pass, and no result may depend on the plan.
#[inline(always)]
pub fn check_hash_parameters(shape: Shape, parameters: ShapeArgs<'_>) -> Result<()> {
    match shape.with_parameters(parameters.values(), Log2m::storable)? {
        asked if asked == shape => Ok(()),
        asked => Err(Error::ShapeMismatch(shape, asked).into()),
    }
}

#[cold]
fn parameter_error(error: impl Into<SqlError>) -> SqlError {
    error.into().hint_row_form()
}

/// A parameter of the value tier's `hll_add_agg`.
#[derive(Clone, Copy, PartialEq)]
pub enum Parameter<'a> {
    Number(i64),
    Name(&'a [u8]),
}

/// How to read a parameter of some type.
#[derive(Clone, Copy)]
pub enum ParameterType {
    Integer { unused_bits: u32 },
    Text,
    CString,
}

impl ParameterType {
    pub fn of(value_type: ValueType) -> Result<Self> {
        let base = value_type.base();
        if let Some(unused_bits) = base.unused_bits() {
            return Ok(Self::Integer { unused_bits });
        }
        Ok(match base.oid {
            pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID => Self::Text,
            pg_sys::UNKNOWNOID | pg_sys::NAMEOID => Self::CString,
            _ => {
                let message = format!(
                    "a parameter of hll_add_agg must be an integer or the name of a hash, not of type {}",
                    value_type.name()
                );
                return Err(parameter_error(SqlError::parameter(message)));
            }
        })
    }

    #[inline]
    pub fn read<'a>(self, value: Option<Value<'a>>, memory: MemoryContext<'a>) -> Result<Parameter<'a>> {
        let value = value.ok_or_else(null_parameter)?;
        Ok(self.read_in_place(value).unwrap_or_else(|| Parameter::Name(value.bytes(memory))))
    }

    /// `None` for a name that is TOASTed.
    #[inline]
    pub fn read_in_place(self, value: Value<'_>) -> Option<Parameter<'_>> {
        Some(match self {
            Self::Integer { unused_bits } => Parameter::Number(value.signed(unused_bits)),
            Self::Text => Parameter::Name(value.bytes_in_place()?),
            Self::CString => Parameter::Name(value.c_bytes()),
        })
    }
}

#[cold]
fn null_parameter() -> SqlError {
    parameter_error(SqlError::parameter("the parameters of an hll aggregate must not be null"))
}

/// The family and shape of `hll_add_agg(value, parameters…)`: up to four numbers, then the name of a hash.
pub fn value_parameters(parameters: &[Parameter<'_>]) -> Result<Header> {
    let (family, numbers) = match parameters {
        [numbers @ .., Parameter::Name(name)] => {
            (Family::from_name(name).map_err(|error| SqlError::unknown_hash(error, name))?, numbers)
        }
        numbers => (Family::Xxh3, numbers),
    };
    let numbers = numbers.iter().map(|parameter| match parameter {
        Parameter::Number(number) => Ok(*number),
        Parameter::Name(_) => Err(parameter_error(SqlError::parameter(
            "only the last parameter of hll_add_agg may be text: the name of a hash",
        ))),
    });
    let shape = family.default_shape().with_parameters(numbers.collect::<Result<Vec<_>>>()?, Log2m::new);
    Ok(Header::new(family, shape.map_err(parameter_error)?))
}

/// The family and shape of `approx_count_distinct(value [, error])`.
pub fn count_parameters(error: Option<f64>) -> Result<Header> {
    let mut shape = Family::Xxh3.default_shape();
    if let Some(error) = error {
        shape.log2m = Log2m::for_error(error).map_err(parameter_error)?;
    }
    Ok(Header::new(Family::Xxh3, shape))
}

/// Hashes the values of one aggregate call in a query.
pub struct ValueInput {
    pub header: Header,
    hasher: Hasher,
    /// The parameters that `header` was made from. Most rows repeat them, and then nothing is parsed.
    parameters: Vec<(ParameterType, OwnedParameter)>,
}

enum OwnedParameter {
    Number(i64),
    Name(Box<[u8]>),
}

/// Which aggregate a [`ValueInput`] serves.
#[derive(Clone, Copy)]
pub enum Purpose {
    Add,
    Count,
}

pub type ValueSite<'a> = CallSite<'a, ValueInput>;

/// What one row gives.
pub struct Entrant {
    pub header: Header,
    /// `None` for a value that is NULL or skipped.
    pub hash: Option<u64>,
    /// Without parameters, every row asks for the same header.
    pub has_parameters: bool,
}

impl ValueInput {
    #[inline(always)]
    pub fn read(site: ValueSite<'_>, value: Option<Any>, purpose: Purpose) -> Result<Entrant> {
        let (input, arguments) = site.open(move |arguments| Self::new(arguments, purpose))?;
        let has_parameters = arguments.arity() > VALUE + 1;
        if has_parameters {
            input.follow_parameters(arguments, purpose)?;
        }
        let hash = match value {
            Some(value) => input.hasher.hash(arguments.read(value))?,
            None => None,
        };
        Ok(Entrant { header: input.header, hash, has_parameters })
    }

    fn new(arguments: Arguments<'_>, purpose: Purpose) -> Result<Self> {
        if arguments.is_variadic() {
            return Err(SqlError::unsupported("hll_add_agg does not take a VARIADIC array")
                .hint("To count an array's elements, unnest() it, or use hll_insert_all()."));
        }
        let (mut types, mut values) = (Vec::new(), Vec::new());
        for position in VALUE + 1..arguments.arity() {
            let parameter_type = match purpose {
                Purpose::Add => ParameterType::of(arguments.value_type(position)?)?,
                // A `float8` is remembered by its bits.
                Purpose::Count => ParameterType::Integer { unused_bits: 0 },
            };
            types.push(parameter_type);
            values.push(parameter_type.read(arguments.value(position), arguments.call().memory())?);
        }
        let mut header = match (purpose, values.first()) {
            (Purpose::Add, _) => value_parameters(&values)?,
            (Purpose::Count, Some(&Parameter::Number(bits))) => count_parameters(Some(f64::from_bits(bits as u64)))?,
            (Purpose::Count, _) => count_parameters(None)?,
        };
        let hasher = Hasher::new(arguments.value_type(VALUE)?, header.family)?;
        header.kind = hasher.kind();
        let owned = values.into_iter().map(|parameter| match parameter {
            Parameter::Number(number) => OwnedParameter::Number(number),
            Parameter::Name(name) => OwnedParameter::Name(name.into()),
        });
        Ok(Self { header, hasher, parameters: types.into_iter().zip(owned).collect() })
    }

    /// Parameters may differ from one group to the next.
    #[inline(never)]
    fn follow_parameters(&mut self, arguments: Arguments<'_>, purpose: Purpose) -> Result<()> {
        for (position, (parameter_type, last)) in self.parameters.iter().enumerate() {
            let last = match last {
                OwnedParameter::Number(number) => Parameter::Number(*number),
                OwnedParameter::Name(name) => Parameter::Name(name),
            };
            if parameter_type.read(arguments.value(VALUE + 1 + position), arguments.call().memory())? != last {
                *self = Self::new(arguments, purpose)?;
                break;
            }
        }
        Ok(())
    }
}
