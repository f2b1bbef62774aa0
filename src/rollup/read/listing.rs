//! The rows of the view `hll_rollups`.

use pgrx::pg_sys::{self, Oid};

use super::access;
use super::trial::diagnose;
use crate::error::Result;
use crate::pg::call::rows::RowSet;
use crate::pg::datum::Layout;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::LockMode;
use crate::pg::server::{policy, role};
use crate::pg::{Call, MemoryContext, Value, sql_function};
use crate::rollup::catalog::search::{self, Found};
use crate::rollup::catalog::{Rollup, triggers};
use crate::rollup::errors::in_one_line;
use crate::rollup::merge::failures;
use crate::rollup::parts::{self, Kind, Notes};
use crate::rollup::{retention, upkeep};

sql_function! {
    /// `hll_rollup_list()`.
    fn hll_rollup_list(call: Call<'_>) -> Result<RowSet<'_>> {
        let mut rows = RowSet::begin(call)?;
        for found in search::rollups(None)? {
            scoped(|memory| push_rollup(memory, found, &mut rows))?;
        }
        Ok(rows)
    }

    /// `hll_rollup_status(parts)`: its `history_after`, its marked groups, its last merge and the worker's last error.
    fn hll_rollup_status(call: Call<'_>, parts: Oid) -> Result<RowSet<'_>> {
        let mut rows = RowSet::begin(call)?;
        if let Ok(Some(rollup)) = Rollup::open(parts, LockMode::AccessShare) {
            scoped(|memory| push_status(memory, &rollup, &mut rows))?;
        }
        Ok(rows)
    }
}

fn push_status(memory: MemoryContext<'_>, rollup: &Rollup, rows: &mut RowSet<'_>) -> Result<()> {
    let (mut marked, mut last_merge) = (None, None);
    if access::may_read_all(rollup) {
        let count = || rollup.as_owner(|memory| rollup.definition(memory)?.group_rows(&rollup.parts).marked_groups());
        marked = diagnose(rollup, count)?.ok();
        last_merge = Notes::read(&rollup.parts, &[Kind::MergeTime]).all().last().map(|stored| stored.note.number);
    }
    // The message may quote any row.
    let is_told = role::has_privileges_of(rollup.parts.owner()) && !policy::restricts(rollup.source.oid);
    let last_error = failures::last(rollup.parts.oid()).filter(|_| is_told);
    rows.push(&[
        rollup.history_after.as_ref().map(|interval| interval.interval(memory)),
        marked.map(Value::from),
        last_merge.map(|time| Value::number(time, Layout::of(pg_sys::TIMESTAMPTZOID))),
        last_error.map(|message| Value::parse(memory, pg_sys::TEXTOID, &message)),
    ]);
    Ok(())
}

fn push_rollup(memory: MemoryContext<'_>, Found { view, parts }: Found, rows: &mut RowSet<'_>) -> Result<()> {
    let regclass = |relation: Oid| Some(Value::parse(memory, pg_sys::REGCLASSOID, &relation.to_u32().to_string()));
    let text = |text: &str| Value::parse(memory, pg_sys::TEXTOID, text);
    let rollup = match Rollup::open(parts, LockMode::AccessShare) {
        Ok(Some(rollup)) => rollup,
        Ok(None) => return Ok(()),
        // The other columns are NULL.
        Err(problem) => {
            let has_history = triggers::is_orphan(parts, LockMode::AccessShare).then(|| true.into());
            rows.push(&[regclass(view), regclass(parts), Some(text(&in_one_line(problem))), None, None, has_history]);
            return Ok(());
        }
    };
    // Only those who may read a rollup are told what waits in it, or what is wrong with it.
    let (mut pending, mut problem) = (None, None);
    if access::may_read_all(&rollup) {
        // A read would do this first, and no subtransaction can.
        upkeep::flush_before_use(parts)?;
        if let Ok(backlog) = diagnose(&rollup, || rollup.as_owner(|_| parts::backlog(&rollup.parts)))? {
            pending = Some((backlog.fresh + backlog.marks) as i64);
        }
        problem = diagnose(&rollup, || check_coverage(&rollup))?.err();
    }
    rows.push(&[
        regclass(view),
        regclass(parts),
        problem.map(|problem| text(&in_one_line(problem))),
        regclass(rollup.source.oid),
        regclass(rollup.query.oid()),
        Some(retention::of(&rollup).has_history().into()),
        Some(text(&rollup.settings.time_zone)),
        pending.map(Value::from),
    ]);
    Ok(())
}

/// Raises the error that a read would begin with.
fn check_coverage(rollup: &Rollup) -> Result<()> {
    rollup.as_owner(|memory| {
        rollup.definition(memory)?;
        let notes = Notes::read(&rollup.parts, Notes::STATUS);
        let unwritten = upkeep::unwritten_rows(rollup.parts.oid());
        retention::coverage(rollup, &notes, unwritten)?.tables.map(drop)
    })
}
