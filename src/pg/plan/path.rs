//! One of the planner's paths, to be read.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, NodeTag, RelOptInfo};

use crate::pg::ffi::node::items;

/// One of the planner's ways to get some rows.
#[derive(Clone, Copy)]
pub struct Path<'a>(*mut pg_sys::Path, PhantomData<&'a ()>);

impl Path<'_> {
    /// # Safety
    /// The path lives as long as the result.
    pub unsafe fn new<T>(path: *mut T) -> Self {
        Self(path.cast(), PhantomData)
    }

    /// The relation's paths, serial and partial.
    ///
    /// # Safety
    /// The relation lives as long as the result.
    pub(super) unsafe fn all(rel: *mut RelOptInfo) -> Vec<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let paths = items::<pg_sys::Path>((*rel).pathlist).iter().chain(items((*rel).partial_pathlist));
            paths.map(|&path| Self::new(path)).collect()
        }
    }

    pub fn raw(self) -> *mut pg_sys::Path {
        self.0
    }

    /// The plan node that it would become.
    pub fn pathtype(self) -> NodeTag {
        // SAFETY: the path is live.
        unsafe { (*self.0).pathtype }
    }

    /// Whether it joins tables, by PostgreSQL's own means.
    pub fn is_join(self) -> bool {
        matches!(self.pathtype(), NodeTag::T_NestLoop | NodeTag::T_MergeJoin | NodeTag::T_HashJoin)
    }

    pub fn rows(self) -> f64 {
        // SAFETY: the path is live.
        unsafe { (*self.0).rows }
    }

    /// Whether it has a step that a setting such as `enable_nestloop` has turned off.
    pub fn is_disabled(self) -> bool {
        // SAFETY: the path is live.
        let path = unsafe { &*self.0 };
        #[cfg(feature = "pg18")]
        return path.disabled_nodes > 0;
        // SAFETY: a constant of the planner's.
        #[cfg(not(feature = "pg18"))]
        return path.total_cost >= unsafe { pg_sys::disable_cost };
    }

    /// The place of its table in the range table.
    pub fn relid(self) -> u32 {
        // SAFETY: the path and its relation are live.
        unsafe { (*(*self.0).parent).relid }
    }

    /// The paths under it, if it is one of PostgreSQL's steps that pass on, sort or group their rows.
    pub fn inputs(self) -> Option<Vec<Self>> {
        let path = self.0;
        // SAFETY: each cast follows the node's tag.
        unsafe {
            let inputs = match (*path).type_ {
                NodeTag::T_AppendPath => items((*path.cast::<pg_sys::AppendPath>()).subpaths),
                NodeTag::T_MergeAppendPath => items((*path.cast::<pg_sys::MergeAppendPath>()).subpaths),
                NodeTag::T_ProjectionPath => &[(*path.cast::<pg_sys::ProjectionPath>()).subpath],
                NodeTag::T_SortPath | NodeTag::T_IncrementalSortPath => &[(*path.cast::<pg_sys::SortPath>()).subpath],
                NodeTag::T_GatherPath => &[(*path.cast::<pg_sys::GatherPath>()).subpath],
                NodeTag::T_GatherMergePath => &[(*path.cast::<pg_sys::GatherMergePath>()).subpath],
                NodeTag::T_GroupingSetsPath => &[(*path.cast::<pg_sys::GroupingSetsPath>()).subpath],
                NodeTag::T_GroupPath => &[(*path.cast::<pg_sys::GroupPath>()).subpath],
                NodeTag::T_AggPath => &[(*path.cast::<pg_sys::AggPath>()).subpath],
                _ => return None,
            };
            Some(inputs.iter().map(|&input| Self::new(input)).collect())
        }
    }
}
