//! Lookups in the catalog, and names.

pub mod cache;
mod functions;
pub mod names;
mod syscache;
mod types;

pub use self::functions::{
    FunctionBody, Support, argument_types, built_in_aggregate, find_ours, function_name, functions_named,
    functions_of_operators, library_symbol, may_execute, may_name, read_function, time_bucket_symbol,
};
pub use self::syscache::{column_count, has_extension, is_built_in, is_of_an_extension, is_ours, with_row};
pub use self::types::{MONEYOID, ValueType, enum_label, enum_version, enums_named};
