//! A value as its type prints it, whatever the session's settings, and such text as a result.

use std::ffi::{CStr, c_int};

use pgrx::pg_sys::{self, Oid};

use super::{Value, ValueType, Varlena, pg};

/// A parameter that output functions read, and its canonical value.
type Setting = (&'static CStr, &'static CStr);

const DATES: Setting = (c"DateStyle", c"ISO, MDY");
const ZONE: Setting = (c"TimeZone", c"UTC");
const INTERVALS: Setting = (c"IntervalStyle", c"postgres");
const FLOATS: Setting = (c"extra_float_digits", c"1");
const BYTES: Setting = (c"bytea_output", c"hex");
const MONEY: Setting = (c"lc_monetary", c"C");
const PATH: Setting = (c"search_path", c"pg_catalog");
const QUOTES: Setting = (c"quote_all_identifiers", c"off");

/// Prints the values of one type.
pub enum Printer {
    /// The value is its own text.
    Text,
    Function {
        output: Oid,
        input: Oid,
        settings: &'static [Setting],
    },
}

impl Printer {
    /// A larger value is not printed: its text could pass what PostgreSQL can allocate, and fail the query.
    const MAX_VALUE_BYTES: usize = 1 << 20;

    pub fn new(value_type: ValueType) -> Self {
        let oid = value_type.base().oid;
        // Changing a setting takes microseconds, so the common types change only those that they read.
        let settings: &[Setting] = match oid {
            pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID => return Self::Text,
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID | pg_sys::NUMERICOID | pg_sys::BOOLOID => &[],
            pg_sys::UUIDOID | pg_sys::INETOID | pg_sys::JSONBOID | pg_sys::NAMEOID => &[],
            pg_sys::DATEOID | pg_sys::TIMESTAMPOID => &[DATES],
            pg_sys::TIMESTAMPTZOID => &[DATES, ZONE],
            pg_sys::FLOAT4OID | pg_sys::FLOAT8OID => &[FLOATS],
            pg_sys::BYTEAOID => &[BYTES],
            _ => &[DATES, ZONE, INTERVALS, FLOATS, BYTES, MONEY, PATH, QUOTES],
        };
        let mut output = pg_sys::InvalidOid;
        // SAFETY: a catalog lookup, which raises an error for an unknown type.
        unsafe { pg!(getTypeOutputInfo(oid, &mut output, &mut false)) };
        Self::Function { output, input: value_type.oid, settings }
    }

    /// The text in the database's encoding, or `None` for a value that is too large to print.
    pub fn print<'a>(&self, value: Value<'a>) -> Option<&'a [u8]> {
        let Self::Function { output, input, settings } = *self else { return Some(value.bytes()) };
        assert!(value.layout().oid == input, "the value has another type");
        let datum = value.datum();
        // SAFETY: the value has the function's type, and that returns a string in the call's memory.
        unsafe {
            if value.layout().is_varlena() && pg!(toast_raw_datum_size(datum)) > Self::MAX_VALUE_BYTES {
                return None;
            }
            let text = under(settings, || pg!(OidOutputFunctionCall(output, datum)));
            Some(CStr::from_ptr(text).to_bytes())
        }
    }
}

/// A `text` from UTF-8. A character that the database's encoding lacks is an error.
pub fn text_from_utf8(text: &[u8]) -> Varlena {
    let start = text.as_ptr().cast();
    // SAFETY: the function checks the bytes, and returns them as they are or else a new terminated string.
    unsafe {
        let converted = pg!(pg_any_to_server(start, text.len() as c_int, pg_sys::pg_enc::PG_UTF8 as c_int));
        Varlena::copy_of(if converted.cast_const() == start { text } else { CStr::from_ptr(converted).to_bytes() })
    }
}

/// Runs `body` under these settings, as a function's `SET` clause does: it works in parallel workers, and after an
/// error the abort of the transaction or subtransaction restores them.
fn under<T>(settings: &[Setting], body: impl FnOnce() -> T) -> T {
    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    let mut level = None;
    // SAFETY: the strings are terminated and name parameters that exist, and the level is closed once.
    unsafe {
        for &(name, value) in settings {
            if CStr::from_ptr(pg!(GetConfigOption(name.as_ptr(), false, false))) != value {
                level.get_or_insert_with(|| pg!(NewGUCNestLevel()));
                let action = pg_sys::GucAction::GUC_ACTION_SAVE;
                pg!(set_config_option(name.as_ptr(), value.as_ptr(), context, source, action, true, 0, false));
            }
        }
        let result = body();
        if let Some(level) = level {
            pg!(AtEOXact_GUC(true, level));
        }
        result
    }
}
