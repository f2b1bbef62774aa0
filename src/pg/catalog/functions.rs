//! What the catalog says about functions. Ours are known by their C symbols, which no renaming changes.

use std::ffi::{CStr, CString, c_int};

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::syscache::{is_built_in, read_rows, with_row};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::string;

/// Lends a function's row of `pg_proc`.
pub fn read_function<T>(function: Oid, read: impl FnOnce(&pg_sys::FormData_pg_proc) -> T) -> T {
    // SAFETY: the cache holds such rows.
    with_row(SysCacheIdentifier::PROCOID, function, |row| read(unsafe { &*pg_sys::heap_tuple_get_struct(row) }))
}

/// The name of a built-in function.
pub fn function_name(function: Oid) -> Option<String> {
    is_built_in(function).then(|| {
        read_function(function, |row| {
            row.proname.data.iter().take_while(|&&byte| byte != 0).map(|&byte| char::from(byte as u8)).collect()
        })
    })
}

/// The symbol of a function in this library.
pub fn library_symbol(function: Oid) -> Option<String> {
    symbol_in(function, |library| matches!(library, b"$libdir/hll" | b"hll"))
}

/// The symbol of a form of TimescaleDB's `time_bucket`. That library's name ends in its version.
pub fn time_bucket_symbol(function: Oid) -> Option<String> {
    let symbol = symbol_in(function, |library| library.starts_with(b"$libdir/timescaledb"))?;
    (symbol.ends_with("_bucket") && symbol.starts_with("ts_")).then_some(symbol)
}

/// The symbol of a C function in a library that `is_it` accepts.
fn symbol_in(function: Oid, is_it: impl Fn(&[u8]) -> bool) -> Option<String> {
    if is_built_in(function) {
        return None;
    }
    let (mut library, mut symbol) = (std::ptr::null_mut(), std::ptr::null_mut());
    // SAFETY: a catalog lookup, which gives two strings for a C function and a null library for any other.
    unsafe {
        pg!(fmgr_symbol(function, &mut library, &mut symbol));
        let is_there = !library.is_null() && is_it(CStr::from_ptr(library).to_bytes());
        is_there.then(|| CStr::from_ptr(symbol).to_string_lossy().into_owned())
    }
}

/// What a function does, as far as `CREATE OR REPLACE` can change that.
pub struct FunctionBody {
    /// Its source text, or its symbol.
    pub source: String,
    /// The text of the trees of its parsed body and of its arguments' defaults, as far as it has those.
    pub tree: String,
    /// The same as SQL, which depends on the settings and on the version of PostgreSQL.
    pub printed: String,
    /// The text of the array of its `SET` clauses.
    pub settings: String,
    pub is_strict: bool,
}

impl FunctionBody {
    pub fn of(function: Oid) -> Self {
        const CACHE: SysCacheIdentifier::Type = SysCacheIdentifier::PROCOID;
        const GET_ARGUMENTS: Oid = Oid::from_u32(2162);
        // SAFETY: it is a row of `pg_proc`, whose columns have these types. To read a tree drops its places in a text.
        with_row(CACHE, function, |row| unsafe {
            let read = |column: u32| {
                let mut is_null = false;
                Some(pg!(SysCacheGetAttr(CACHE as c_int, row, column as i16, &mut is_null))).filter(|_| !is_null)
            };
            let text = |column| read(column).map(|text| pg!(text_to_cstring(text.cast_mut_ptr())));
            let parsed = [
                (pg_sys::Anum_pg_proc_proargdefaults, GET_ARGUMENTS),
                #[cfg(not(feature = "pg13"))]
                (pg_sys::Anum_pg_proc_prosqlbody, pg_sys::F_PG_GET_FUNCTION_SQLBODY.into()),
            ];
            let (mut tree, mut printed) = (String::new(), String::new());
            for (column, printer) in parsed {
                let Some(stored) = text(column) else { continue };
                tree += &string::read(pg!(nodeToString(pg!(stringToNode(stored)))));
                let sql = pg!(OidFunctionCall1Coll(printer, pg_sys::InvalidOid, function.into()));
                printed += &string::read(pg!(text_to_cstring(sql.cast_mut_ptr())));
                printed.push(' ');
            }
            let print = |array| pg!(OidOutputFunctionCall(pg_sys::F_ARRAY_OUT.into(), array));
            let settings = read(pg_sys::Anum_pg_proc_proconfig).map(print);
            let [source, settings] = [text(pg_sys::Anum_pg_proc_prosrc), settings]
                .map(|text| text.map_or(String::new(), |text| string::read(text)));
            Self { source, tree, printed, settings, is_strict: read_function(function, |row| row.proisstrict) }
        })
    }
}

