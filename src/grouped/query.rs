//! A query that groups the rows of one table, taken apart.

use pgrx::pg_sys::NodeTag;

use super::aggregate::Aggregate;
use crate::pg::tree::Expr;

pub struct GroupedQuery<'a> {
    /// The expressions of the `GROUP BY`, which may be none.
    pub keys: Vec<Expr<'a>>,
    /// A row counts if it meets them all.
    pub conditions: Vec<Expr<'a>>,
    /// In the order in which the results have them, each as often as it appears.
    pub aggregates: Vec<Aggregate<'a>>,
    /// The columns that the results read outside of any key or aggregate. A primary key among the keys allows those.
    pub dependent_columns: Vec<Expr<'a>>,
}

impl<'a> GroupedQuery<'a> {
    /// `results` are what the query computes for each group.
    pub fn new(keys: Vec<Expr<'a>>, conditions: Vec<Expr<'a>>, results: &[Expr<'a>]) -> Self {
        let mut aggregates = Vec::new();
        let mut dependent_columns = Vec::new();
        // A stack whose top is the leftmost expression.
        let mut unvisited: Vec<_> = results.iter().rev().copied().collect();
        while let Some(expr) = unvisited.pop() {
            if keys.contains(&expr) {
                continue;
            }
            match Aggregate::of(expr) {
                Some(aggregate) => aggregates.push(aggregate),
                None if expr.tag() == NodeTag::T_Var => dependent_columns.push(expr),
                None => unvisited.extend(expr.children().into_iter().rev()),
            }
        }
        Self { keys, conditions, aggregates, dependent_columns }
    }
}
