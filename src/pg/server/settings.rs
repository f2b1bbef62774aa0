//! What pgrx lacks for configuration parameters.

use std::ffi::{CStr, CString, c_int, c_void};
use std::ops::RangeInclusive;

use pgrx::pg_sys;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::pg::ffi::guard::pg;

/// The bytes that a hash aggregate may take.
pub fn hash_memory() -> usize {
    // SAFETY: it reads two settings.
    unsafe { pg!(get_hash_memory_limit()) }
}

/// Sets a parameter as `SET` does: for the session, unless the transaction rolls back.
pub fn set(name: &CStr, value: i64) {
    let value = CString::new(value.to_string()).expect("digits hold no NUL");
    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    // SAFETY: both strings are terminated, and are copied.
    unsafe {
        pg!(set_config_option(
            name.as_ptr(),
            value.as_ptr(),
            context,
            source,
            pg_sys::GucAction::GUC_ACTION_SET,
            true,
            0,
            false,
        ));
    }
}

/// Defines an integer parameter that is −1, 0 or a power of two up to `max`.
pub fn define_threshold(name: &'static CStr, description: &'static CStr, setting: &'static GucSetting<i32>, max: i32) {
    unsafe extern "C-unwind" fn check(value: *mut c_int, _: *mut *mut c_void, _: pg_sys::GucSource::Type) -> bool {
        // SAFETY: PostgreSQL passes the proposed value, and only reads the detail.
        unsafe {
            let valid = *value <= 0 || (*value).count_ones() == 1;
            if !valid {
                pg_sys::GUC_check_errdetail_string = c"It must be -1, 0 or a power of two.".as_ptr().cast_mut();
            }
            valid
        }
    }
    let (context, flags) = (GucContext::Userset, GucFlags::default());
    // SAFETY: the hook neither panics nor raises an error.
    unsafe {
        GucRegistry::define_int_guc_with_hooks(
            name,
            description,
            c"",
            setting,
            -1,
            max,
            context,
            flags,
            Some(check),
            None,
            None,
        );
    }
}

/// Defines a switch that changes plans. Cached plans follow it.
pub fn define_planner_switch(name: &'static CStr, description: &'static CStr, setting: &'static GucSetting<bool>) {
    let (context, flags) = (GucContext::Userset, GucFlags::EXPLAIN);
    // SAFETY: the hook neither panics nor raises an error.
    unsafe {
        GucRegistry::define_bool_guc_with_hooks(
            name,
            description,
            c"",
            setting,
            context,
            flags,
            None,
            Some(forget_plans),
            None,
        )
    };
}

/// Defines a number that changes plans. Cached plans follow it.
pub fn define_planner_number(
    name: &'static CStr,
    description: &'static CStr,
    setting: &'static GucSetting<f64>,
    range: RangeInclusive<f64>,
) {
    let ((min, max), context, flags) = (range.into_inner(), GucContext::Userset, GucFlags::EXPLAIN);
    GucRegistry::define_float_guc_with_hooks(
        name,
        description,
        c"",
        setting,
        min,
        max,
        context,
        flags,
        None,
        Some(forget_plans),
        None,
    );
}

unsafe extern "C-unwind" fn forget_plans<T>(_value: T, _extra: *mut c_void) {
    // SAFETY: it only marks plans as stale, and cannot fail.
    unsafe { pg!(ResetPlanCache()) }
}

/// Has PostgreSQL point out a misspelt `hll.` parameter. Call it once all are defined.
pub fn reserve_prefix() {
    // SAFETY: the string is terminated.
    unsafe {
        #[cfg(any(feature = "pg13", feature = "pg14"))]
        pg!(EmitWarningsOnPlaceholders(c"hll".as_ptr()));
        #[cfg(not(any(feature = "pg13", feature = "pg14")))]
        pg!(MarkGUCPrefixReserved(c"hll".as_ptr()));
    }
}
