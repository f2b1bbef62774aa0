//! Which table of a join is aggregated ahead of it, and by which keys.
//!
//! Its rows are grouped by all that the joins and the query's keys read of them. The rows of one such group then join
//! alike, so their partial states can take their place. A group that matches twice is combined twice, as its rows would
//! have counted twice.
//!
//! The join may remove rows, so nothing that could fail is evaluated ahead of it. A key that could is left to the step
//! above, and the node groups by its columns. A time that is read only through buckets need not be told apart within a
//! cell. The node then passes on one time from each, which gives every bucket the value of any other.

use pgrx::pg_sys::NodeTag;

use super::admit::Admitted;
use super::infallible::{cannot_fail, is_date_of_a_column};
use crate::grouped::{Aggregate, Grain};
use crate::pg::plan::grouping::Grouping;
use crate::pg::plan::join::JoinedTable;
use crate::pg::plan::table::Table;
use crate::pg::tree::{Expr, Syntax};
use crate::scan::aggregate::Hazard;
use crate::scan::request::BeforeJoin;

pub struct Aggregated<'a> {
    pub table: Table<'a>,
    /// For each of its keys, the grain of a column that is read coarsely.
    pub grains: Vec<Option<Grain<'a>>>,
    pub partners: Partners,
}

/// What is known of the other tables.
#[derive(Clone, Copy)]
pub struct Partners {
    pub count: usize,
    /// Whether any has a condition. The join may then remove nearly all rows, whatever the estimate.
    pub have_conditions: bool,
}

impl<'a> Aggregated<'a> {
    /// `joined` is the whole join, and these are its aggregates. `None` unless they all read one table that can go first.
    pub fn of(grouping: &Grouping<'a>, joined: Table<'a>, admitted: &[Admitted<'a>]) -> Option<Self> {
        let mut aggregates = joined.others().into_iter().filter(|&each| Aggregate::of(each).is_some());
        let number = aggregates.find_map(|each| each.variables().first()?.table_number())?;
        admitted.iter().all(is_harmless).then(|| Self::of_table(grouping, joined, number))?
    }

    /// The same for the table at this place of the range table, whatever the aggregates may do with a row that is removed.
    pub fn of_table(grouping: &Grouping<'a>, joined: Table<'a>, number: u32) -> Option<Self> {
        let aggregates: Vec<_> = joined.others().into_iter().filter(|&each| Aggregate::of(each).is_some()).collect();
        let is_own = |expr: Expr<'_>| expr.variables().iter().all(|column| column.table_number() == Some(number));
        if !aggregates.iter().copied().all(is_own) {
            return None;
        }
        let table = grouping.joined_table(number).filter(|table| !table.is_looked_up())?;
        if !table.columns().iter().all(|column| matches!(column.syntax(), Syntax::Column(_))) || may_fail_sooner(table)
        {
            return None;
        }

        let is_computed = |key: Expr<'_>| !matches!(key.syntax(), Syntax::Column(_)) && !key.variables().is_empty();
        let mut keys = Vec::new();
        for key in joined.keys().into_iter().filter(|&key| is_computed(key) && is_own(key) && cannot_fail(key)) {
            keys.extend((!keys.contains(&key)).then_some(key));
        }
        // What is left of an expression of the query's once the node has given those keys and the aggregates.
        let memory = grouping.memory();
        let is_given = |node: Expr<'a>| node.tag() == NodeTag::T_Aggref || keys.contains(&node);
        let rest = |expr: Expr<'a>| expr.replace(memory, |node| is_given(node).then(|| node.as_parameter(memory, 1)));
        let of_query = [joined.keys(), grouping.results(), grouping.having()].concat().into_iter().map(rest);
        let above: Vec<_> = of_query.chain(table.join_expressions()).collect();

        let mut grains = vec![None; keys.len()];
        let read_above: Vec<_> = above.iter().flat_map(|expr| expr.variables()).collect();
        for column in table.columns().into_iter().filter(|&column| read_above.iter().any(|read| read.is_column(column)))
        {
            keys.push(column);
            grains.push(Grain::within(&above, column).filter(|grain| grain.width > 1.0));
        }
        let partners = table.partners();
        let have_conditions = partners.iter().any(|partner| !partner.conditions().is_empty());
        let partners = Partners { count: partners.len(), have_conditions };
        Some(Self { table: table.grouped_by(&keys, &aggregates), grains, partners })
    }

    pub fn request(&self) -> BeforeJoin<'a> {
        let cuts = |grain: &Option<Grain<'a>>| grain.as_ref().map_or(Vec::new(), |grain| grain.cuts.clone());
        BeforeJoin { cuts: self.grains.iter().map(cuts).collect() }
    }
}

/// Whether an aggregate can take a row that the join will remove. The node keeps sums from overflowing.
fn is_harmless(Admitted { filter, aggregator }: &Admitted<'_>) -> bool {
    aggregator.hazard() != Hazard::Anytime && aggregator.inputs().into_iter().chain(*filter).all(cannot_fail)
}

/// Whether a condition could fail on a row that PostgreSQL's own plan would not have come to. That plan may look up just
/// the rows that join, or join the tables in another order.
fn may_fail_sooner(table: JoinedTable<'_, '_>) -> bool {
    let partners = table.partners();
    let mut at_risk = Vec::new();
    if table.may_be_looked_up() {
        at_risk.extend(table.conditions());
    }
    if table.may_be_looked_up() || partners.len() > 1 {
        at_risk.extend(partners.into_iter().chain([table]).flat_map(JoinedTable::join_expressions));
    }
    !at_risk.into_iter().all(|expr| cannot_fail(expr) || is_date_of_a_column(expr))
}
