//! `create_upper_paths_hook`, for the grouping step.

use std::ffi::c_void;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, PlannerInfo, RelOptInfo};

use super::grouping::Grouping;
use crate::pg::ffi::guard::guard;

struct Installed {
    /// The hook that was there before ours.
    previous: pg_sys::create_upper_paths_hook_type,
    /// The address of ours.
    address: usize,
    add_paths: fn(&mut Grouping<'_>),
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

/// Has `add_paths` called for each query's grouping step, once PostgreSQL and earlier hooks have added their paths.
/// There is one such function, so that one place has the order in which our paths are added.
pub fn install(add_paths: fn(&mut Grouping<'_>)) {
    let installed = INSTALLED.get_or_init(|| {
        // SAFETY: a backend has one thread.
        let previous = unsafe { (&raw mut pg_sys::create_upper_paths_hook).replace(Some(create_upper_paths)) };
        Installed { previous, address: outermost_address(), add_paths }
    });
    assert!(std::ptr::fn_addr_eq(installed.add_paths, add_paths), "the hook has another function already");
}

/// Whether no library has put its hook around ours.
pub fn runs_last() -> bool {
    INSTALLED.get().is_some_and(|installed| installed.address == outermost_address())
}

fn outermost_address() -> usize {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::create_upper_paths_hook }.map_or(0, |hook| hook as usize)
}

unsafe extern "C-unwind" fn create_upper_paths(
    root: *mut PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut c_void,
) {
    let Some(installed) = INSTALLED.get() else { return };
    // SAFETY: this frame holds nothing to drop, so an error may jump over it. At this stage `extra` is grouping data.
    unsafe {
        if let Some(previous) = installed.previous {
            previous(root, stage, input, output, extra);
        }
        if stage == pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG && !extra.is_null() {
            guard(|| {
                (installed.add_paths)(&mut Grouping::new(root, input, output, &*extra.cast()));
                Ok(())
            });
        }
    }
}