/// An aggregate's support functions. One that it lacks is `InvalidOid`.
#[derive(Clone)]
pub struct Support {
    pub transition: Oid,
    pub combine: Oid,
    pub serialize: Oid,
    pub deserialize: Oid,
    /// The bytes that it says a state takes, or 0.
    pub space: u32,
    /// The text of the state before the first row.
    pub initial: Option<CString>,
}

impl Support {
    pub fn of(aggregate: Oid) -> Self {
        const CACHE: SysCacheIdentifier::Type = SysCacheIdentifier::AGGFNOID;
        // SAFETY: it is a row of `pg_aggregate`, whose columns have these numbers and types.
        with_row(CACHE, aggregate, |row| unsafe {
            let read = |column| {
                let mut is_null = false;
                Some(pg!(SysCacheGetAttr(CACHE as c_int, row, column, &mut is_null))).filter(|_| !is_null)
            };
            let number = |column| read(column).map_or(0, |datum| datum.value() as u32);
            let [transition, combine, serialize, deserialize] = [4, 6, 7, 8].map(number).map(Oid::from);
            let initial =
                read(21).map(|text| CStr::from_ptr(pg!(text_to_cstring(text.cast_mut_ptr::<pg_sys::text>()))).into());
            Self { transition, combine, serialize, deserialize, space: number(18), initial }
        })
    }
}

/// The functions and aggregates of this name, in any schema.
pub fn functions_named(name: &str) -> Vec<Oid> {
    // SAFETY: the cache holds rows of `pg_proc`, by their name first.
    unsafe {
        let name = string::write(name);
        let oid = |row| (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(row)).oid;
        read_rows(SysCacheIdentifier::PROCNAMEARGSNSP, name.as_ptr().into(), oid)
    }
}

/// The function of each operator of this name, in any schema.
pub fn functions_of_operators(name: &str) -> Vec<Oid> {
    // SAFETY: the cache holds rows of `pg_operator`, by their name first.
    let functions = unsafe {
        let name = string::write(name);
        let function = |row| (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_operator>(row)).oprcode;
        read_rows(SysCacheIdentifier::OPERNAMENSP, name.as_ptr().into(), function)
    };
    functions.into_iter().filter(|&function| function != pg_sys::InvalidOid).collect()
}

/// A function or aggregate of this name and number of arguments, in any schema, that `is_it` accepts and that the
/// user may run.
fn find_function(name: &CStr, arguments: i16, is_it: impl Fn(Oid, bool) -> bool) -> Option<Oid> {
    // SAFETY: it reads a variable.
    let user = unsafe { pg!(GetUserId()) };
    functions_named(&name.to_string_lossy()).into_iter().find(|&function| {
        let (its_arguments, kind) = read_function(function, |row| (row.pronargs, row.prokind as u8));
        its_arguments == arguments && is_it(function, kind == pg_sys::PROKIND_AGGREGATE) && may_execute(user, function)
    })
}

/// Our function with this symbol, or our aggregate whose transition function has it.
pub fn find_ours(name: &CStr, arguments: i16, symbol: &str) -> Option<Oid> {
    find_function(name, arguments, |function, is_aggregate| {
        let function = if is_aggregate { Support::of(function).transition } else { function };
        library_symbol(function).as_deref() == Some(symbol)
    })
}

/// PostgreSQL's own aggregate of this name, for one argument of this type.
pub fn built_in_aggregate(name: &CStr, argument: Oid) -> Option<Oid> {
    find_function(name, 1, |function, is_aggregate| {
        is_aggregate && is_built_in(function) && argument_types(function) == [argument]
    })
}

pub fn argument_types(function: Oid) -> Vec<Oid> {
    let (mut types, mut len) = (std::ptr::null_mut(), 0);
    // SAFETY: a catalog lookup, which gives a new array of so many types.
    unsafe {
        pg!(get_func_signature(function, &mut types, &mut len));
        std::slice::from_raw_parts(types, len as usize).into()
    }
}

pub fn may_execute(role: Oid, function: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe {
        let execute = pg_sys::ACL_EXECUTE as _;
        #[cfg(any(feature = "pg13", feature = "pg14", feature = "pg15"))]
        let result = pg!(pg_proc_aclcheck(function, role, execute));
        #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
        let result = pg!(object_aclcheck(pg_sys::ProcedureRelationId, function, role, execute));
        result == pg_sys::AclResult::ACLCHECK_OK
    }
}

/// Whether the user may look a function up by its name.
pub fn may_name(function: Oid) -> bool {
    // SAFETY: catalog lookups.
    unsafe {
        let (schema, user, usage) = (pg!(get_func_namespace(function)), pg!(GetUserId()), pg_sys::ACL_USAGE as _);
        #[cfg(any(feature = "pg13", feature = "pg14", feature = "pg15"))]
        let result = pg!(pg_namespace_aclcheck(schema, user, usage));
        #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
        let result = pg!(object_aclcheck(pg_sys::NamespaceRelationId, schema, user, usage));
        result == pg_sys::AclResult::ACLCHECK_OK
    }
}
