//! The names of objects, as SQL writes them.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, Oid};

use crate::pg::ffi::guard::pg;
use crate::pg::ffi::node::oids;
use crate::pg::ffi::string;

/// An identifier, in quotes if it needs them.
pub fn quoted(name: &str) -> String {
    let name = string::write(name);
    // SAFETY: the result is the name itself, or else a new terminated string.
    unsafe { string::read(pg!(quote_identifier(name.as_ptr()))) }
}

/// A string as SQL writes it.
pub fn literal(text: &str) -> String {
    // SAFETY: the result is a new terminated string.
    unsafe { string::read(pg!(quote_literal_cstr(string::write(text).as_ptr()))) }
}

/// A relation's name as a constant of type `regclass`.
pub fn regclass(name: &str) -> String {
    format!("{}::regclass", literal(name))
}

/// A schema's name, quoted.
pub fn schema(oid: Oid) -> String {
    // SAFETY: a catalog lookup, which gives a terminated string or null.
    unsafe { quoted(&string::read(pg!(get_namespace_name(oid)).as_ref().expect("the schema exists"))) }
}

/// A relation's name with its schema, quoted, if it exists. It takes no lock.
pub fn relation(oid: Oid) -> Option<String> {
    // SAFETY: catalog lookups, which give a terminated string or null.
    unsafe {
        let name = quoted(&string::read(pg!(get_rel_name(oid)).as_ref()?));
        Some(format!("{}.{name}", schema(pg!(get_rel_namespace(oid)))))
    }
}

/// As it is, with no schema and no quotes.
pub fn unqualified_relation(oid: Oid) -> String {
    // SAFETY: as in `schema`.
    unsafe { string::read(pg!(get_rel_name(oid)).as_ref().expect("the relation exists")) }
}

/// The name of a relation's column, not quoted. It takes no lock.
pub fn column(relation: Oid, number: i16) -> String {
    // SAFETY: a catalog lookup, which gives a terminated string or raises an error.
    unsafe { string::read(pg!(get_attname(relation, number, false))) }
}

/// The name of each column that a relation has ever had, in the order of their numbers. `None` for one that was dropped.
pub fn columns(relation: Oid) -> Vec<Option<String>> {
    // SAFETY: a catalog lookup by a terminated string. It finds no dropped column.
    let exists = |name: &String| unsafe { pg!(get_attnum(relation, string::write(name).as_ptr())) } != 0;
    (1..=super::column_count(relation) as i16).map(|number| Some(column(relation, number)).filter(exists)).collect()
}

/// A function's name, without its schema.
pub fn function(oid: Oid) -> String {
    // SAFETY: as in `schema`.
    unsafe { string::read(pg!(get_func_name(oid)).as_ref().expect("the function exists")) }
}

/// `left = right` for two values of a type that has an order, whatever the search path and the operator's schema are.
pub fn equality(left: &str, right: &str, of_type: Oid) -> String {
    let (left, right) = (string::write(left), string::write(right));
    // SAFETY: catalog lookups, which raise an error if the type has no equality. The text is terminated.
    unsafe {
        let operator = (*pg!(lookup_type_cache(of_type, pg_sys::TYPECACHE_EQ_OPR as i32))).eq_opr;
        let text = pg!(makeStringInfo());
        pg!(generate_operator_clause(text, left.as_ptr(), of_type, operator, right.as_ptr(), of_type));
        string::read((*text).data)
    }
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
            let name = pg!(makeRangeVarFromNameList(pg!(textToQualifiedNameList(pg!(cstring_to_text(
                string::write(text).as_ptr()
            ))))));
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

    /// Its own name between two others, with underscores, and cut to fit an identifier. The suffix may be empty.
    pub fn between(&self, prefix: &CStr, suffix: &str) -> String {
        let suffix = string::write(suffix);
        let suffix = if suffix.is_empty() { std::ptr::null() } else { suffix.as_ptr() };
        // SAFETY: the result is a new terminated string.
        unsafe { string::read(pg!(makeObjectName(prefix.as_ptr(), self.name.as_ptr(), suffix))) }
    }

    /// Without its schema, and quoted.
    pub fn unqualified(&self) -> String {
        quoted(&string::decode(self.name.to_bytes()))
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
        write!(out, "{}.{}", schema(self.schema), self.unqualified())
    }
}

/// The schemas that the search path stands for now, but for the temporary one.
pub fn search_path() -> Vec<String> {
    // SAFETY: it gives a list of OIDs, and the other is a catalog lookup.
    unsafe {
        let schemas = oids(pg!(fetch_search_path(true))).into_iter();
        schemas.filter(|&oid| !pg!(isAnyTempNamespace(oid))).map(schema).collect()
    }
}
