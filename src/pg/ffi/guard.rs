//! How errors cross between Rust and PostgreSQL: Rust unwinds to the entry point, and only then does PostgreSQL jump.

use std::any::Any;
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};

use pgrx::pg_sys;
use sketch::host::{self, Host};

use super::error::{Result, SqlError, SqlState};

thread_local! {
    static PANIC_LOCATION: Cell<Option<String>> = const { Cell::new(None) };
}

/// Sets up what this library's panics and the core's long loops call.
pub fn install() {
    // pgrx's hook would put a Rust backtrace in the detail of ordinary errors, such as a cancel.
    panic::set_hook(Box::new(|info| PANIC_LOCATION.set(info.location().map(ToString::to_string))));
    host::install(Host {
        check_interrupts,
        out_of_memory: |bytes| {
            let error = SqlError::new(SqlState::ERRCODE_OUT_OF_MEMORY, "out of memory");
            throw(error.detail(format!("Failed on a request of {bytes} bytes for a sketch.")))
        },
    });
}

/// Runs the body of a function that PostgreSQL called, and reports its error or panic.
///
/// # Safety
/// An error jumps over the caller, so that holds nothing which needs dropping.
#[inline(always)]
pub unsafe fn guard<T>(body: impl FnOnce() -> Result<T>) -> T {
    match panic::catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(result)) => result,
        Ok(Err(error)) => report(Box::new(error)),
        Err(payload) => report(payload),
    }
}

/// Leaves with an error from code that cannot return one.
#[cold]
pub fn throw(error: SqlError) -> ! {
    panic::resume_unwind(Box::new(error))
}

/// Ends the query if it was cancelled, or if one of its parallel workers has failed.
#[inline(always)]
pub fn check_interrupts() {
    #[cold]
    fn take_them() {
        // SAFETY: Rust unwinds from here as from any error.
        unsafe { pg!(ProcessInterrupts()) }
    }
    // SAFETY: a signal handler sets the flag.
    if unsafe { (&raw const pg_sys::InterruptPending).read_volatile() } != 0 {
        take_them();
    }
}

/// An error of PostgreSQL's that is still on its stack of errors, while Rust unwinds to the entry point.
struct Pending;

/// Runs calls into PostgreSQL, as `PG_TRY` does, and turns their error into unwinding. The error stays whole.
///
/// # Safety
/// An error jumps out of `calls`, so it must hold nothing that needs dropping across such a call. It may panic.
#[inline]
pub unsafe fn protect<T>(calls: impl FnOnce() -> T) -> T {
    let mut result = None;
    // SAFETY: a backend has one thread, and the caller's promise makes the jump sound.
    unsafe {
        let (handler, callbacks, memory) =
            (pg_sys::PG_exception_stack, pg_sys::error_context_stack, pg_sys::CurrentMemoryContext);
        cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            // A panic cannot cross the frame that holds the buffer.
            result = Some(panic::catch_unwind(AssertUnwindSafe(calls)));
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (handler, callbacks);
        result.unwrap_or_else(|| Err(Box::new(Pending))).unwrap_or_else(|payload| {
            pg_sys::CurrentMemoryContext = memory;
            panic::resume_unwind(payload)
        })
    }
}

/// Calls one of PostgreSQL's functions under [`protect`]: `pg!(get_func_name(oid))`.
///
/// pgrx's wrapper of the function lends only its signature. It would rebuild an error without its context, and
/// without a SQLSTATE that it does not know. Any call that takes a lock or reads a page may meet such an error,
/// because that is where a leader learns of its workers'.
macro_rules! pg {
    (@infer $argument:expr) => { _ };
    ($function:ident($($argument:expr),* $(,)?)) => {{
        #[allow(clashing_extern_declarations)]
        unsafe extern "C-unwind" {
            #[link_name = stringify!($function)]
            fn unwrapped_function();
        }
        let wrapper: unsafe fn($($crate::pg::pg!(@infer $argument)),*) -> _ = pgrx::pg_sys::$function;
        let function = $crate::pg::ffi::guard::Wrapper::at(wrapper, unwrapped_function);
        function(($($argument,)*))
    }};
}
pub(crate) use pg;

/// The type of one of pgrx's wrappers.
pub trait Wrapper {
    type Arguments;
    type Output;

    /// # Safety
    /// `symbol` is the C function that this wraps, and may be called with the arguments that will be passed.
    unsafe fn at(self, symbol: unsafe extern "C-unwind" fn()) -> impl FnOnce(Self::Arguments) -> Self::Output;
}

