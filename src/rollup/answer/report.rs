//! `hll_explain_rollups`, and what the planner tells it.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Oid};

use super::holdings;
use crate::error::{Result, SqlError};
use crate::pg::call::rows::RowSet;
use crate::pg::ffi::memory::scoped;
use crate::pg::ffi::string;
use crate::pg::server::Statement;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::{Call, Value, sql_function};
use crate::rollup::catalog::triggers;

/// What has been said of the rollups while one query was planned, each by its parts.
#[derive(Default)]
struct Report {
    used: Vec<Oid>,
    reasons: Vec<(Oid, String)>,
}

thread_local! {
    static REPORT: RefCell<Option<Report>> = const { RefCell::new(None) };
}

/// It holds the report that was being made before.
struct Reporting(Option<Report>);

impl Drop for Reporting {
    fn drop(&mut self) {
        REPORT.set(self.0.take());
    }
}

pub fn is_wanted() -> bool {
    REPORT.with_borrow(Option::is_some)
}

/// The last one counts, unless the rollup is used.
pub fn note_reason(parts: Oid, describe: impl FnOnce() -> String) {
    if is_wanted() {
        let reason = describe();
        REPORT.with_borrow_mut(|report| {
            report.iter_mut().for_each(|report| report.reasons.push((parts, reason.clone())))
        });
    }
}

pub(super) fn note_use(parts: Oid) {
    REPORT.with_borrow_mut(|report| report.iter_mut().for_each(|report| report.used.push(parts)));
}

sql_function! {
    /// `hll_explain_rollups(query)`.
    fn hll_explain_rollups<'a>(call: Call<'a>, query: &[u8]) -> Result<RowSet<'a>> {
        let reporting = Reporting(REPORT.replace(Some(Report::default())));
        let relations = scoped(|memory| Statement::explain(memory, &string::decode(query)));
        let report = REPORT.take().unwrap_or_default();
        drop(reporting);
        let relations = relations.ok_or_else(|| SqlError::parameter("hll_explain_rollups() takes one SELECT"))?;

        let mut all: Vec<_> = relations.into_iter().flat_map(|relation| holdings::rollups_of(relation).to_vec()).collect();
        all.sort_unstable_by_key(|parts| parts.to_u32());
        all.dedup();
        let mut rows = RowSet::begin(call)?;
        for parts in all {
            let Some(view) = Relation::open(parts, LockMode::AccessShare).and_then(|parts| triggers::view(&parts)) else { continue };
            let is_used = report.used.contains(&parts);
            let reason = report.reasons.iter().rfind(|(its_parts, _)| *its_parts == parts);
            let reason = reason.map_or("the query does not group the rows of its table", |(_, reason)| reason);
            let (memory, number) = (call.memory(), view.to_u32().to_string());
            let reason = (!is_used).then(|| Value::parse(memory, pg_sys::TEXTOID, reason));
            rows.push(&[Some(Value::parse(memory, pg_sys::REGCLASSOID, &number)), Some(is_used.into()), reason]);
        }
        Ok(rows)
    }
}
