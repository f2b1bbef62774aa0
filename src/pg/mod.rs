//! Safe wrappers around PostgreSQL. They know nothing of the modules that use them.
//!
//! Their soundness rests on one thing that the compiler cannot check: the SQL script declares each function with
//! the argument and result types that its Rust signature reads and writes. A test checks it, through [`signature`].
//!
//! Each call into PostgreSQL goes through [`pg!`] and pays for a `sigsetjmp`, so the paths that run for every row
//! make none.

pub mod aggregate;
mod buffer;
pub mod builtin;
pub mod cache;
pub mod call;
pub mod catalog;
pub mod convert;
pub mod error;
pub mod executor;
pub mod expr;
pub mod guard;
pub mod memory;
pub mod names;
pub mod output;
pub mod relation;
pub mod reuse;
pub mod role;
pub mod rows;
pub mod settings;
pub mod signature;
pub mod site;
pub mod sql;
pub mod time;
pub mod transaction;
pub mod trigger;
pub mod value;
pub mod varlena;
pub mod versions;
pub mod worker;
pub mod writer;

pub use aggregate::State;
pub use buffer::Varlena;
pub use call::Call;
pub(crate) use call::sql_function;
pub(crate) use guard::pg;
pub use memory::{Context, Resident};
pub use site::{Any, Arguments, Site};
pub use value::{Value, ValueType};
pub use varlena::{Output, Stored};

pgrx::pg_module_magic!(name, version);

/// Runs these statements once in each process, when the library is loaded.
macro_rules! on_load {
    ($($statement:tt)*) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        extern "C-unwind" fn _PG_init() {
            $crate::pg::guard::install();
            let load = || {
                $($statement)*
                Ok(())
            };
            // SAFETY: this frame holds nothing to drop.
            unsafe { $crate::pg::guard::guard(load) }
        }
    };
}
pub(crate) use on_load;
