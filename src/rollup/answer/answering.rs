//! One run of a `RollupAnswer`.

use pgrx::pg_sys::Oid;

use super::fit::Fit;
use super::gather::gather;
use super::holdings::Holdings;
use super::misfit::Misfit;
use super::question::Wanted;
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
    /// What the planner expected of the query with no rollup.
    pub ordinary_cost: f64,
    /// Whether it had to guess, since the query has parameters.
    pub is_guess: bool,
}

/// Refuses to answer in a transaction whose reads of the table must be seen.
pub fn check_isolation() -> Result<(), Misfit<'static>> {
    if transaction::is_serializable() { Err(Misfit::Because("the transaction is SERIALIZABLE")) } else { Ok(()) }
}

impl<'a> Answering<'_, 'a> {
    pub fn run(&self, rows: &mut PartialRows, work: &mut Work) -> Result<()> {
        let all_rows = || self.reads.prepare(self.wanted, None);
        let queries = match self.is_guess.then(all_rows).transpose()? {
            Some(query) if query.estimate().cost < CHEAP * Costs::current().per_tuple => vec![query],
            prepared => match self.take_parts(rows, work) {
                Ok(queries) => queries?,
                Err(_) => vec![prepared.map_or_else(all_rows, Ok)?],
            },
        };
        let (keys, terms) = (self.wanted.keys.len(), self.wanted.terms.all.len());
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

    /// Gives the queries for all other rows. After a misfit, it has taken nothing.
    fn take_parts(&self, rows: &mut PartialRows, work: &mut Work) -> Result<Result<Vec<Prepared>>, Misfit<'a>> {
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
            if cost > self.ordinary_cost {
                return Err(too_much());
            }
            queries.push(query);
        }
        Ok(gather(memory, &fit, &parts, &gaps, rows).map(|taken| {
            work.parts += taken;
            queries
        }))
    }
}
