//! Adding plain values to a stored sketch.

use pgrx::pg_sys;
use sketch::hll::{Family, Header, HllRef, Sparsity};
use sketch::interop;
use sketch::memory::{self, Vec};

use crate::error::{Result, SqlError};
use crate::pg::datum::Array;
use crate::pg::{Any, Arguments, CallSite, Output, Stored, Value, ValueType, Varlena, sql_function};
use crate::value::Hasher;

/// The position of the value or the array.
const VALUES: usize = 1;

/// How values are hashed for the last sketch's family.
struct Inserter {
    family: Family,
    hasher: Hasher,
    /// Whether they may be text only for want of a cast, and go into sketches that record no kind of key.
    may_be_untyped: bool,
}

/// It is made for the first value, so that a type which is never hashed is never refused.
type InserterSite<'a> = CallSite<'a, Option<Inserter>>;

impl Inserter {
    fn new(arguments: Arguments<'_>, value_type: ValueType, family: Family) -> Result<Self> {
        let may_be_untyped = family.is_foreign() && value_type.oid == pg_sys::TEXTOID && arguments.is_given(VALUES);
        Ok(Self { family, hasher: Hasher::new(value_type, family)?, may_be_untyped })
    }
}

/// The sketch with each value that `for_each` finds in the argument. `value_type` derives their type from its.
fn insert<'a>(
    site: InserterSite<'a>,
    stored: Option<Stored<'a>>,
    argument: Option<Any>,
    value_type: fn(ValueType) -> ValueType,
    for_each: impl FnOnce(Value<'a>, &mut dyn FnMut(Value<'_>) -> Result<()>) -> Result<()>,
) -> Result<Option<Output<'a>>> {
    let new = HllRef::empty(Header::new(Family::Xxh3, Family::Xxh3.default_shape()));
    let sketch = stored.map_or(Ok(new), |stored| HllRef::parse(stored.bytes))?;
    let unchanged = stored.map(|stored| stored.original);
    let Some(argument) = argument else { return Ok(unchanged) };

    let (input, arguments) = site.open(|_| Ok(None))?;
    let (mut header, mut hashes, mut integers) = (None, Vec::new(), Vec::new());
    for_each(arguments.read(argument), &mut |value| {
        let family = sketch.family_for_values()?;
        let input = match input {
            Some(input) if input.family == family => input,
            _ => input.insert(Inserter::new(arguments, value_type(arguments.value_type(VALUES)?), family)?),
        };
        if header.is_none() {
            header = Some(sketch.header_for_values(input.hasher.kind())?);
        }
        input.hasher.hash(value)?.into_iter().for_each(|hash| memory::push(&mut hashes, hash));
        if input.may_be_untyped {
            value
                .with_bytes(interop::spelled_integer)
                .into_iter()
                .for_each(|number| memory::push(&mut integers, number));
        }
        Ok(())
    })?;
    if hashes.is_empty() && unchanged.is_some() {
        return Ok(unchanged);
    }
    if let Some(integer) = interop::integer_twin(sketch, &integers) {
        return Err(SqlError::integer_as_text(integer, sketch.header().family));
    }
    let bytes: Varlena = sketch.encode_with(header.unwrap_or(sketch.header()), &hashes, Sparsity::Auto)?;
    Ok(Some(match stored {
        Some(stored) => stored.replaced_by(bytes),
        None => bytes.into_output(arguments.call()),
    }))
}

sql_function! {
    /// `hll_insert(hll, value)`: a NULL sketch starts a new one, and a NULL value changes nothing.
    fn hll_insert<'a>(site: InserterSite<'a>, sketch: Option<Stored<'a>>, value: Option<Any>) -> Result<Option<Output<'a>>> {
        insert(site, sketch, value, |value_type| value_type, |value, hash| hash(value))
    }

    /// `hll_insert_all(hll, values)`: likewise, for each element of an array.
    fn hll_insert_all<'a>(site: InserterSite<'a>, sketch: Option<Stored<'a>>, values: Option<Any>) -> Result<Option<Output<'a>>> {
        insert(site, sketch, values, ValueType::element, |array, hash| Array::with(array, |array| array.for_each_element(hash)))
    }
}
