//! A value as its type prints it, whatever the session's settings, and such text as a result.

use std::ffi::{CStr, c_int};

use pgrx::pg_sys::{self, Oid};

use super::buffer::Varlena;
use super::range::RangeType;
use super::value::Value;
use super::varlena;
use crate::pg::catalog::ValueType;
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::MemoryContext;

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

/// The parameters that the text of some type depends on.
#[derive(Clone, Copy)]
pub struct CanonicalSettings(&'static [Setting]);

impl CanonicalSettings {
    /// Changing a setting takes microseconds, so the common types change only those that they read.
    pub fn read_by(value_type: ValueType) -> Self {
        Self(match value_type.base().oid {
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID | pg_sys::NUMERICOID | pg_sys::BOOLOID => &[],
            pg_sys::UUIDOID | pg_sys::INETOID | pg_sys::JSONBOID | pg_sys::NAMEOID => &[],
            pg_sys::DATEOID | pg_sys::TIMESTAMPOID => &[DATES],
            pg_sys::TIMESTAMPTZOID => &[DATES, ZONE],
            pg_sys::FLOAT4OID | pg_sys::FLOAT8OID => &[FLOATS],
            pg_sys::BYTEAOID => &[BYTES],
            _ => &[DATES, ZONE, INTERVALS, FLOATS, BYTES, MONEY, PATH, QUOTES],
        })
    }

    /// Runs `body` under these settings, as a function's `SET` clause does: it works in parallel workers, and
    /// after an error the abort of the transaction or subtransaction restores them.
    pub fn apply<T>(self, body: impl FnOnce() -> T) -> T {
        let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
        let mut level = None;
        // SAFETY: the strings are terminated and name parameters that exist, and the level is closed once.
        unsafe {
            for &(name, value) in self.0 {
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
}

/// How the values of a type are printed.
pub enum Notation {
    /// The value is its own text.
    Text,
    Function(OutputFunction),
    Array,
    Row,
    Range(RangeType),
    #[cfg(not(feature = "pg13"))]
    Multirange(RangeType),
    Jsonb,
}

impl Notation {
    pub fn of(value_type: ValueType) -> Self {
        let base = value_type.base();
        if matches!(base.oid, pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID) {
            return Self::Text;
        }
        let function = OutputFunction::of(value_type);
        match function.output.to_u32() {
            pg_sys::F_ARRAY_OUT | pg_sys::F_ANYARRAY_OUT => Self::Array,
            pg_sys::F_RECORD_OUT => Self::Row,
            pg_sys::F_RANGE_OUT => Self::Range(RangeType::of(base)),
            #[cfg(not(feature = "pg13"))]
            pg_sys::F_MULTIRANGE_OUT => Self::Multirange(RangeType::within(base)),
            pg_sys::F_JSONB_OUT => Self::Jsonb,
            _ => Self::Function(function),
        }
    }

    pub fn of_value(value: Value<'_>) -> Self {
        Self::of(type_of(value))
    }
}

fn type_of(value: Value<'_>) -> ValueType {
    ValueType { oid: value.layout().oid, collation: pg_sys::InvalidOid }
}

pub struct OutputFunction {
    output: Oid,
    input: Oid,
}

impl OutputFunction {
    /// A domain has that of its base type.
    pub fn of(value_type: ValueType) -> Self {
        let mut output = pg_sys::InvalidOid;
        // SAFETY: a catalog lookup, which raises an error for an unknown type.
        unsafe { pg!(getTypeOutputInfo(value_type.oid, &mut output, &mut false)) };
        Self { output, input: value_type.oid }
    }

    /// Lends the text in the database's encoding.
    pub fn with_text<T>(&self, value: Value<'_>, read: impl FnOnce(&[u8]) -> T) -> T {
        assert!(value.layout().oid == self.input, "the value has another type");
        // SAFETY: the value has the function's type, and that returns a string which outlives this call.
        read(unsafe { CStr::from_ptr(pg!(OidOutputFunctionCall(self.output, value.datum()))) }.to_bytes())
    }
}

/// The bytes of a varlena once it is fetched and decompressed, or 0 for any other value.
pub fn unpacked_len(value: Value<'_>) -> usize {
    if value.layout().is_varlena() { varlena::HEADER + value.payload_len() } else { 0 }
}

/// What stands between the elements of an array of this type.
pub fn delimiter(element_type: Oid) -> u8 {
    let (mut delimiter, mut input, mut output) = (0, pg_sys::InvalidOid, pg_sys::InvalidOid);
    let which = pg_sys::IOFuncSelector::IOFunc_output;
    // SAFETY: a catalog lookup, which raises an error for an unknown type.
    unsafe {
        pg!(get_type_io_data(element_type, which, &mut 0, &mut false, &mut 0, &mut delimiter, &mut input, &mut output));
    }
    delimiter as u8
}

/// A piece of a `jsonb`. Strings are in the database's encoding, and not yet escaped.
pub enum JsonToken<'a> {
    Open(u8),
    Close(u8),
    Key(&'a [u8]),
    String(&'a [u8]),
    /// A number, a boolean or null, as it is printed.
    Literal(&'a [u8]),
}

/// Lends the pieces of a `jsonb`, in the order of its text. A number is printed only when it is reached.
pub fn with_json_tokens<T>(value: Value<'_>, read: impl FnOnce(&mut dyn Iterator<Item = JsonToken<'_>>) -> T) -> T {
    assert!(type_of(value).base().oid == pg_sys::JSONBOID, "the value is no jsonb");
    // SAFETY: it is one, and stays in place while it is lent, as does the context that is current now.
    unsafe {
        let memory = MemoryContext::current();
        varlena::with_unpacked(value.datum(), |jsonb| read(&mut json_tokens(jsonb, memory)))
    }
}

/// # Safety
/// The `jsonb` lives for `'a`.
unsafe fn json_tokens<'a>(jsonb: *mut pg_sys::Jsonb, memory: MemoryContext<'a>) -> impl Iterator<Item = JsonToken<'a>> {
    use pg_sys::{JsonbIteratorToken as Step, jbvType};
    // SAFETY: the caller's promise.
    let (is_scalar, mut iterator) = memory.within(|| unsafe {
        let root = &raw mut (*jsonb).root;
        ((*root).header & pg_sys::JB_FSCALAR != 0, pg!(JsonbIteratorInit(root)))
    });
    // SAFETY: each step fills in the member that its type names, and strings point into the value.
    let next_token = |iterator: &mut *mut pg_sys::JsonbIterator| unsafe {
        let mut part = pg_sys::JsonbValue::default();
        let step = pg!(JsonbIteratorNext(iterator, &mut part, false));
        let string = || std::slice::from_raw_parts(part.val.string.val.cast(), part.val.string.len as usize);
        Some(match (step, part.type_) {
            (Step::WJB_DONE, _) => return None,
            (Step::WJB_BEGIN_ARRAY, _) => JsonToken::Open(b'['),
            (Step::WJB_END_ARRAY, _) => JsonToken::Close(b']'),
            (Step::WJB_BEGIN_OBJECT, _) => JsonToken::Open(b'{'),
            (Step::WJB_END_OBJECT, _) => JsonToken::Close(b'}'),
            (Step::WJB_KEY, _) => JsonToken::Key(string()),
            (_, jbvType::jbvString) => JsonToken::String(string()),
            (_, jbvType::jbvNumeric) => {
                let digits = pg!(OidOutputFunctionCall(pg_sys::F_NUMERIC_OUT.into(), part.val.numeric.into()));
                JsonToken::Literal(CStr::from_ptr(digits).to_bytes())
            }
            (_, jbvType::jbvBool) => JsonToken::Literal(if part.val.boolean { b"true" } else { b"false" }),
            _ => JsonToken::Literal(b"null"),
        })
    };
    let tokens = std::iter::from_fn(move || memory.within(|| next_token(&mut iterator)));
    // A lone scalar is stored as an array of one.
    tokens.filter(move |token| !(is_scalar && matches!(token, JsonToken::Open(_) | JsonToken::Close(_))))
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
