//! Plain Rust types as arguments and results.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, Datum, Oid};

use super::builtin;
use super::info::{Arg, Call, Cursor, FromDatum, Ret};
use crate::pg::datum::varlena::unpacked;
use crate::pg::datum::{Array, Layout, Tid, Value};
use crate::pg::ffi::error::{Result, SqlError, SqlState};
use crate::pg::ffi::guard::pg;

macro_rules! by_value {
    ($($type:ty: $class:literal, $from:expr, $into:expr;)*) => {$(
        impl FromDatum<'_> for $type {
            const CLASS: &'static str = $class;

            #[inline(always)]
            unsafe fn from_datum(datum: Datum) -> Result<Self> {
                Ok($from(datum.value()))
            }
        }

        impl Ret for $type {
            const CLASS: &'static str = $class;

            #[inline(always)]
            fn into_datum(self, _: Call<'_>) -> Result<Option<Datum>> {
                Ok(Some(Datum::from($into(self))))
            }
        }
    )*};
}

const _: () = assert!(size_of::<Datum>() == 8, "hashes are passed by value, which needs a 64-bit server");

by_value! {
    bool: "bool", |word| word != 0, usize::from;
    i16: "int2", |word| word as i16, |value| value as usize;
    i32: "int4", |word| word as i32, |value| value as usize;
    i64: "int8", |word| word as i64, |value| value as usize;
    u64: "hll_hashval", |word| word as u64, |value| value as usize;
    Oid: "regclass", |word| Oid::from(word as u32), |value: Oid| value.to_u32() as usize;
    (): "void", |_| (), |()| 0_usize;
    f64: "float8", |word| f64::from_bits(word as u64), |value: f64| value.to_bits() as usize;
}

impl<'a> FromDatum<'a> for &'a CStr {
    const CLASS: &'static str = "cstring";

    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: the caller promises a `cstring`.
        Ok(unsafe { CStr::from_ptr(datum.cast_mut_ptr()) })
    }
}

/// A `uuid`.
impl<'a> FromDatum<'a> for &'a [u8; 16] {
    const CLASS: &'static str = "uuid";

    #[inline(always)]
    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: the caller promises a `uuid`, which is a pointer to 16 bytes.
        Ok(unsafe { &*datum.cast_mut_ptr() })
    }
}

impl FromDatum<'_> for Tid {
    const CLASS: &'static str = "tid";

    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: the caller promises a `tid`.
        Ok(Self::of(unsafe { Value::new(datum, Layout::of(pg_sys::TIDOID)) }))
    }
}

/// The result of a polymorphic function.
impl Ret for Value<'_> {
    const CLASS: &'static str = "any";

    fn into_datum(self, call: Call<'_>) -> Result<Option<Datum>> {
        // SAFETY: the call is live, and the lookup accepts a missing function record or expression.
        let wanted = unsafe { pg!(get_fn_expr_rettype((*call.info).flinfo)) };
        if wanted != self.layout().oid {
            return Err(SqlError::new(
                SqlState::ERRCODE_DATATYPE_MISMATCH,
                "the result has another type than was asked for",
            ));
        }
        Ok(Some(self.datum()))
    }
}

/// All remaining arguments, which are `integer` but for the third, a `bigint`: a sketch's four parameters.
#[derive(Clone, Copy)]
pub struct ShapeArgs<'a> {
    call: Call<'a>,
    first: usize,
}

impl ShapeArgs<'_> {
    /// The parameters that were passed. NULL reads as 0, as it does in postgresql-hll.
    #[inline]
    pub fn values(self) -> impl Iterator<Item = i64> {
        (self.first..self.call.arity()).map(move |position| {
            let word = self.call.datum(position).map_or(0, Datum::value);
            if position - self.first == 2 { word as i64 } else { i64::from(word as i32) }
        })
    }
}

impl<'a> Arg<'a> for ShapeArgs<'a> {
    const CLASS: &'static str = "shape";

    #[inline(always)]
    unsafe fn read(call: Call<'a>, cursor: &mut Cursor) -> Result<Self> {
        Ok(Self { call, first: std::mem::replace(&mut cursor.position, call.arity()) })
    }
}

/// A `cstring` result, from ASCII.
pub struct CText<T>(pub T);

impl<T: AsRef<[u8]>> Ret for CText<T> {
    const CLASS: &'static str = "cstring";

    fn into_datum(self, _: Call<'_>) -> Result<Option<Datum>> {
        let text = self.0.as_ref();
        // SAFETY: `pnstrdup` reads at most `len` bytes.
        Ok(Some(unsafe { pg!(pnstrdup(text.as_ptr().cast(), text.len())) }.into()))
    }
}

/// A `jsonb` result, whose strings are ASCII.
impl Ret for serde_json::Value {
    const CLASS: &'static str = "jsonb";

    fn into_datum(self, _: Call<'_>) -> Result<Option<Datum>> {
        Ok(Some(builtin::jsonb_in(&CString::new(self.to_string()).expect("JSON escapes NUL"))))
    }
}

/// The values of a function's `OUT` parameters.
pub struct Record<const N: usize>(pub [i64; N]);

impl<const N: usize> Ret for Record<N> {
    const CLASS: &'static str = "record";
    const COLUMNS: &'static [&'static str] = &["integer"; N];

    fn into_datum(self, call: Call<'_>) -> Result<Option<Datum>> {
        let mut values = self.0.map(Datum::from);
        let mut columns = std::ptr::null_mut();
        // SAFETY: the call is live, the descriptor is checked against the values, and the script declares
        // integer columns, which are passed by value at any width.
        unsafe {
            let class = pg!(get_call_result_type(call.info, std::ptr::null_mut(), &mut columns));
            if class != pg_sys::TypeFuncClass::TYPEFUNC_COMPOSITE || (*columns).natts as usize != N {
                return Err(SqlError::unsupported(format!("this function returns a row of {N} columns")));
            }
            let tuple =
                pg!(heap_form_tuple(pg!(BlessTupleDesc(columns)), values.as_mut_ptr(), [false; N].as_mut_ptr()));
            Ok(Some(pg!(HeapTupleHeaderGetDatum((*tuple).t_data))))
        }
    }
}

impl<'a> FromDatum<'a> for Array<'a> {
    const CLASS: &'static str = "array";

    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: the caller promises an array, and that the current context lives as long.
        Ok(unsafe { Self::at(unpacked(datum)) })
    }
}
