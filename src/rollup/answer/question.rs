//! What a query asks of one table, whichever rollup may answer.

use std::collections::BTreeSet;

use pgrx::pg_sys::NodeTag;

use super::misfit::Misfit;
use crate::grouped::{Aggregate, Finish, GroupedQuery, Obstacle, Sharing, Terms};
use crate::pg::MemoryContext;
use crate::pg::tree::Expr;

/// Its expressions are on table 1.
#[derive(Clone)]
pub struct Question<'a> {
    /// The conditions of the table's row security, which are tested before the others.
    pub policies: Vec<Expr<'a>>,
    pub conditions: Vec<Expr<'a>>,
    /// The columns of a `Partial Aggregate`.
    pub outputs: Vec<Expr<'a>>,
    /// For each of the first outputs, none or the cuts by which alone the query reads that column.
    pub cuts: Vec<Vec<Expr<'a>>>,
    /// Whether any of those could fail on a row that the join removes.
    pub cuts_may_fail: bool,
}

/// An output that is no aggregate.
pub struct Key<'a> {
    pub expr: Expr<'a>,
    /// If there are any, it may be any value for which these are the same.
    pub cuts: Vec<Expr<'a>>,
}

/// A question's outputs, taken apart.
pub struct Wanted<'a> {
    pub keys: Vec<Key<'a>>,
    pub aggregates: Vec<Aggregate<'a>>,
    /// One finish for each of the aggregates.
    pub terms: Terms<'a>,
    /// For each output, whether it is the next aggregate and not the next key.
    pub are_aggregates: Vec<bool>,
}

impl<'a> Question<'a> {
    pub fn map<'b>(&self, mut change: impl FnMut(Expr<'a>) -> Expr<'b>) -> Question<'b> {
        let mut all = |exprs: &Vec<Expr<'a>>| exprs.iter().map(|&expr| change(expr)).collect();
        let cuts = self.cuts.iter().map(&mut all).collect();
        let [policies, conditions, outputs] = [&self.policies, &self.conditions, &self.outputs].map(all);
        Question { policies, conditions, outputs, cuts, cuts_may_fail: self.cuts_may_fail }
    }

    /// The numbers of those that it reads, in order.
    pub fn columns(&self) -> Vec<i16> {
        let columns = self.expressions().into_iter().flat_map(Expr::variables).filter_map(Expr::column_number);
        columns.collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub fn expressions(&self) -> Vec<Expr<'a>> {
        [&self.policies[..], &self.conditions, &self.outputs].concat()
    }

    pub fn wanted(&self, memory: MemoryContext<'a>) -> Result<Wanted<'a>, Misfit<'a>> {
        let nodes: Vec<_> = self.expressions().into_iter().flat_map(Expr::nodes).collect();
        if nodes.iter().any(|node| matches!(node.tag(), NodeTag::T_SubPlan | NodeTag::T_AlternativeSubPlan)) {
            return Err(Misfit::Because("the query has a subquery for each row"));
        }
        if nodes.iter().any(|node| node.column_number().is_some_and(|number| number < 1)) {
            return Err(Misfit::Because("the query reads a whole row or a system column"));
        }
        if self.expressions().into_iter().any(Expr::contains_volatile_functions) {
            return Err(Misfit::Because("the query calls a volatile function for each row"));
        }

        let are_aggregates: Vec<_> = self.outputs.iter().map(|output| output.tag() == NodeTag::T_Aggref).collect();
        let (mut keys, mut aggregates, mut whole_calls) = (Vec::new(), Vec::new(), Vec::new());
        for (position, &expr) in self.outputs.iter().enumerate() {
            match Aggregate::of(expr).filter(|_| are_aggregates[position]) {
                Some(aggregate) if !aggregate.call.plain => return Err(Misfit::Aggregate(expr.unsplit(memory))),
                Some(aggregate) => {
                    whole_calls.push(expr.unsplit(memory));
                    aggregates.push(aggregate);
                }
                None if expr.column_type().is_pseudo() || !expr.value_type().is_ordered() => {
                    return Err(Misfit::Key(expr));
                }
                None => keys.push(Key { expr, cuts: self.cuts.get(position).cloned().unwrap_or_default() }),
            }
        }
        let query = GroupedQuery::new(Vec::new(), Vec::new(), &whole_calls);
        let terms = Terms::of(memory, &query, Sharing::Shared).map_err(|obstacle| match obstacle {
            Obstacle::Invalid(problem) => Misfit::Problem(problem),
            _ => Misfit::Because("the query has an aggregate that no rollup can hold"),
        })?;
        if terms.finishes.iter().any(|finish| matches!(finish, Finish::Intersection(_))) {
            return Err(Misfit::Because("theta_intersect_agg is not taken from a rollup"));
        }
        Ok(Wanted { keys, aggregates, terms, are_aggregates })
    }
}
