//! The macro that makes an entry point.

/// Defines functions that SQL can call, each exported under its own name.
///
/// Arguments are read by their [`Arg`] types and the result is written by its [`Ret`] type. `Option` stands for
/// NULL on both sides, an `Err` or a panic becomes an ERROR, and neither a [`Call`] nor a
/// [`CallSite`](super::CallSite) takes up a SQL position.
macro_rules! sql_function {
    ($(
        $(#[$attribute:meta])*
        fn $name:ident $(<$lifetime:lifetime>)? ($($argument:tt: $type:ty),* $(,)?) -> $result:ty $body:block
    )*) => {$(
        #[allow(unsafe_code)]
        const _: () = {
            $(#[$attribute])*
            #[inline(always)]
            fn body $(<$lifetime>)? ($($argument: $type),*) -> $result $body

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn entry(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                let run = || {
                    // SAFETY: PostgreSQL passes a live call.
                    let call = unsafe { $crate::pg::Call::new(info) };
                    let _cursor = &mut $crate::pg::call::Cursor::default();
                    call.finish(body($({
                        let _ = stringify!($argument);
                        // SAFETY: each argument is read once, and the script declares the types of the signature.
                        unsafe { $crate::pg::call::Arg::read(call, _cursor) }?
                    }),*))
                };
                // SAFETY: this frame holds nothing to drop.
                unsafe { $crate::pg::ffi::guard::guard(run) }
            }

            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn convention() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = concat!("signature_of_", stringify!($name)))]
            static SIGNATURE: $crate::pg::call::signature::Signature = {
                use $crate::pg::call::signature;
                #[allow(clippy::extra_unused_lifetimes, reason = "the types in the body name it")]
                const fn describe $(<$lifetime>)? () -> signature::Signature {
                    signature::Signature::new(
                        stringify!($name),
                        &[$(signature::Passed::of::<$type>()),*],
                        &|| body($(signature::placeholder(stringify!($argument))),*),
                    )
                }
                describe()
            };
        };
    )*};
}
pub(crate) use sql_function;
