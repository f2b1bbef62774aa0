//! Safe wrappers around PostgreSQL. They know nothing of the modules that use them.
//!
//! Their soundness rests on one thing that the compiler cannot check: the SQL script declares each function with
//! the argument and result types that its Rust signature reads and writes. A test checks it, through
//! [`call::signature`].
//!
//! Each call into PostgreSQL goes through [`pg!`] and pays for a `sigsetjmp`, so the paths that run for every row
//! make none.
//!
//! Each folder imports only those before it: [`ffi`], [`catalog`], [`datum`], [`call`], [`tree`], [`server`], [`plan`].

pub mod call;
pub mod catalog;
pub mod datum;
pub mod ffi;
pub mod plan;
pub mod server;
pub mod tree;

pub(crate) use self::call::sql_function;
pub use self::call::{Any, Arguments, Call, CallSite, Output, State, Stored};
pub use self::catalog::ValueType;
pub use self::datum::{Value, Varlena};
pub(crate) use self::ffi::guard::pg;
pub use self::ffi::memory::{MemoryContext, Resident};

pgrx::pg_module_magic!(name, version);

/// Runs these statements once in each process, when the library is loaded.
macro_rules! on_load {
    ($($statement:tt)*) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        extern "C-unwind" fn _PG_init() {
            $crate::pg::ffi::guard::install();
            let load = || {
                $($statement)*
                Ok(())
            };
            // SAFETY: this frame holds nothing to drop.
            unsafe { $crate::pg::ffi::guard::guard(load) }
        }
    };
}
pub(crate) use on_load;
