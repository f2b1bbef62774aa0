//! Adding plain values to a stored sketch.

use sketch::hll::{Family, Header, HllRef, Sparsity};
use sketch::memory::{self, Vec};

use crate::error::Result;
use crate::pg::value::Array;
use crate::pg::{Any, Arguments, Output, Site, Stored, Value, ValueType, Varlena, sql_function};
use crate::value::Hasher;

/// The hasher for the last sketch's family.
type HasherSite<'a> = Site<'a, (Family, Hasher)>;

/// The sketch with the hashes that `hash_values` makes of the second argument, whose values have the type that
/// `value_type` derives from the argument's.
fn insert<'a>(
    site: HasherSite<'a>,
    stored: Option<Stored<'a>>,
    argument: Option<Any>,
    value_type: fn(ValueType) -> ValueType,
    hash_values: impl FnOnce(Value<'a>, &mut dyn FnMut(Value<'a>) -> Result<()>) -> Result<()>,
) -> Result<Option<Output<'a>>> {
    let new = HllRef::empty(Header::new(Family::Xxh3, Family::Xxh3.default_shape()));
    let sketch = stored.map_or(Ok(new), |stored| HllRef::parse(stored.bytes))?;
    let unchanged = stored.map(|stored| stored.original);
    let Some(argument) = argument else { return Ok(unchanged) };

    let family = sketch.family_for_values()?;
    let hasher_for =
        |arguments: Arguments<'_>| Ok((family, Hasher::new(value_type(arguments.value_type(1)?), family)?));
    let (cached, arguments) = site.open(hasher_for)?;
    if cached.0 != family {
        *cached = hasher_for(arguments)?;
    }
    let hasher = &mut cached.1;
    let header = sketch.header_for_values(hasher.kind())?;

    let mut hashes = Vec::new();
    hash_values(arguments.read(argument), &mut |value| {
        hasher.hash(value)?.into_iter().for_each(|hash| memory::push(&mut hashes, hash));
        Ok(())
    })?;
    if hashes.is_empty() && unchanged.is_some() {
        return Ok(unchanged);
    }
    let bytes: Varlena = sketch.encode_with(header, &hashes, Sparsity::Auto)?;
    Ok(Some(match stored {
        Some(stored) => stored.replaced_by(bytes),
        None => bytes.into(),
    }))
}

sql_function! {
    /// `hll_insert(hll, value)`: a NULL sketch starts a new one, and a NULL value changes nothing.
    fn hll_insert<'a>(site: HasherSite<'a>, sketch: Option<Stored<'a>>, value: Option<Any>) -> Result<Option<Output<'a>>> {
        insert(site, sketch, value, |value_type| value_type, |value, hash| hash(value))
    }

    /// `hll_insert_all(hll, values)`: likewise, for each element of an array.
    fn hll_insert_all<'a>(site: HasherSite<'a>, sketch: Option<Stored<'a>>, values: Option<Any>) -> Result<Option<Output<'a>>> {
        insert(site, sketch, values, ValueType::element, |array, hash| Array::new(array).for_each_element(hash))
    }
}
