//! PostgreSQL's own functions that the types' input and output rest on.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum};
use sketch::memory::Buffer;

use super::info::{Call, FromDatum, Ret};
use super::varlena::Output;
use crate::pg::datum::{Array, Varlena, varlena};
use crate::pg::ffi::error::{Result, SqlError};
use crate::pg::ffi::guard::{check_interrupts, pg, protect};

/// They are called by address, under [`protect`].
mod unguarded {
    use pgrx::pg_sys::{Datum, FunctionCallInfo, Oid};

    pub type Builtin = unsafe extern "C-unwind" fn(FunctionCallInfo) -> Datum;

    unsafe extern "C-unwind" {
        pub static mut bytea_output: i32;
        pub fn DirectFunctionCall1Coll(function: Builtin, collation: Oid, argument: Datum) -> Datum;
        pub fn byteain(call: FunctionCallInfo) -> Datum;
        pub fn byteaout(call: FunctionCallInfo) -> Datum;
        pub fn int8in(call: FunctionCallInfo) -> Datum;
        pub fn jsonb_in(call: FunctionCallInfo) -> Datum;
    }
}

/// # Safety
/// The argument has the function's type.
unsafe fn call(function: unguarded::Builtin, argument: Datum) -> Datum {
    // SAFETY: the caller's promise.
    unsafe { protect(|| unguarded::DirectFunctionCall1Coll(function, pg_sys::InvalidOid, argument)) }
}

/// Reads `jsonb`'s text form.
pub(in crate::pg) fn jsonb_in(text: &CStr) -> Datum {
    // SAFETY: `jsonb_in` takes a `cstring`.
    unsafe { call(unguarded::jsonb_in, text.as_ptr().into()) }
}

/// Bytes converted to or from hex between two checks for interrupts. PostgreSQL's own conversions make none.
const HEX_RUN: usize = 1 << 20;

/// Reads `bytea`'s text form.
pub fn bytea_in<'a>(within: Call<'a>, text: &CStr) -> Output<'a> {
    let plain_hex = text.to_bytes().strip_prefix(br"\x").filter(|digits| digits.len() % 2 == 0).and_then(|digits| {
        let mut bytes = Varlena::zeroed(digits.len() / 2);
        for (digits, bytes) in digits.chunks(2 * HEX_RUN).zip(bytes.chunks_mut(HEX_RUN)) {
            check_interrupts();
            const_hex::decode_to_slice(digits, bytes).ok()?;
        }
        Some(bytes.into_output(within))
    });
    // SAFETY: `byteain` takes a `cstring` and returns a varlena in the call's memory.
    plain_hex.unwrap_or_else(|| unsafe {
        let memory = within.memory();
        Output::new(memory.within(|| call(unguarded::byteain, text.as_ptr().into())), memory)
    })
}

/// A sketch in `bytea`'s text form. A large one is hex whatever `bytea_output` says: the escape form of the largest
/// would pass PostgreSQL's limit on a string, and could not be dumped.
pub struct ByteaText<'a>(pub Output<'a>);

impl Ret for ByteaText<'_> {
    const CLASS: &'static str = "cstring";

    fn into_datum(self, _: Call<'_>) -> Result<Option<Datum>> {
        const ESCAPE: i32 = 0;
        let (original, bytes) = (self.0, self.0.bytes());
        // SAFETY: `byteaout` takes any varlena. The string has room for the prefix, the digits and a terminator.
        unsafe {
            if unguarded::bytea_output == ESCAPE && bytes.len() <= HEX_RUN {
                return Ok(Some(call(unguarded::byteaout, original.datum())));
            }
            let text =
                std::slice::from_raw_parts_mut(pg!(palloc0(2 * bytes.len() + 3)).cast::<u8>(), 2 * bytes.len() + 2);
            text[..2].copy_from_slice(br"\x");
            for (bytes, digits) in bytes.chunks(HEX_RUN).zip(text[2..].chunks_mut(2 * HEX_RUN)) {
                check_interrupts();
                const_hex::encode_to_slice(bytes, digits).expect("two digits for each byte");
            }
            Ok(Some(text.as_mut_ptr().into()))
        }
    }
}

/// Reads `bigint`'s text form.
pub fn bigint_in(text: &CStr) -> i64 {
    // SAFETY: `int8in` takes a `cstring`.
    unsafe { call(unguarded::int8in, text.as_ptr().into()) }.value() as i64
}

/// The `internal` argument of a receive function: the rest of the message, which reading it consumes.
pub struct Message<'a>(pub &'a [u8]);

impl<'a> FromDatum<'a> for Message<'a> {
    const CLASS: &'static str = "internal";

    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        // SAFETY: a receive function is passed a `StringInfo`, whose cursor is within its data.
        unsafe {
            let message = &mut *datum.cast_mut_ptr::<pg_sys::StringInfoData>();
            let start = std::mem::replace(&mut message.cursor, message.len);
            Ok(Self(varlena::slice(message.data.add(start as usize).cast(), (message.len - start) as usize)))
        }
    }
}

/// The `cstring[]` argument of a type modifier's input function.
pub struct Modifiers<'a>(pub &'a [i32]);

impl<'a> FromDatum<'a> for Modifiers<'a> {
    const CLASS: &'static str = "_cstring";

    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        let mut len = 0;
        // SAFETY: the datum is an array, and the result is `len` integers in the call's memory.
        unsafe {
            // PostgreSQL would raise 22P02 here, where postgresql-hll raises 22023.
            Array::from_datum(datum)?.for_each_element(|text| {
                match str::from_utf8(text.c_bytes()).map(|text| text.trim().parse::<i32>()) {
                    Ok(Ok(_)) => Ok(()),
                    _ => Err(SqlError::parameter("the modifiers of the type hll must be integers")),
                }
            })?;
            let array = pg!(pg_detoast_datum(datum.cast_mut_ptr()));
            let numbers = pg!(ArrayGetIntegerTypmods(array.cast(), &mut len));
            Ok(Self(std::slice::from_raw_parts(numbers, len as usize)))
        }
    }
}

/// When the client's current statement began. It tells one statement from the next.
pub fn statement_start() -> i64 {
    // SAFETY: it reads a variable.
    unsafe { pg!(GetCurrentStatementStartTimestamp()) }
}

/// Whether this process speaks for a query that may be parallel: its leader, or else its first worker.
pub fn speaks_for_query() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::ParallelWorkerNumber < i32::from(!pg_sys::parallel_leader_participation) }
}
