//! Who code runs as, and under which settings.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, GucAction, GucContext, GucSource, Oid};

use crate::pg::ffi::guard::pg;
use crate::pg::ffi::string;

pub const BOOTSTRAP_SUPERUSER: Oid = Oid::from_u32(10);

pub fn current() -> Oid {
    // SAFETY: it reads a variable.
    unsafe { pg!(GetUserId()) }
}

pub fn is_superuser(role: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg!(superuser_arg(role)) }
}

/// Whether the current role has another's privileges.
pub fn has_privileges_of(role: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg!(has_privs_of_role(current(), role)) }
}

/// Runs `body` as a role, the way `ANALYZE` runs an index's functions: it can leave nothing behind in the session.
/// As for a foreign key's check, `FORCE ROW LEVEL SECURITY` hides no row of the role's own tables.
/// After an error, the end of the transaction puts the role and the settings back.
pub fn act_as<T>(role: Oid, settings: &Settings, body: impl FnOnce() -> T) -> T {
    let (mut user, mut flags) = (pg_sys::InvalidOid, 0);
    let restricted = (pg_sys::SECURITY_RESTRICTED_OPERATION
        | pg_sys::SECURITY_LOCAL_USERID_CHANGE
        | pg_sys::SECURITY_NOFORCE_RLS) as i32;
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

    /// Runs `body` with these values. Where one names something that this server lacks, a stand-in takes its place.
    pub fn apply<T>(&self, body: impl FnOnce() -> T) -> T {
        // SAFETY: a parameter's value is a terminated string, which is read before the next is asked for.
        unsafe {
            let level = pg!(NewGUCNestLevel());
            for (name, value) in &self.0 {
                if CStr::from_ptr(pg!(GetConfigOption(name.as_ptr(), false, false))) == value.as_c_str() {
                    continue;
                }
                match stand_in(name) {
                    None => set(name, value, Attempt::Insist),
                    Some(stand_in) => set(name, value, Attempt::Try) || set(name, stand_in, Attempt::Insist),
                };
            }
            let result = body();
            pg!(AtEOXact_GUC(false, level));
            result
        }
    }

    /// The value of this parameter, if it names something that this server lacks.
    pub fn lacks(&self, wanted: &CStr) -> Option<String> {
        let (name, value) = self.0.iter().find(|(name, _)| name.as_c_str() == wanted)?;
        (!set(name, value, Attempt::Check)).then(|| string::decode(value.to_bytes()))
    }
}

/// For a parameter whose value may become invalid, one that every server has.
fn stand_in(name: &CStr) -> Option<&'static CStr> {
    match name.to_bytes() {
        b"TimeZone" => Some(c"GMT"),
        b"timezone_abbreviations" => Some(c"Default"),
        b"default_text_search_config" => Some(c"pg_catalog.simple"),
        b"lc_monetary" | b"lc_numeric" | b"lc_time" => Some(c"C"),
        _ => None,
    }
}

#[derive(PartialEq)]
enum Attempt {
    /// An invalid value is an error.
    Insist,
    Try,
    /// Nothing is changed.
    Check,
}

/// Sets a parameter until its nest level ends. False if the value is invalid.
fn set(name: &CStr, value: &CStr, attempt: Attempt) -> bool {
    let (context, source, action) = (GucContext::PGC_USERSET, GucSource::PGC_S_SESSION, GucAction::GUC_ACTION_SAVE);
    let level = if attempt == Attempt::Insist { pg_sys::PGERROR } else { pg_sys::DEBUG1 } as i32;
    let changes = attempt != Attempt::Check;
    // SAFETY: both strings are copied.
    unsafe {
        pg!(set_config_option(name.as_ptr(), value.as_ptr(), context, source, action, changes, level, false)) != 0
    }
}

/// Whether this session has the settings that every dump begins with.
pub fn is_running_a_dump() -> bool {
    // SAFETY: a backend has one thread.
    let checks_function_bodies = unsafe { pg_sys::check_function_bodies };
    !checks_function_bodies && setting("search_path").is_empty()
}

/// What `SHOW` gives.
pub fn setting(name: &str) -> String {
    // SAFETY: it gives a new terminated string, or raises an error.
    unsafe { string::read(pg!(GetConfigOptionByName(string::write(name).as_ptr(), std::ptr::null_mut(), false))) }
}
