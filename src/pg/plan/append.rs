//! The paths that bring the rows of several tables, or of several processes, together.

use std::ptr::null_mut;

use pgrx::pg_sys;

use super::grouping::Grouping;
use super::path::Path;
use super::table::Table;
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::node::list;

/// Has `create_append_path` add up the rows of the paths.
const UNKNOWN_ROWS: f64 = -1.0;

impl<'a> Grouping<'a> {
    /// An `Append` of paths for the partitions or children of `whole`. With workers, they are partial paths.
    pub fn append(&self, whole: Table<'a>, paths: &[Path<'a>], mut workers: i32) -> Path<'a> {
        // SAFETY: the planner's structures are live.
        self.memory.within(|| unsafe {
            let is_parallel_aware = workers > 0 && pg_sys::enable_parallel_append;
            if is_parallel_aware {
                // As for any Parallel Append, more tables earn more workers.
                let for_tables = paths.len().ilog2() as i32 + 1;
                workers = workers.max(for_tables).min(pg_sys::max_parallel_workers_per_gather);
            }
            let paths = list(paths.iter().map(|path| path.raw()));
            let (serial, partial) = if workers == 0 { (paths, null_mut()) } else { (null_mut(), paths) };
            let (root, rel, aware) = (self.root, whole.raw(), is_parallel_aware);
            let (pathkeys, outer, rows) = (null_mut(), null_mut(), UNKNOWN_ROWS);
            #[cfg(feature = "pg13")]
            let append = {
                let partitioned = list(Some((*rel).partitioned_child_rels).filter(|tables| !tables.is_null()));
                pg!(create_append_path(root, rel, serial, partial, pathkeys, outer, workers, aware, partitioned, rows))
            };
            #[cfg(not(feature = "pg13"))]
            let append = pg!(create_append_path(root, rel, serial, partial, pathkeys, outer, workers, aware, rows));
            (*append).path.pathtarget = whole.target();
            Path::new(append)
        })
    }

    /// A `Gather` of a partial path for `whole`.
    pub fn gather(&self, whole: Table<'a>, partial: Path<'a>) -> Path<'a> {
        // SAFETY: the planner's structures are live.
        self.memory.within(|| unsafe {
            let partial = partial.raw();
            let processes = (*partial).parallel_workers + i32::from(pg_sys::parallel_leader_participation);
            let mut rows = (*partial).rows * f64::from(processes);
            Path::new(pg!(create_gather_path(self.root, whole.raw(), partial, whole.target(), null_mut(), &mut rows)))
        })
    }
}
