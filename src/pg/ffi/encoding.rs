//! Text in the database's encoding, as UTF-8.

use std::ffi::{CStr, c_int};
use std::sync::OnceLock;

use pgrx::pg_sys::pg_enc;
use sketch::memory::Vec;
use sketch::{host, key};

use super::error::SqlState;
use super::guard::{self, pg};

/// What it takes to turn this database's text into UTF-8.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    /// Nothing: it is UTF-8, or it is SQL_ASCII and its bytes have no known meaning.
    Verbatim,
    /// A table, which cannot fail and keeps different strings apart.
    SingleByte,
    /// PostgreSQL's conversion, which raises an error for a character that Unicode lacks.
    MultiByte,
}

impl Encoding {
    pub fn of_database() -> Self {
        // SAFETY: both read a variable.
        match unsafe { (pg!(GetDatabaseEncoding()) as pg_enc::Type, pg!(pg_database_encoding_max_length())) } {
            (pg_enc::PG_UTF8 | pg_enc::PG_SQL_ASCII, _) => Self::Verbatim,
            (_, 1) => Self::SingleByte,
            _ => Self::MultiByte,
        }
    }

    /// The text itself, or else `scratch` with the text converted.
    #[inline]
    pub fn utf8<'a>(self, text: &'a [u8], scratch: &'a mut Vec<u8>) -> &'a [u8] {
        if self == Self::Verbatim || text.is_ascii() {
            return text;
        }
        scratch.clear();
        match self {
            Self::SingleByte => look_up(text, scratch),
            _ => convert(text, scratch),
        }
        scratch
    }
}

fn look_up(text: &[u8], out: &mut Vec<u8>) {
    static UPPER_HALF: OnceLock<[Vec<u8>; 128]> = OnceLock::new();
    let upper_half = UPPER_HALF.get_or_init(|| std::array::from_fn(|low_bits| character(0x80 | low_bits as u8)));
    for (step, byte) in text.iter().enumerate() {
        host::poll(step);
        key::append(
            out,
            if byte.is_ascii() { std::slice::from_ref(byte) } else { &upper_half[usize::from(byte & 0x7f)] },
        );
    }
}

/// A byte that stands for no character, as 0x81 does in WIN1252, can be stored all the same. It is written after
/// 0xff, which UTF-8 never holds.
fn character(byte: u8) -> Vec<u8> {
    let converted = || {
        let mut utf8 = Vec::new();
        convert(&[byte], &mut utf8);
        utf8
    };
    // SAFETY: a conversion holds no lock or pin.
    unsafe { guard::unless(SqlState::ERRCODE_UNTRANSLATABLE_CHARACTER, converted) }
        .unwrap_or_else(|| [0xff, byte].into())
}

fn convert(text: &[u8], out: &mut Vec<u8>) {
    let len = c_int::try_from(text.len()).expect("the text came from a datum");
    // SAFETY: the result is the text itself, or else a new terminated string.
    unsafe {
        let (from, to) = (pg!(GetDatabaseEncoding()), pg_enc::PG_UTF8 as c_int);
        let utf8 = pg!(pg_do_encoding_conversion(text.as_ptr().cast_mut(), len, from, to));
        if utf8.cast_const() == text.as_ptr() {
            return key::append(out, text);
        }
        key::append(out, CStr::from_ptr(utf8.cast()).to_bytes());
        pg!(pfree(utf8.cast()));
    }
}
