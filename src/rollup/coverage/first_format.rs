//! What serves a rollup that version 3.1.0 stored, until a merge upgrades it.
//!
//! Its history has no digests, and no tally of a table that is complete. So it can tell no more than that version could:
//! whether a partition has more rows than it gained, and by the session's settings whether a restore is loading one.

use std::collections::BTreeMap;

use pgrx::pg_sys::Oid;

use super::answer::{Coverage, Question};
use super::history::{self, Symptom};
use super::restore::is_restored;
use crate::error::{Result, SqlError};
use crate::grouped::Merge;
use crate::pg::ValueType;
use crate::pg::catalog::names;
use crate::pg::datum::ColumnType;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{Statement, role, transaction};
use crate::rollup::catalog::{Rollup, triggers};
use crate::rollup::errors::not_ready;
use crate::rollup::parts::{Format, Kind, Note, Notes};
use crate::rollup::source::scan::{self, Tables};
use crate::rollup::source::{Leaf, origin};

/// The error for a view that would now give other rows than its rollup's query.
///
/// `theta_intersect_agg` used to skip NULL, and the view relies on that for the parts of no rows.
pub fn outdated_view(rollup: &Rollup) -> Result<Option<SqlError>> {
    let is_theta = |column: ColumnType| ValueType { oid: column.oid, collation: column.collation }.is_ours(c"theta");
    if rollup.format != Format::First || !rollup.parts.types().into_iter().any(is_theta) {
        return Ok(None);
    }
    let merges = scoped(|memory| -> Result<_> { Ok(rollup.definition(memory)?.shape.terms) })?;
    if !merges.iter().any(|term| term.merge == Merge::ThetaIntersectionOfAny) {
        return Ok(None);
    }
    // That merge has a `FILTER` now, and no other aggregate in a rollup's view has one.
    let view = rollup.view.to_u32();
    let sql =
        format!("SELECT FROM pg_rewrite WHERE ev_class = {view} AND strpos(ev_action::text, ':aggfilter {{') = 0");
    let name = rollup.name();
    let hint = format!("Call hll_vacuum_rollup({}), which keeps its history.", names::literal(&name));
    let problem = not_ready(format!("the view of rollup {name} is outdated"), hint)
        .detail("It relies on theta_intersect_agg() skipping NULL.");
    Ok(scoped(|memory| Statement::parse(memory, &sql).has_rows())?.then_some(problem))
}

/// That of history.
pub fn coverage(question: &Question<'_>) -> Result<Coverage> {
    let &Question { rollup, leaves, notes, .. } = question;
    if let Some(problem) = history::obstacle(question)? {
        return Ok(Coverage::unreadable(problem));
    }
    let uncounted = uncounted(rollup, leaves, notes)?;
    let tables = uncounted
        .first()
        .map_or(Ok(Vec::new()), |&table| Err(history::uncounted_rows(rollup, table, Symptom::MoreRows)));
    Ok(Coverage { tables, wants_merge: rollup.can_be_upgraded() && !may_have_more_to_load(rollup, leaves, notes) })
}

/// The OIDs of the tables that have rows which history may not have counted.
pub fn uncounted(rollup: &Rollup, leaves: &[Leaf], notes: &Notes) -> Result<Vec<Oid>> {
    // `ENABLE TRIGGER` shows that there was a gap. Only the later catalog has the calls that end such a doubt.
    let can_be_mended = rollup.can_be_upgraded();
    let (with_a_gap, others): (Vec<Leaf>, Vec<Leaf>) =
        leaves.iter().partition(|leaf| can_be_mended && !leaf.fires_always);
    let mut uncounted = by_tallies(rollup, &others, notes)?;
    uncounted.extend(with_a_gap.iter().map(|leaf| leaf.oid));
    Ok(uncounted)
}

