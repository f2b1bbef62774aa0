//! `hll_drop_rollup`, which may leave the rollup's rows in an ordinary table.

use std::collections::BTreeSet;

use pgrx::pg_sys::Oid;

use super::members::Members;
use crate::error::{Result, SqlError};
use crate::pg::MemoryContext;
use crate::pg::catalog::names::{self, NewName};
use crate::pg::ffi::guard;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::role::Settings;
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::succession::{self, Predecessor};
use crate::pg::server::{Statement, dependency, role, transaction, utility};
use crate::rollup::catalog::{QueryView, Remains, triggers};
use crate::rollup::parts::{self, Kind, Notes, Unit};
use crate::rollup::query::pinned;
use crate::rollup::source::origin;

/// Whether the table has all that the parts do.
#[derive(PartialEq)]
enum Copied {
    Whole,
    /// A column could not be computed.
    Partial,
}

pub fn drop(view: Oid) -> Result<()> {
    transaction::check_writable(c"hll_drop_rollup()");
    let members = Members::lock(view)?;
    dependency::drop_all(&members.feeders, &[vec![view], members.storage()].concat());
    Ok(())
}

pub fn leave_table(view: Oid) -> Result<()> {
    transaction::check_writable(c"hll_drop_rollup()");
    let members = Members::lock(view)?;
    let mut relations = [vec![view], members.storage()].concat();
    let mut dropped_triggers = members.feeders.clone();
    pinned::neutral().apply(|| {
        let name = names::relation(view).expect("it is locked");
        let predecessor = Predecessor::set_aside(view)?;
        let old_name = names::relation(view).expect("it is locked");
        utility::execute(&format!("CREATE TABLE {name} (LIKE {old_name}) USING heap"));
        let table = NewName::parse(&name).find();

        // An older snapshot could lack some parts.
        if snapshot::with(Snapshot::Latest, || copy_rows(&members, table, &name))? == Copied::Partial {
            relations.retain(|&relation| relation != members.parts);
            let parts = Relation::open(members.parts, LockMode::NoLock).expect("it is locked");
            dropped_triggers.extend(triggers::on_parts(&parts).iter().map(|trigger| trigger.oid));
        }
        if Relation::open(members.parts, LockMode::NoLock).is_some_and(|parts| parts.has_row_security()) {
            utility::execute(&format!("ALTER TABLE {name} ENABLE ROW LEVEL SECURITY"));
            let notice = SqlError::notice(format!("table {name} has row security, and no policy"));
            guard::notify(notice.hint("Create policies on it for those who read the rollup."));
        }
        succession::set_owner(&[table], members.owner())?;
        predecessor.hand_over(table)
    })?;
    dependency::drop_all(&dropped_triggers, &relations);
    Ok(())
}

/// It takes what a read gives. If that fails, it takes the parts as they are.
fn copy_rows(members: &Members, table: Oid, name: &str) -> Result<Copied> {
    let view = Relation::open(members.view, LockMode::NoLock).expect("it is locked");
    let table = Relation::open(table, LockMode::RowExclusive).expect("it was just made");
    // The view's owner can make it run any code.
    let read = || scoped(|memory| Statement::parse(memory, &format!("TABLE {}", view.name())).run_into(&table));
    // A policy that would leave out groups makes it fail.
    let read_all = || Settings::new([("row_security", "off")]).apply(read);
    if transaction::in_subtransaction(|| role::act_as(view.owner(), &pinned::neutral(), read_all)).is_ok() {
        return Ok(Copied::Whole);
    }

    let old = Remains::of(members.view, members.parts, QueryView::Doubtful)?;
    let (unit, select_list) = role::act_as(old.author, &old.settings.for_query, || {
        scoped(|memory| -> Result<_> {
            let failures = |select_list: &[Option<String>]| select_list.iter().filter(|sql| sql.is_none()).count();
            let (merged, apart) = (computable(memory, &old, Unit::Group), || computable(memory, &old, Unit::Part));
            let apart = (failures(&merged) > 0).then(apart).filter(|apart| failures(apart) < failures(&merged));
            let (unit, select_list) = apart.map_or((Unit::Group, merged), |apart| (Unit::Part, apart));
            let sql: Vec<_> = select_list.iter().map(|sql| sql.clone().unwrap_or("NULL".into())).collect();
            old.with_rows(memory, |rows| rows.as_counted(&sql, unit)).run_into(&table)?;
            Ok((unit, select_list))
        })
    })?;
    if role::act_as(members.owner(), &pinned::neutral(), || may_lack_changes(&old))? {
        let warning = SqlError::notice(format!("table {name} has some groups as they were before a change"));
        guard::warn(warning.detail("Rows of live groups were changed or removed, and no merge took that in."));
    }
    if unit == Unit::Part {
        let warning = SqlError::notice(format!("table {name} has several rows for a group"));
        guard::warn(warning.detail("The parts of some group could not be merged, so each has a row of its own."));
    }
    let missing: Vec<_> =
        old.names.iter().zip(&select_list).filter(|(_, sql)| sql.is_none()).map(|(name, _)| name.as_str()).collect();
    if missing.is_empty() {
        return Ok(Copied::Whole);
    }
    let parts = names::relation(members.parts).expect("it is locked");
    let warning = SqlError::notice(format!("table {name} has only NULL in {}", missing.join(", ")));
    guard::warn(
        warning.detail(format!("That could not be computed. Table {parts} stays, with what was counted for it.")),
    );
    Ok(Copied::Partial)
}

/// Whether a mark has been waiting for a merge, or a table with a new file and live groups.
fn may_lack_changes(old: &Remains) -> Result<bool> {
    let parts = Relation::open(old.parts, LockMode::NoLock).expect("it is locked");
    let tallies = Notes::read(&parts, &[Kind::Tally, Kind::Balance]);
    let files: BTreeSet<_> = tallies.all().iter().map(|stored| stored.note.origin).collect();
    let tables: BTreeSet<_> = files.iter().copied().map(origin::table_of).collect();
    let has_live_groups = old.cutoff.is_some();
    Ok(has_live_groups && files.len() > tables.len() || parts::has_marks(&parts))
}

/// The SQL of each column that can be computed for all rows.
fn computable(memory: MemoryContext<'_>, old: &Remains, unit: Unit) -> Vec<Option<String>> {
    let works = |sql: &String| {
        let read = || old.with_rows(memory, |rows| rows.as_counted(std::slice::from_ref(sql), unit)).run(|_| Ok(()));
        transaction::in_subtransaction(read).is_ok()
    };
    old.outline.results.iter().map(|result| Some(result.sql.clone()).filter(works)).collect()
}
