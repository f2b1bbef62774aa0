//! The fused scan, which stands in for a `Partial Aggregate` over a `Seq Scan`.
//!
//! Most of an aggregate's time is the executor's, spent row by row. This node works on batches of rows, and leaves
//! the rest to PostgreSQL's own `Finalize Aggregate`. Each part has one job:
//!
//! - [`plan`] offers the node for the queries that are known to be safe.
//! - [`read`] turns a table into batches, and [`shortcut`] spares it the interpreter for common expressions.
//! - [`group`] finds each row's group.
//! - [`aggregate`] adds the rows to their groups' states.
//! - [`run`] drives those three within the memory of a hash aggregate, and [`node`] is its face to the executor.
//!
//! The files that may use `unsafe` are marked where they are declared.

mod aggregate;
mod budget;
mod group;
#[allow(unsafe_code)]
mod node;
mod plan;
mod read;
#[allow(unsafe_code)]
mod request;
mod run;
mod shortcut;

use pgrx::GucSetting;

use crate::pg::{settings, sql_function};

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);

/// Defines the setting and installs the hook.
pub fn install() {
    let description = c"Lets the planner scan a table and build its sketches in one step.";
    settings::define_planner_switch(c"hll.fused_scan", description, &ENABLED);
    node::register();
    plan::install();
}

sql_function! {
    /// The planner asks this about a transition function's cost before it looks for paths. It has no answer, but
    /// asking loads the library, so the first query of a session is offered the fused scan too.
    fn hll_planner_support() -> i64 {
        0
    }
}
