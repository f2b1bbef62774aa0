//! The rows of the view `hll_rollups`.

use pgrx::pg_sys::{self, Oid};

use crate::error::Result;
use crate::pg::call::rows::RowSet;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{self, LockMode};
use crate::pg::server::role;
use crate::pg::{Call, Value, sql_function};
use crate::rollup::catalog::{self, Rollup};
use crate::rollup::parts;
use crate::rollup::read;
use crate::rollup::upkeep::worker;

/// The rows that wait, and why the rollup cannot be read.
fn health(rollup: &Rollup) -> Result<(i64, Option<String>)> {
    let (fresh, marks) = worker::waiting(rollup)?;
    let problem = rollup.act(|memory| match rollup.definition(memory) {
        Ok(_) => Ok(read::standing(rollup, &parts::notes(&rollup.parts, &read::KINDS)?)?.err()),
        Err(problem) => Ok(Some(problem)),
    })?;
    Ok((fresh + marks, problem.map(explain)))
}

fn explain(problem: crate::error::SqlError) -> String {
    let report = *problem.0;
    [Some(report.message + "."), report.detail, report.hint].into_iter().flatten().collect::<Vec<_>>().join(" ")
}

sql_function! {
    /// `hll_rollup_list()`. Only those who may read a rollup are told what waits in it.
    fn hll_rollup_list(call: Call<'_>) -> Result<RowSet<'_>> {
        let mut rows = RowSet::begin(call)?;
        for (view, parts) in catalog::find(None)? {
            scoped(|memory| {
                let name = |relation: Oid| Some(Value::parse(memory, pg_sys::REGCLASSOID, &relation.to_u32().to_string()));
                let text = |text: &str| Value::parse(memory, pg_sys::TEXTOID, text);
                match Rollup::open(parts, LockMode::AccessShare) {
                    Ok(None) => {}
                    Ok(Some(rollup)) => {
                        let health = relation::may_select(role::current(), view).then(|| health(&rollup)).transpose()?;
                        let (pending, problem) = health.map_or((None, None), |(pending, problem)| (Some(pending.into()), problem));
                        let (history, zone) = (Some(rollup.keeps_history.into()), Some(text(&rollup.customs.time_zone)));
                        let problem = problem.map(|problem| text(&problem));
                        rows.push(&[name(view), name(parts), problem, name(rollup.source), name(rollup.query.oid()), history, zone, pending]);
                    }
                    Err(problem) => rows.push(&[name(view), name(parts), Some(text(&explain(problem)))]),
                }
                Ok::<_, crate::error::SqlError>(())
            })?;
        }
        Ok(rows)
    }
}
