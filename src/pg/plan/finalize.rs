//! The paths that put PostgreSQL's own `Finalize Aggregate` over rows of partial states.

use pgrx::pg_sys::{self, AggSplit, AggStrategy};

use super::grouping::Grouping;
use super::path::Path;
use crate::pg::ffi::guard::pg;
#[cfg(not(feature = "pg13"))]
use crate::pg::ffi::guard::protect;

/// Whether all groups fit in the memory that the step below has for its own.
#[derive(Clone, Copy, PartialEq)]
pub enum GroupsSize {
    Hashable,
    /// They are sorted if they can be.
    TooLargeToHash,
}

impl<'a> Grouping<'a> {
    /// Offers the planner each way to finalize the rows of `partial` into about so many groups.
    pub fn offer(&mut self, partial: Path<'a>, groups: f64, size: GroupsSize) {
        // SAFETY: the planner's structures are live.
        self.memory.within(|| unsafe {
            let (root, output, costs) = (self.root, self.output, self.final_costs());
            let finalize = |input, strategy| {
                let (target, split) = ((*output).reltarget, AggSplit::AGGSPLIT_FINAL_DESERIAL);
                let (clauses, having) = (self.clauses(), self.extra.havingQual.cast());
                let path = pg!(create_agg_path(
                    root, output, input, target, strategy, split, clauses, having, &costs, groups,
                ));
                pg!(add_path(output, path.cast()));
            };
            if (*(*root).parse).groupClause.is_null() {
                return finalize(partial.raw(), AggStrategy::AGG_PLAIN);
            }
            let can = |flag: u32| self.extra.flags & flag as i32 != 0;
            let must_sort =
                size == GroupsSize::TooLargeToHash && can(pg_sys::GROUPING_CAN_USE_SORT) && pg_sys::enable_sort;
            if can(pg_sys::GROUPING_CAN_USE_HASH) && !self.clauses().is_null() && !must_sort {
                finalize(partial.raw(), AggStrategy::AGG_HASHED);
            }
            if can(pg_sys::GROUPING_CAN_USE_SORT) {
                finalize(self.sorted(partial).raw(), AggStrategy::AGG_SORTED);
            }
        })
    }

    /// The rows in the order of the keys.
    pub fn sorted(&self, rows: Path<'a>) -> Path<'a> {
        // SAFETY: the planner's structures are live.
        self.memory.within(|| unsafe {
            let order = (*self.root).group_pathkeys;
            if order.is_null() {
                rows
            } else {
                Path::new(pg!(create_sort_path(self.root, self.output, rows.raw(), order, -1.0)))
            }
        })
    }

    /// What the aggregates cost in the final step.
    pub fn final_costs(&self) -> pg_sys::AggClauseCosts {
        let (mut costs, split) = (pg_sys::AggClauseCosts::default(), AggSplit::AGGSPLIT_FINAL_DESERIAL);
        // SAFETY: the planner's structures are live, and the declaration is that of `optimizer/prep.h`.
        unsafe {
            #[cfg(feature = "pg13")]
            for clause in [(*(*self.output).reltarget).exprs.cast(), self.extra.havingQual] {
                pg!(get_agg_clause_costs(self.root, clause, split, &mut costs));
            }
            #[cfg(not(feature = "pg13"))]
            {
                unsafe extern "C-unwind" {
                    fn get_agg_clause_costs(
                        root: *mut pg_sys::PlannerInfo,
                        split: AggSplit::Type,
                        costs: *mut pg_sys::AggClauseCosts,
                    );
                }
                protect(|| get_agg_clause_costs(self.root, split, &mut costs));
            }
        }
        costs
    }
}
