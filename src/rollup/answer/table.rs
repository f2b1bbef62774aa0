//! The queries that give a question's keys and terms from the table itself.
//!
//! They run as the reader, with the reader's own expressions and settings.

use super::question::{Key, Question, Wanted};
use crate::error::Result;
use crate::grouped::built_in_aggregate;
use crate::pg::MemoryContext;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{Estimate, Prepared, Statement};
use crate::pg::tree::Expr;
use crate::rollup::read::covered::Covered;

/// So many conditions are tested by one query. With more, a scan that tests them on each row would be slow.
const CONDITIONS_AT_ONCE: usize = 8;

/// With more partitions that the parts do not cover, all of the table is read.
const MOST_UNCOVERED: usize = 32;

#[derive(Clone, Copy)]
pub struct TableReads<'r, 'a> {
    pub memory: MemoryContext<'a>,
    pub table: &'r Relation,
    pub question: &'r Question<'a>,
}

impl<'a> TableReads<'_, 'a> {
    /// Conditions such that each row of these gaps or of a table that is not covered meets one. `None` for too many.
    pub fn shares(self, gaps: &[Expr<'a>], covered: &Covered) -> Option<Vec<Expr<'a>>> {
        let memory = self.memory;
        let mut shares: Vec<_> =
            gaps.chunks(CONDITIONS_AT_ONCE).map(|some| Expr::any_of(memory, some.iter().copied())).collect();
        let uncovered = covered.tables.len() - covered.origins.len();
        if uncovered == 0 {
            return Some(shares);
        }
        if covered.origins.is_empty() || uncovered > MOST_UNCOVERED || shares.len() > 1 {
            return None;
        }
        let is_in_no_gap = shares.first().map(|gaps| gaps.is_not_true(memory));
        for table in covered.tables.iter().filter(|table| table.origin.is_none()) {
            let bounds = Relation::open(table.table, LockMode::AccessShare)?.bounds_in(memory, self.table);
            shares.push(Expr::all_of(memory, [bounds].into_iter().chain(is_in_no_gap)));
        }
        Some(shares)
    }

    fn rows(self, share: Option<Expr<'a>>, is_usable: impl Fn(&Expr<'a>) -> bool) -> Statement<'a> {
        let policies: Vec<_> = self.question.policies.iter().copied().filter(&is_usable).collect();
        let conditions = share.into_iter().chain(self.question.conditions.iter().copied().filter(&is_usable));
        Statement::of_table(self.memory, self.table, &policies).restrict(conditions)
    }

    /// Of finding the rows that meet a condition, while the question may still have parameters.
    pub fn estimate(self, share: Expr<'a>) -> Estimate {
        // The columns keep it from a scan of the index alone.
        let columns = self.question.outputs.iter().flat_map(|output| output.variables());
        self.rows(Some(share), |condition| condition.parameters().is_empty()).select(columns).prepare().estimate()
    }

    /// A row has what tells its groups apart, and then the keys, the terms and the number of rows.
    pub fn prepare(self, wanted: &Wanted<'a>, share: Option<Expr<'a>>) -> Result<Prepared> {
        let is_cut = |key: &Key<'a>| !key.cuts.is_empty() && !self.question.cuts_may_fail;
        let reading = |key: &Key<'a>| if is_cut(key) { key.cuts.clone() } else { vec![key.expr] };
        let mut columns: Vec<_> = wanted.keys.iter().flat_map(reading).collect();
        let readings = columns.len();
        for key in &wanted.keys {
            let any_value = || {
                Ok(Expr::aggregate(
                    self.memory,
                    built_in_aggregate(c"min", key.expr.column_type().base().oid)?,
                    &[key.expr],
                    None,
                ))
            };
            columns.push(if is_cut(key) { any_value() } else { Result::<_>::Ok(key.expr) }?);
        }
        columns.extend(wanted.terms.all.iter().map(|term| term.expr).chain([Expr::count_of_rows(self.memory)]));
        Ok(self.rows(share, |_| true).select(columns).group_by(readings).prepare_in_parallel())
    }
}
