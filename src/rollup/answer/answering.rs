//! One run of a `RollupAnswer`.

use pgrx::pg_sys::Oid;

use super::fit::Fit;
use super::gather::gather;
use super::holdings::Holdings;
use super::leaves::Leaves;
use super::misfit::Misfit;
use super::question::Wanted;
use super::request::PlannedCosts;
use super::states::PartialRows;
use super::survey::{Depth, Gaps, Parts};
use super::table::TableReads;
use crate::error::Result;
use crate::pg::plan::grouping::Costs;
use crate::pg::server::relation::LockMode;
use crate::pg::server::{Prepared, transaction};
use crate::rollup::catalog::Rollup;

/// A query of the table that has fewer tuple costs is done before the parts have been surveyed.
const CHEAP: f64 = 5000.0;

/// What was read.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub parts: u64,
    pub rows: u64,
}

pub struct Answering<'r, 'a> {
    pub reads: TableReads<'r, 'a>,
    pub wanted: &'r Wanted<'a>,
    pub parts: Oid,
    pub leaves: &'r Leaves,
    pub costs: PlannedCosts,
    /// Whether the planner had to guess those, since the query has parameters.
    pub is_guess: bool,
}

/// Refuses to answer in a transaction whose reads of the table must be seen.
pub fn check_isolation() -> Result<(), Misfit<'static>> {
    if transaction::is_serializable() { Err(Misfit::Because("the transaction is SERIALIZABLE")) } else { Ok(()) }
}

/// Runs queries that [`TableReads::prepare`] has made.
pub fn add_rows(queries: Vec<Prepared>, wanted: &Wanted<'_>, rows: &mut PartialRows, work: &mut Work) -> Result<()> {
    let (keys, terms) = (wanted.keys.len(), wanted.terms.all.len());
    for query in queries {
        query.run(None, |row| {
            let values = row.values();
            let (wanted, count) = (&values[values.len() - 1 - terms - keys..], row.number(values.len() - 1));
            work.rows += count as u64;
            // With no keys, no rows make a group too.
            if count == 0 { Ok(()) } else { rows.push(&wanted[..keys], &wanted[keys..]) }
        })?;
    }
    Ok(())
}

impl<'a> Answering<'_, 'a> {
    /// Takes parts or not, and gives the queries for all other rows.
    pub fn take_what_pays(&self, rows: &mut PartialRows, work: &mut Work) -> Result<Vec<Prepared>> {
        let all_rows = || self.reads.prepare(self.wanted, None);
        let planned_anew = self.is_guess.then(all_rows).transpose()?;
        let ordinary_cost = planned_anew.as_ref().map_or(self.costs.ordinary.into(), |query| query.estimate().cost);
        let too_cheap = (CHEAP * Costs::current().per_tuple).max(self.costs.least_of_parts.into());
        if (!self.is_guess || ordinary_cost >= too_cheap)
            && let Ok(queries) = self.take_parts(ordinary_cost, rows, work)
        {
            return queries;
        }
        let query = planned_anew.map_or_else(all_rows, Ok)?;
        if self.leaves.have_changed()? {
            self.leaves.prepare(self.reads.memory, self.reads.question)
        } else {
            Ok(vec![query])
        }
    }

    /// Gives the queries for all other rows. After a misfit, it has taken nothing.
    fn take_parts(
        &self,
        ordinary_cost: f64,
        rows: &mut PartialRows,
        work: &mut Work,
    ) -> Result<Result<Vec<Prepared>>, Misfit<'a>> {
        let TableReads { memory, table, question } = self.reads;
        check_isolation()?;
        let holdings = Holdings::of(self.parts)?;
        let fit = Fit::new(memory, table, &holdings, question, self.wanted)?;
        let rollup = Rollup::expect(self.parts, LockMode::AccessShare)?;
        let parts = Parts::new(memory, &rollup, &holdings, &fit)?;
        let gaps = Gaps::find(memory, &holdings, &fit, &parts, Depth::Exact)?;

        let too_much = || Misfit::Because("too much has to be read from the table");
        let conditions = gaps.conditions(memory, &holdings, &fit);
        let shares = self
            .reads
            .shares(&conditions, &parts.covered)
            .filter(|_| !matches!(gaps, Gaps::All))
            .ok_or_else(too_much)?;
        let (mut queries, mut cost) = (Vec::new(), 0.0);
        for share in shares {
            let query = self.reads.prepare(self.wanted, Some(share))?;
            cost += query.estimate().cost;
            if cost > ordinary_cost {
                return Err(too_much());
            }
            queries.push(query);
        }
        if self.leaves.have_changed()? {
            return Err(Misfit::Because("a partition has just come or gone"));
        }
        Ok(gather(memory, &fit, &parts, &gaps, rows).map(|taken| {
            work.parts += taken;
            queries
        }))
    }
}
