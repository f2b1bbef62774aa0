//! Keeping the paths that start at once, where an outer query may want only their first rows.
//!
//! A `GroupAggregate` over an index gives its first group after a few rows. Our path costs less in all, but reads the
//! whole table before its first row. So it must not take the other's place in two cases:
//!
//! - The outer query has `ORDER BY … LIMIT`. The subquery is then planned as if all its rows were needed, and
//!   `add_path` judges by total cost alone. The other path survives that as the cheapest in its order, but ours has
//!   that order too. [`Grouping::keep_fast_starts`] has the planner weigh startup costs as well.
//! - The outer query stops early and the planner does not know, as a merge join, a window's run condition or the
//!   reader of a CTE may. Then no cost can tell, and [`Grouping::may_be_cut_short`] says to step aside.

use pgrx::pg_sys::{self, PlannerInfo};

use super::grouping::Grouping;
use super::subplans::enclosing;
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::node::items;

/// A `tuple_fraction` of 1 or more counts rows. This is all of them, and unlike 0 it keeps startup costs in play.
const ALL_ROWS: f64 = 1e15;

impl Grouping<'_> {
    /// Has the planner weigh startup costs too, from this step up to the nearest query that may stop early.
    pub fn keep_fast_starts(&self) {
        // SAFETY: the planner's structures are live. A level's array of relations is null, or has that many slots.
        unsafe {
            let Some(depth) = enclosing(self.root).position(|level| (*level).tuple_fraction > 0.0) else { return };
            for level in enclosing(self.root).take(depth) {
                // The joins and upper steps that are yet to be made go by this.
                (*level).tuple_fraction = ALL_ROWS;
                (*self.output).consider_startup = true;
                for number in 1..(*level).simple_rel_array_size as usize {
                    if let Some(rel) = (*(*level).simple_rel_array.add(number)).as_mut() {
                        rel.consider_startup = true;
                    }
                }
            }
        }
    }

    /// Whether PostgreSQL's own choice gives its groups as it reads, to a query that may stop early unannounced.
    pub fn may_be_cut_short(&self) -> bool {
        // SAFETY: the planner's structures are live, and the list of paths is in the order of their total costs.
        unsafe {
            let Some(&cheapest) = items::<pg_sys::Path>((*self.output).pathlist).first() else { return false };
            let all_rows = (*(*self.input).cheapest_total_path).total_cost;
            // A path without an order hashes or sorts all its rows first, whatever its startup cost says.
            let starts_at_once = !(*cheapest).pathkeys.is_null() && (*cheapest).startup_cost < all_rows / 2.0;
            starts_at_once && !is_demand_known(self.root)
        }
    }
}

/// Whether the planner can tell how many of a query level's rows will be read.
///
/// # Safety
/// The level is being planned.
unsafe fn is_demand_known(root: *mut PlannerInfo) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        for reader in enclosing(root).skip(1) {
            let query = &*(*reader).parse;
            // A CTE, a subquery in an expression and a branch of a `UNION` are planned before their reader has relations.
            let reads_nothing_else = pg!(bms_num_members((*reader).all_baserels)) == 1;
            if !reads_nothing_else || !(*reader).append_rel_list.is_null() || query.hasWindowFuncs {
                return false;
            }
            if query.hasAggs && query.groupClause.is_null() {
                return true;
            }
        }
        true
    }
}
