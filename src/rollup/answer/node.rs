//! The `RollupAnswer` node.

use std::ffi::CStr;

use pgrx::pg_sys::NodeTag;

pub use super::answering::check_isolation;
use super::answering::{Answering, Work, add_rows};
use super::leaves::Leaves;
use super::report;
use super::request::{NODE_NAME, Request};
use super::states::PartialRows;
use super::table::TableReads;
use crate::error::Result;
use crate::pg::ffi::memory::scoped;
use crate::pg::plan::custom_scan::{CustomScan, ScanSlot};
use crate::pg::plan::explain::Explain;
use crate::pg::plan::operands::Operands;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::server::StoreCursor;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::tree::{Expr, Syntax};
use crate::rollup::read::scan::profile::Profile;

pub struct RollupAnswer;

pub struct Scan<'q> {
    request: Request<'q>,
    parameters: Vec<Expr<'q>>,
    /// The values of those.
    operands: Operands<'q>,
    /// `None` unless rows may still have to be computed.
    leaves: Option<Leaves>,
    /// `None` before the first row.
    rows: Option<StoreCursor>,
    work: Work,
}

impl Scan<'_> {
    fn answer(&mut self) -> Result<StoreCursor> {
        let Request { table, parts, costs, question, .. } = &self.request;
        let leaves = self.leaves.as_ref().expect("it has no rows yet");
        let values = self.operands.evaluate();
        let types: Vec<_> = question.outputs.iter().map(|output| output.column_type()).collect();
        scoped(|memory| {
            let with_values = |expr: Expr<'_>| {
                expr.copied_to(memory).on_first_table(memory).replace(memory, |node| {
                    let position = self
                        .parameters
                        .iter()
                        .position(|parameter| node.tag() == NodeTag::T_Param && node.equals(*parameter))?;
                    Some(node.as_constant(memory, values[position].values().get(0)))
                })
            };
            let question = question.map(with_values);
            let wanted = question.wanted(memory).map_err(|misfit| misfit.into_error(*table))?;
            let mut rows = PartialRows::new(memory, &wanted, &types);
            let queries = match Relation::open(*table, LockMode::AccessShare) {
                Some(table) => {
                    let reads = TableReads { memory, table: &table, question: &question };
                    let is_guess = !self.parameters.is_empty();
                    Answering { reads, wanted: &wanted, parts: *parts, leaves, costs: *costs, is_guess }
                        .take_what_pays(&mut rows, &mut self.work)?
                }
                // Under a cursor, its partitions were detached and it was dropped.
                None => leaves.prepare(memory, &question)?,
            };
            add_rows(queries, &wanted, &mut rows, &mut self.work)?;
            Ok(StoreCursor::new(rows.rows))
        })
    }
}

impl CustomScan for RollupAnswer {
    const NAME: &'static CStr = NODE_NAME;

    type State<'q> = Scan<'q>;

    fn begin(node: ScanState<'_>) -> Result<Scan<'_>> {
        let request = Request::of(node);
        report::note_use(request.parts);
        // The reader needs the rights of the plan on the table. The step above checks those on the aggregates themselves.
        for expr in request.question.expressions() {
            match expr.syntax() {
                Syntax::Aggregate(call) => {
                    call.arguments.into_iter().chain(call.filter).for_each(|input| node.authorize(input))
                }
                _ => node.authorize(expr),
            }
        }
        let parameters: Vec<_> = request.question.expressions().into_iter().flat_map(Expr::parameters).collect();
        let operands = Operands::new(node, &parameters);
        let leaves = node.is_run().then(|| Leaves::open(request.table, request.leaves.clone())).transpose()?;
        Ok(Scan { operands, parameters, request, leaves, rows: None, work: Work::default() })
    }

    fn next_row<'r>(scan: &'r mut Scan<'_>, slot: ScanSlot<'r>) -> Result<()> {
        if scan.rows.is_none() {
            scan.rows = Some(scan.answer()?);
            // A loop over these rows may then drop a partition, as it could one that a scan had pruned when it started.
            let are_final = scan.parameters.iter().all(|parameter| matches!(parameter.syntax(), Syntax::Parameter));
            scan.leaves.take_if(|_| are_final).into_iter().for_each(Leaves::close);
        }
        let rows = scan.rows.as_mut().expect("they were just made");
        rows.advance();
        let found = rows.row();
        slot.fill(|row| {
            found
                .iter()
                .flat_map(|found| found.values())
                .enumerate()
                .for_each(|(column, value)| row.set(column, value));
            Ok(found.is_some())
        })
    }

    fn restart(scan: &mut Scan<'_>) {
        match scan.leaves {
            Some(_) => scan.rows.take().into_iter().for_each(StoreCursor::close),
            None => scan.rows.iter_mut().for_each(StoreCursor::rewind),
        }
    }

    fn end(scan: &mut Scan<'_>) {
        scan.rows.take().into_iter().for_each(StoreCursor::close);
        scan.leaves.take().into_iter().for_each(Leaves::close);
    }

    fn explain<'q>(scan: &Scan<'_>, node: ScanState<'q>, output: &Explain<'q>) {
        let Request { parts, question, .. } = Request::of(node);
        if let Ok(profile) = Profile::of(parts) {
            output.text(c"Rollup", &profile.name);
        }
        output.conditions(c"Filter", &[question.policies, question.conditions].concat());
        output.count(c"Groups from Rollup", scan.work.parts as f64);
        output.count(c"Rows from Table", scan.work.rows as f64);
    }
}
