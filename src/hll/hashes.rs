//! The `hll_hash_` functions: MurmurHash3 over a value's little-endian bytes.

use std::sync::atomic::{AtomicI64, Ordering};

use sketch::hash;

use crate::error::{Result, SqlError, SqlState};
use crate::pg::call::builtin;
use crate::pg::datum::RawForm;
use crate::pg::ffi::guard;
use crate::pg::{Any, CallSite, sql_function};

#[inline(always)]
fn murmur3(bytes: &[u8], seed: i32) -> u64 {
    if seed < 0 || hash::murmur3_degenerates(bytes.len(), seed as u32) {
        warn_of(seed);
    }
    hash::murmur3(bytes, seed as u32)
}

#[cold]
fn warn_of(seed: i32) {
    static WARNED_IN: AtomicI64 = AtomicI64::new(i64::MIN);
    let warning = |message: String| SqlError::new(SqlState::ERRCODE_WARNING, message);
    if seed < 0 {
        return guard::warn(warning(format!(
            "hash seed {seed} is negative, and other libraries may hash differently with it"
        )));
    }
    let statement = builtin::statement_start();
    if WARNED_IN.swap(statement, Ordering::Relaxed) != statement && builtin::speaks_for_query() {
        guard::warn(
            warning(format!(
                "hash seed {seed} equals the length of the value in bytes, which makes counts far too low"
            ))
            .hint("Use seed 0 or one above 8, and rebuild the sketches that were made with this one."),
        );
    }
}

sql_function! {
    fn hll_hash_1byte(value: bool, seed: i32) -> u64 {
        murmur3(&[value.into()], seed)
    }

    fn hll_hash_2byte(value: i16, seed: i32) -> u64 {
        murmur3(&value.to_le_bytes(), seed)
    }

    fn hll_hash_4byte(value: i32, seed: i32) -> u64 {
        murmur3(&value.to_le_bytes(), seed)
    }

    fn hll_hash_8byte(value: i64, seed: i32) -> u64 {
        murmur3(&value.to_le_bytes(), seed)
    }

    fn hll_hash_varlena(value: &[u8], seed: i32) -> u64 {
        murmur3(value, seed)
    }

    fn hll_hash_uuid(value: &[u8; 16], seed: i32) -> u64 {
        murmur3(value, seed)
    }

    fn hll_hash_any(site: CallSite<'_, RawForm>, value: Any, seed: i32) -> Result<u64> {
        let (form, arguments) = site.open(|arguments| Ok(RawForm::of(arguments.value_type(0)?)))?;
        Ok(form.with_bytes(arguments.read(value), |bytes| murmur3(bytes, seed)))
    }
}
