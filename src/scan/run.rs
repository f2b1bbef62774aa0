//! The fused scan at work: batches of rows in, partial states out.
//!
//! When its groups fill the memory of a hash aggregate, it returns them and starts afresh. If they had hardly any
//! rows each, that gained nothing. It then deals the rest of the table into files by key, and groups each in turn.

use super::aggregate::{self, Measure};
use super::budget::{Budget, MOST_ROWS, few_rows};
use super::group::{Fingerprints, Groups, Spill};
use super::read::{BatchRows, BatchStrain, Earlier, Reader, Role, Wanted};
use super::request::{BeforeJoin, Request};
use crate::error::{Result, SqlError};
use crate::grouped::{Aggregate, Grain};
use crate::pg::Value;
use crate::pg::datum::Layout;
use crate::pg::plan::scan_state::ScanState;

/// Where the next rows come from.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Table,
    /// The table, by way of files that are yet to be written.
    Spilling,
    Files,
    End,
}

pub struct Run<'q> {
    reader: Reader<'q>,
    spill: Spill<'q>,
    groups: Groups,
    measures: Vec<Measure<'q>>,
    /// Which of the node's columns each value of a group goes to, and then each measure.
    outputs: Vec<usize>,
    /// Before a join, it watches the sums. A row that might make one overflow is kept apart, since the join may remove it.
    strain: BatchStrain,
    budget: Budget,
    batch_rows: BatchRows,
    /// The most bytes that the groups took at once.
    pub peak_memory: usize,
    /// How many of the groups have been returned.
    returned: usize,
    stage: Stage,
}

impl<'q> Run<'q> {
    pub fn new(node: ScanState<'q>, request: &Request<'q>) -> Result<Self> {
        let (mut wanted, mut calls, mut outputs) = (Vec::new(), Vec::new(), Vec::new());
        for (column, &expr) in request.outputs.iter().enumerate() {
            if let Some(aggregate) = Aggregate::of(expr) {
                calls.push((column, aggregate));
            } else {
                outputs.push(column);
                wanted.push(Wanted { expr, guard: None, role: Role::Plain, after: Earlier::default() });
            }
        }
        let (budget, kept, mut measures) = (Budget::current(), wanted.len(), Vec::new());
        calls.sort_by_key(|(_, each)| each.call.turn);
        for (column, each) in &calls {
            outputs.push(*column);
            let mut aggregator = aggregate::recognize(each)
                .ok_or_else(|| SqlError::unsupported("an aggregate changed after its query was planned"))?;
            aggregator.begin(node, budget.limit / calls.len());
            measures.push(Measure::new(aggregator, each.call.filter, &mut wanted, &measures));
        }
        let strain = request.before_join.as_ref().map(|join| adapt_to_join(join, &mut wanted)).unwrap_or_default();
        let layouts: Vec<_> = wanted.iter().map(|wanted| Layout::of(wanted.expr.value_type().oid)).collect();
        let aggregators = measures.iter().map(|measure| &*measure.aggregator);
        let batch_rows = aggregate::batch_rows(aggregators, request.keys > 0, budget);
        Ok(Self {
            reader: Reader::new(node, &request.conditions, &wanted, request.is_one_of_many),
            groups: Groups::new(&layouts[..kept], request.keys),
            spill: Spill::new(node, &layouts),
            batch_rows,
            measures,
            outputs,
            strain,
            budget,
            peak_memory: 0,
            returned: 0,
            stage: Stage::Table,
        })
    }

    /// Passes each column of the next row to `emit` with its number, or gives `false` at the end.
    pub fn next_row<'a>(&'a mut self, mut emit: impl FnMut(usize, Option<Value<'a>>)) -> Result<bool> {
        while self.returned == self.groups.len() {
            // At the end too: other partitions are yet to be scanned, and need the memory.
            self.forget_groups();
            if self.stage == Stage::End {
                return Ok(false);
            }
            self.fill()?;
        }
        let group = self.returned;
        self.returned += 1;
        let (kept, measured) = self.outputs.split_at(self.outputs.len() - self.measures.len());
        for (position, &column) in kept.iter().enumerate() {
            emit(column, self.groups.value(position, group));
        }
        for (measure, &column) in self.measures.iter_mut().zip(measured) {
            emit(column, measure.aggregator.take(group)?);
        }
        Ok(true)
    }