fn by_tallies(rollup: &Rollup, leaves: &[Leaf], notes: &Notes) -> Result<Vec<Oid>> {
    let source = rollup.open_source();
    let is_complete = |leaf: &&Leaf| leaf.origin.is_some_and(|origin| notes.finding(Kind::Complete, origin).is_some());
    let unknown: Vec<_> = leaves.iter().filter(|leaf| !is_complete(leaf)).collect();
    if unknown.is_empty() || source.is_heap() {
        return Ok(unknown.iter().filter(|leaf| leaf.origin.is_none()).map(|leaf| leaf.oid).collect());
    }
    let tallies = Notes::read(&rollup.parts, &[Kind::Tally]);
    let mut uncounted = Vec::new();
    for leaf in unknown {
        let restored_stamp = is_from_the_dump(rollup, notes, leaf.oid).then(|| origin::stamp(rollup, leaf.oid));
        let is_about_it = |note: &Note| Some(note.origin) == leaf.origin || Some(note.stamp) == restored_stamp;
        let was_complete = notes.of_kind(Kind::Complete).iter().any(|stored| is_about_it(&stored.note));
        let gained = rows_gained(leaf, tallies.all().iter().map(|stored| stored.note).filter(is_about_it));
        if leaf.origin.is_none() || !was_complete && has_more_rows_than(rollup, leaf, gained)? {
            uncounted.push(leaf.oid);
        }
    }
    Ok(uncounted)
}

/// The rows that a partition has by these tallies, which are its own or those of tables that had its bounds.
fn rows_gained(leaf: &Leaf, tallies: impl Iterator<Item = Note>) -> i64 {
    let mut by_origin = BTreeMap::<i64, i64>::new();
    for tally in tallies {
        *by_origin.entry(tally.origin).or_default() += tally.number;
    }
    // A table that had these bounds before may have lost rows that it came with, which is no loss to this one.
    by_origin.retain(|&origin, &mut rows| rows > 0 || Some(origin) == leaf.origin);
    by_origin.values().sum()
}

fn has_more_rows_than(rollup: &Rollup, leaf: &Leaf, rows: i64) -> Result<bool> {
    let partition = scan::from_clause(rollup, Tables::One(leaf.oid));
    let sql = format!("SELECT FROM {partition} OFFSET {} LIMIT 1", rows.max(0));
    scoped(|memory| Statement::parse(memory, &sql).has_rows())
}

/// The transaction that gave a table the rollup's trigger.
fn trigger_xid(rollup: &Rollup, table: Oid) -> Option<u32> {
    let table = Relation::open(table, LockMode::AccessShare)?;
    Some(triggers::feeding(&table, rollup.parts.oid())?.creator_xid())
}

/// Whether a partition got its trigger together with the source, as in a restore.
fn got_trigger_with_source(rollup: &Rollup, partition: Oid) -> bool {
    trigger_xid(rollup, partition).is_some_and(|xid| trigger_xid(rollup, rollup.source.oid) == Some(xid))
}

/// Whether the restored notes speak of this partition. They do not of one that was attached since.
pub fn is_from_the_dump(rollup: &Rollup, notes: &Notes, partition: Oid) -> bool {
    let Some(control) = notes.of_kind(Kind::Control).first().filter(|_| is_restored(rollup, notes)) else {
        return false;
    };
    let was_there_first = trigger_xid(rollup, partition).is_some_and(|xid| !transaction::precedes(control.xmin, xid));
    was_there_first || got_trigger_with_source(rollup, partition)
}

/// Whether a restore may still be loading partitions. No reader asks for the upgrade then.
fn may_have_more_to_load(rollup: &Rollup, leaves: &[Leaf], notes: &Notes) -> bool {
    let is_empty =
        |leaf: &Leaf| Relation::open(leaf.oid, LockMode::AccessShare).is_some_and(|table| table.has_no_pages());
    is_restored(rollup, notes) && leaves.iter().any(is_empty)
}

fn is_restored_now(rollup: &Rollup) -> bool {
    is_restored(rollup, &Notes::current(&rollup.parts, &[Kind::Control]))
}

/// Whether `pg_restore` has brought the rollup and is still connected to this database.
pub fn is_being_restored(rollup: &Rollup) -> Result<bool> {
    let database = transaction::database().to_u32();
    let sql = format!(
        "SELECT FROM pg_stat_get_activity(NULL) WHERE datid = '{database}' AND application_name = 'pg_restore'"
    );
    Ok(is_restored_now(rollup) && rollup.as_owner(|memory| Statement::parse(memory, &sql).has_rows())?)
}

/// Whether the rows that a dump's session writes to a partition come from the dump that the parts came from.
///
/// A parallel `pg_restore` empties each in the transaction that loads it, unless the dump loads them through their root.
pub fn is_loading(rollup: &Rollup, partition: &Relation) -> bool {
    let looks_like_a_load = partition.has_new_relfilenode() || role::setting("application_name") == "pg_restore";
    looks_like_a_load
        && !partition.is_new()
        && is_restored_now(rollup)
        && got_trigger_with_source(rollup, partition.oid())
}
