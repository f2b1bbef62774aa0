//! Names and other text, between Rust's strings and the database's encoding.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{self, Oid};

use super::pg;
use super::value::text::Encoding;

/// Text in the database's encoding.
pub fn decode(text: &[u8]) -> String {
    String::from_utf8_lossy(Encoding::of_database().utf8(text, &mut sketch::memory::Vec::new())).into_owned()
}

/// # Safety
/// It is a terminated string.
pub(super) unsafe fn read(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    decode(unsafe { CStr::from_ptr(text) }.to_bytes())
}

pub(super) fn write(text: &str) -> CString {
    let text = CString::new(text).expect("the database's text holds no NUL");
    let len = i32::try_from(text.count_bytes()).expect("the text came from a datum");
    // SAFETY: the result is the text itself, or else a new terminated string.
    unsafe { CStr::from_ptr(pg!(pg_any_to_server(text.as_ptr(), len, pg_sys::pg_enc::PG_UTF8 as i32))).into() }
}

/// An identifier, in quotes if it needs them.
pub fn quoted(name: &str) -> String {
    let name = write(name);
    // SAFETY: the result is the name itself, or else a new terminated string.
    unsafe { read(pg!(quote_identifier(name.as_ptr()))) }
}

/// A string as SQL writes it.
pub fn literal(text: &str) -> String {
    // SAFETY: the result is a new terminated string.
    unsafe { read(pg!(quote_literal_cstr(write(text).as_ptr()))) }
}

/// A schema's name, quoted.
pub fn schema(oid: Oid) -> String {
    // SAFETY: a catalog lookup, which gives a terminated string or null.
    unsafe { quoted(&read(pg!(get_namespace_name(oid)).as_ref().expect("the schema exists"))) }
}

/// A relation's name with its schema, quoted, if it exists. It takes no lock.
pub fn relation(oid: Oid) -> Option<String> {
    // SAFETY: catalog lookups, which give a terminated string or null.
    unsafe {
        let name = quoted(&read(pg!(get_rel_name(oid)).as_ref()?));
        Some(format!("{}.{name}", schema(pg!(get_rel_namespace(oid)))))
    }
}

/// A function's name, without its schema.
pub fn function(oid: Oid) -> String {
    // SAFETY: as in `schema`.
    unsafe { read(pg!(get_func_name(oid)).as_ref().expect("the function exists")) }
}

/// The name of a relation that is about to be made.
pub struct NewName {
    pub schema: Oid,
    name: CString,
}

impl NewName {
    /// Reads a name as `regclass` does. Without a schema, it is in the one where `CREATE TABLE` would put it.
    pub fn parse(text: &str) -> Self {
        // SAFETY: each step raises an error for a name that is malformed.
        unsafe {
            let name =
                pg!(makeRangeVarFromNameList(pg!(textToQualifiedNameList(pg!(cstring_to_text(write(text).as_ptr()))))));
            Self { schema: pg!(RangeVarGetCreationNamespace(name)), name: CStr::from_ptr((*name).relname).into() }
        }
    }

    /// A name beside this one that no relation has, and that ends in the label.
    pub fn beside(&self, label: &CStr) -> Self {
        // SAFETY: the result is a new terminated string.
        let name = unsafe {
            CStr::from_ptr(pg!(ChooseRelationName(
                self.name.as_ptr(),
                std::ptr::null(),
                label.as_ptr(),
                self.schema,
                false
            )))
        };
        Self { schema: self.schema, name: name.into() }
    }

    pub fn is_temporary(&self) -> bool {
        // SAFETY: a catalog lookup.
        unsafe { pg!(isAnyTempNamespace(self.schema)) }
    }

    /// The relation, once it is there.
    pub fn find(&self) -> Oid {
        // SAFETY: a catalog lookup.
        unsafe { pg!(get_relname_relid(self.name.as_ptr(), self.schema)) }
    }
}

/// With its schema, and quoted.
impl std::fmt::Display for NewName {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}.{}", schema(self.schema), quoted(&decode(self.name.to_bytes())))
    }
}

/// The schemas that the search path stands for now, but for the temporary one.
pub fn search_path() -> Vec<String> {
    // SAFETY: it gives a list of OIDs, and the other is a catalog lookup.
    unsafe {
        let schemas = super::relation::oids(pg!(fetch_search_path(true))).into_iter();
        schemas.filter(|&oid| !pg!(isAnyTempNamespace(oid))).map(schema).collect()
    }
}