    /// Forgets all that was read, and releases the scan and any files.
    pub fn restart(&mut self) {
        self.forget_groups();
        self.reader.rewind();
        self.spill.close();
        self.stage = Stage::Table;
    }

    fn forget_groups(&mut self) {
        if self.groups.len() > 0 {
            self.groups.clear();
            self.measures.iter_mut().for_each(Measure::clear);
        }
        (self.returned, self.strain.total) = (0, 0.0);
    }

    /// Reads rows until the table or a file ends, or the memory is full.
    fn fill(&mut self) -> Result<()> {
        if self.stage == Stage::Spilling {
            self.spill_the_rest()?;
        }
        let mut rows = 0;
        loop {
            let batch = match self.stage {
                Stage::Files => self.spill.next_batch()?,
                _ => self.reader.advance(self.batch_rows).then(|| self.reader.batch()),
            };
            let Some(batch) = batch else {
                self.stage = if self.spill.files() == 0 { Stage::End } else { Stage::Files };
                return Ok(());
            };
            rows += batch.rows;
            let is_strained = self.strain.add(&batch.columns);
            let found = if is_strained { self.groups.set_apart(&batch) } else { self.groups.find(&batch) };
            if self.stage != Stage::Files && self.reader.is_partial() {
                for measure in &mut self.measures {
                    self.reader.complete(measure.columns);
                    measure.add(&self.reader.batch(), found)?;
                }
            } else {
                self.measures.iter_mut().try_for_each(|measure| measure.add(&batch, found))?;
            }

            let states = self.measures.iter().map(|measure| &measure.aggregator);
            let used =
                self.groups.bytes() + self.spill.bytes() + states.clone().map(|each| each.bytes()).sum::<usize>();
            let growth =
                self.groups.growth(self.batch_rows.usual, || states.map(|each| each.group_bytes(0.0) as usize).sum());
            self.peak_memory = self.peak_memory.max(used);
            // Starting afresh would not make a single group any smaller.
            if self.groups.len() > 1 && self.budget.is_full(used, growth) {
                let few = few_rows(self.measures.iter().map(|measure| measure.aggregator.group_cost()).sum());
                if self.stage == Stage::Table
                    && (rows as f64) < few * self.groups.len() as f64
                    && self.budget.files().is_some()
                {
                    self.stage = Stage::Spilling;
                }
                return Ok(());
            }
        }
    }

    fn spill_the_rest(&mut self) -> Result<()> {
        let files = self.budget.files().expect("it has room for files");
        self.spill.open(files, self.batch_rows.usual);
        let mut fingerprints = Fingerprints::default();
        while self.reader.advance(BatchRows { usual: MOST_ROWS, interpreted: MOST_ROWS }) {
            self.reader.complete(usize::MAX);
            let batch = self.reader.batch();
            fingerprints.read(&batch.columns[..self.groups.keys()], batch.rows);
            // The table of groups goes by the low bits.
            self.spill
                .write(&batch, fingerprints.each.iter().map(|fingerprint| (fingerprint >> 48) as usize & (files - 1)));
        }
        self.stage = Stage::Files;
        self.spill.rewind()
    }
}

/// Has the keys read as coarsely as they may be, and takes the watch of the sums over from the reader.
fn adapt_to_join<'q>(join: &BeforeJoin<'q>, wanted: &mut [Wanted<'q>]) -> BatchStrain {
    for (key, cuts) in wanted.iter_mut().zip(&join.cuts) {
        if let Some(grain) = cuts.first().and_then(|cut| Grain::within(cuts, cut.variables()[0])) {
            key.role = Role::Coarse(grain);
        }
    }
    let mut strain = BatchStrain::default();
    for (place, column) in wanted.iter_mut().enumerate() {
        column.after = Earlier::default();
        if let Role::Summed(summand) = column.role {
            strain.watched.push((place, summand));
            column.role = Role::Plain;
        }
    }
    strain
}