macro_rules! wrappers {
    ($($type:ident $argument:ident)*) => {
        impl<$($type: Copy,)* R> Wrapper for unsafe fn($($type),*) -> R {
            type Arguments = ($($type,)*);
            type Output = R;

            #[inline(always)]
            unsafe fn at(self, symbol: unsafe extern "C-unwind" fn()) -> impl FnOnce(Self::Arguments) -> R {
                // SAFETY: the caller's promise. Nothing here needs dropping.
                move |($($argument,)*)| unsafe {
                    let function = *(&raw const symbol).cast::<unsafe extern "C-unwind" fn($($type),*) -> R>();
                    protect(move || function($($argument),*))
                }
            }
        }
        wrappers!(@shorter $($type $argument)*);
    };
    (@shorter) => {};
    (@shorter $first:ident $name:ident $($rest:ident)*) => { wrappers!($($rest)*); };
}
wrappers!(A a B b C c D d E e F f G g H h I i J j);

/// Runs `body`, or gives `None` if PostgreSQL raised this error in it.
///
/// # Safety
/// At that error, `body` holds no lock or pin: nothing is rolled back.
pub(in crate::pg) unsafe fn unless<T>(state: SqlState, body: impl FnOnce() -> T) -> Option<T> {
    let payload = match panic::catch_unwind(AssertUnwindSafe(body)) {
        Ok(result) => return Some(result),
        Err(payload) => payload,
    };
    // SAFETY: the error is on top of PostgreSQL's stack.
    unsafe {
        if !payload.is::<Pending>() || pg!(geterrcode()) != state as i32 {
            panic::resume_unwind(payload);
        }
        pg!(FlushErrorState());
    }
    None
}

/// Sends a NOTICE.
pub fn notify(notice: SqlError) {
    // SAFETY: the report is complete.
    unsafe { pg!(ThrowErrorData(&mut error_data(notice, pg_sys::NOTICE))) }
}

/// Sends a WARNING.
pub fn warn(warning: SqlError) {
    // SAFETY: the report is complete.
    unsafe { pg!(ThrowErrorData(&mut error_data(warning, pg_sys::WARNING))) }
}

#[cold]
#[inline(never)]
fn report(payload: Box<dyn Any + Send>) -> ! {
    #[allow(clashing_extern_declarations)]
    unsafe extern "C-unwind" {
        fn ThrowErrorData(error: *mut pg_sys::ErrorData);
        fn pg_re_throw() -> !;
    }
    // SAFETY: each payload is dropped before the jump, and `guard`'s caller holds nothing.
    unsafe {
        if payload.is::<Pending>() {
            drop(payload);
            pg_re_throw();
        }
        let error = match payload.downcast::<SqlError>().map(|error| *error).or_else(internal_error) {
            Ok(error) => error,
            // pgrx raises again what it caught while it defined a setting.
            Err(other) => pg_sys::panic::pgrx_extern_c_guard(move || panic::resume_unwind(other)),
        };
        ThrowErrorData(&mut guard(move || Ok(error_data(error, pg_sys::PGERROR))));
    }
    unreachable!("an ERROR does not return")
}

/// The error for a panic with a message.
fn internal_error(payload: Box<dyn Any + Send>) -> Result<SqlError, Box<dyn Any + Send>> {
    match payload.downcast_ref::<&str>().copied().or(payload.downcast_ref::<String>().map(String::as_str)) {
        Some(message) => {
            Ok(SqlError::new(SqlState::ERRCODE_INTERNAL_ERROR, format!("internal error in hll: {message}"))
                .detail(format!("It arose at {}.", PANIC_LOCATION.take().unwrap_or_default())))
        }
        None => Err(payload),
    }
}

/// The report, with its texts in the database's encoding and in the current memory context.
fn error_data(SqlError(error): SqlError, level: u32) -> pg_sys::ErrorData {
    // SAFETY: `pnstrdup` reads at most `len` bytes, and terminates the copy.
    let text = |text: Option<String>| unsafe {
        text.map_or(std::ptr::null_mut(), |text| {
            let copy = pg!(pnstrdup(text.as_ptr().cast(), text.len()));
            let len = std::ffi::CStr::from_ptr(copy).count_bytes() as i32;
            pg!(pg_any_to_server(copy, len, pg_sys::pg_enc::PG_UTF8 as i32))
        })
    };
    pg_sys::ErrorData {
        elevel: level as i32,
        sqlerrcode: error.state as i32,
        message: text(Some(error.message)),
        detail: text(error.detail),
        hint: text(error.hint),
        filename: c"hll".as_ptr(),
        ..Default::default()
    }
}

/// Raises an error if the walk of a nested value has used up `max_stack_depth`.
pub fn check_stack_depth() {
    // SAFETY: it compares two addresses.
    unsafe { pg!(check_stack_depth()) }
}
