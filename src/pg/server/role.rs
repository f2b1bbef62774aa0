//! Who code runs as, and under which settings.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, GucAction, GucContext, GucSource, Oid};

use crate::pg::ffi::guard::pg;
use crate::pg::ffi::string;

pub fn current() -> Oid {
    // SAFETY: it reads a variable.
    unsafe { pg!(GetUserId()) }
}

/// Whether the current role has another's privileges.
pub fn has_privileges_of(role: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg!(has_privs_of_role(current(), role)) }
}

/// Runs `body` as a role, the way `ANALYZE` runs an index's functions: it can leave nothing behind in the session.
/// After an error, the end of the transaction puts the role and the settings back.
pub fn act_as<T>(role: Oid, settings: &Settings, body: impl FnOnce() -> T) -> T {
    let (mut user, mut flags) = (pg_sys::InvalidOid, 0);
    let restricted = (pg_sys::SECURITY_RESTRICTED_OPERATION | pg_sys::SECURITY_LOCAL_USERID_CHANGE) as i32;
    // SAFETY: these read and write two variables.
    unsafe {
        pg!(GetUserIdAndSecContext(&mut user, &mut flags));
        pg!(SetUserIdAndSecContext(role, flags | restricted));
        let result = settings.apply(body);
        pg!(SetUserIdAndSecContext(user, flags));
        result
    }
}

/// Values for parameters that any user may set.
#[derive(Clone, Default)]
pub struct Settings(Vec<(CString, CString)>);

impl Settings {
    pub fn new<'a>(settings: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        Self(settings.into_iter().map(|(name, value)| (string::write(name), string::write(value))).collect())
    }

    /// Runs `body` with these values. A locale that this machine lacks is taken as C.
    pub fn apply<T>(&self, body: impl FnOnce() -> T) -> T {
        let set = |name: &CStr, value: &CStr, level: u32| {
            let (context, source, action) =
                (GucContext::PGC_USERSET, GucSource::PGC_S_SESSION, GucAction::GUC_ACTION_SAVE);
            // SAFETY: both strings are copied.
            unsafe {
                pg!(set_config_option(
                    name.as_ptr(),
                    value.as_ptr(),
                    context,
                    source,
                    action,
                    true,
                    level as i32,
                    false
                ))
            }
        };
        // SAFETY: a parameter's value is a terminated string, which is read before the next is asked for.
        unsafe {
            let level = pg!(NewGUCNestLevel());
            for (name, value) in &self.0 {
                if CStr::from_ptr(pg!(GetConfigOption(name.as_ptr(), false, false))) == value.as_c_str() {
                    continue;
                }
                if !name.to_bytes().starts_with(b"lc_") {
                    set(name, value, pg_sys::PGERROR);
                } else if set(name, value, pg_sys::DEBUG1) == 0 {
                    set(name, c"C", pg_sys::PGERROR);
                }
            }
            let result = body();
            pg!(AtEOXact_GUC(false, level));
            result
        }
    }
}

/// What `SHOW` gives.
pub fn setting(name: &str) -> String {
    // SAFETY: it gives a new terminated string, or raises an error.
    unsafe { string::read(pg!(GetConfigOptionByName(string::write(name).as_ptr(), std::ptr::null_mut(), false))) }
}
