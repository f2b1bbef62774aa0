//! The `SketchScan` node: a [`Run`] as the executor and `EXPLAIN` see it.

use std::ffi::CStr;

use super::request::{NODE_NAME, Request};
use super::run::Run;
use crate::error::Result;
use crate::pg::plan::custom_scan::{CustomScan, ScanSlot};
use crate::pg::plan::explain::Explain;
use crate::pg::plan::scan_state::ScanState;

pub struct SketchScan;

impl CustomScan for SketchScan {
    const NAME: &'static CStr = NODE_NAME;

    type State<'q> = Run<'q>;

    fn begin(node: ScanState<'_>) -> Result<Run<'_>> {
        Run::new(node, &Request::of(node))
    }

    fn next_row<'r>(run: &'r mut Run<'_>, slot: ScanSlot<'r>) -> Result<()> {
        slot.fill(|row| run.next_row(|column, value| row.set(column, value)))
    }

    fn restart(run: &mut Run<'_>) {
        run.restart();
    }

    fn peak_memory(run: &Run<'_>) -> usize {
        run.peak_memory
    }

    fn explain<'q>(_: &Self::State<'_>, node: ScanState<'q>, output: &Explain<'q>) {
        let Request { outputs, keys, conditions, .. } = Request::of(node);
        output.expressions(c"Group Key", &outputs[..keys]);
        output.conditions(c"Recheck Cond", &conditions.recheck);
        output.conditions(c"Filter", &conditions.filter);
        output.work_done();
    }
}
