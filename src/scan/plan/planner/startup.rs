//! Keeping the paths that start at once, where an outer query may want only their first rows.
//!
//! A subquery under `ORDER BY … LIMIT` is planned as if all its rows were needed, so `add_path` judges its paths by
//! their total cost alone. A `GroupAggregate` over an index survives that as the cheapest path in its order, and the
//! outer query then picks it for its first few groups. Our path has that order too, costs less in all, and reads the
//! whole table before its first row. It must not push the other one out, at this step or at any above it.

use std::ptr::null_mut;

use pgrx::pg_sys::UpperRelationKind::{UPPERREL_FINAL, UPPERREL_GROUP_AGG};

use super::Grouping;
use super::subplans::enclosing;
use crate::pg::pg;

impl Grouping<'_> {
    /// Has the planner weigh startup costs too, from this step up to the nearest query that may stop early.
    pub fn keep_fast_starts(&self) {
        // SAFETY: the planner's structures are live. A level's array of relations is null, or has that many slots.
        unsafe {
            let Some(depth) = enclosing(self.root).position(|level| (*level).tuple_fraction > 0.0) else { return };
            for level in enclosing(self.root).take(depth) {
                // The planner finds the steps that are made here when it comes to them.
                for stage in UPPERREL_GROUP_AGG..=UPPERREL_FINAL {
                    (*pg!(fetch_upper_rel(level, stage, null_mut()))).consider_startup = true;
                }
                for number in 1..(*level).simple_rel_array_size as usize {
                    if let Some(rel) = (*(*level).simple_rel_array.add(number)).as_mut() {
                        rel.consider_startup = true;
                    }
                }
            }
        }
    }
}
