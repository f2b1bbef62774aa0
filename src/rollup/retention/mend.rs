//! What a refresh does to history. It discards only what the user names by a range, or what the table gives again.

use std::collections::BTreeMap;

use super::groups::{self, ANY_ORIGIN, Choice, Kept, recompute};
use super::interface::{Mending, Writers};
use super::ledger;
use super::missed::{self, Overlap, Shortfall};
use crate::error::{Result, SqlError};
use crate::pg::ffi::guard;
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::{Statement, transaction, versions};
use crate::pg::tree::Expr;
use crate::rollup::coverage::history::{self, Failure, Status, loaded_twice};
use crate::rollup::coverage::meaning::Review;
use crate::rollup::coverage::tallies::{Subject, Tallies};
use crate::rollup::errors::{not_ready, too_late_to_change};
use crate::rollup::merge::MergePass;
use crate::rollup::parts::{Comparison, Counted, Kind, Loads, Notes};
use crate::rollup::query::Definition;
use crate::rollup::query::fact::Aspect;
use crate::rollup::source::scan::{self, Tables};
use crate::rollup::source::{Leaf, origin, tally};

/// Fills a rollup that has counted nothing yet.
pub fn fill_first(pass: &MergePass<'_, '_>) -> Result<()> {
    check_sees_each_file(pass)?;
    check_sees_all_rows(pass)?;
    pass.clear()?;
    pass.fill(Tables::All, ANY_ORIGIN, None)
}

/// Notes that the parts hold all rows of the tables.
pub fn note_populated(pass: &mut MergePass<'_, '_>) -> Result<()> {
    pass.see_own_writes();
    pass.delete_notes(Kind::Unpopulated, |_| true);
    pass.writer.replace_notes(Notes::read(&pass.rollup.parts, Notes::TALLIES).all(), []);
    pass.accept_meaning()?;
    settle(pass, pass.leaves.iter())
}

#[derive(PartialEq)]
pub enum Mended {
    Nothing,
    Something,
}

/// Mends whatever keeps the rollup from being read.
pub fn all(pass: &mut MergePass<'_, '_>, writers: Writers, mending: Mending) -> Result<Mended> {
    if !pass.notes.is_populated() {
        fill_first(pass)?;
        return note_populated(pass).map(|()| Mended::Something);
    }
    if let Some(problem) = history::unwatched(pass.rollup, pass.leaves) {
        return Err(problem);
    }
    let review = pass.review_meaning()?;
    let loads = pass.loads.take();
    let loads = if loaded_twice(pass.rollup, loads.as_ref())?.is_some() { loads } else { None };
    let failures = failures(pass)?;
    // A table that has failed its check may pass it by now.
    let mut mended = leaves_with(pass, |status| matches!(status, Status::Uncounted(_)))?;
    mended.extend(failures.iter().map(|failure| failure.leaf));
    let has_lost_files = !pass.notes.of_kind(Kind::Lost).is_empty();
    if mended.is_empty() && loads.is_none() && !has_lost_files && !review.has_changed() {
        return Ok(Mended::Nothing);
    }
    check_sees_each_file(pass)?;
    check_sees_all_rows(pass)?;

    let mut shortfall = Shortfall::None;
    if let Some(loads) = loads {
        let are_shards = match mending {
            Mending::KeepCounts => loads.may_be_shards(pass.group_rows())?,
            Mending::FromTable => !loads.are_related && failures.is_empty() && holds_rows_of_several_databases(pass)?,
        };
        if !are_shards {
            drop_lesser_copies(pass, &loads, mending)?;
            shortfall = Shortfall::OfDroppedCopies;
        }
    } else if mending == Mending::FromTable {
        shortfall = missed::add_rows(pass, &failures)?;
    }
    pass.see_own_writes();
    if review.has_changed() {
        take_on_meaning(pass, &review, writers, mending)?;
    }
    if mending == Mending::FromTable {
        missed::make_up(pass, shortfall)?;
    }
    if has_lost_files {
        let message = format!("rollup {} may lack rows that have left its table", pass.rollup.name());
        guard::notify(SqlError::notice(message).detail(history::LOST_FILE));
        pass.delete_notes(Kind::Lost, |_| true);
    }
    settle(pass, mended.into_iter()).map(|()| Mended::Something)
}

pub fn would_discard_history(pass: &MergePass<'_, '_>) -> SqlError {
    not_ready(
        format!("a refresh of all of rollup {} would discard its history", pass.rollup.name()),
        "Give the lowest and the highest first key to compute again, within what the table still holds. \
         NULL for both names a first key that is NULL, or the one group of a query that has no key.",
    )
}

/// A condition for the rows that are counted, and are not in a range of the first key.
pub fn outside<'a>(definition: &Definition<'a>, in_range: Expr<'a>) -> Expr<'a> {
    let memory = definition.memory;
    // The guard makes it false for a NULL.
    definition.where_counted(Expr::all_of(memory, []).guarded(memory, in_range).negated(memory))
}

/// Computes a range again, whose parts have been deleted. That mends the rollup if all that was wrong lay within it.
pub fn range<'a>(pass: &mut MergePass<'_, 'a>, in_range: Expr<'a>, writers: Writers) -> Result<()> {
    let (rollup, definition) = (pass.rollup, pass.definition);
    let (in_range, outside) = (Some(definition.where_counted(in_range)), Some(outside(definition, in_range)));
    check_sees_each_file(pass)?;
    pass.fill(Tables::All, ANY_ORIGIN, in_range)?;
    pass.see_own_writes();

    let review = pass.review_meaning()?;
    if review.has_changed() {
        let has_rows_outside = scan::has_partial_row(rollup, definition, Tables::All, outside)?;
        if !has_rows_outside || comparable_keys(pass, &review)?.is_some_and(|keys| !keys.is_empty()) {
            check_sees_all_rows(pass)?;
            take_on_meaning(pass, &review, writers, Mending::FromTable)?;
        }
    }

    let mut mended = Vec::new();
    for failure in failures(pass)? {
        let overlap = missed::overlap(pass, &failure, in_range, outside)?;
        if overlap == Overlap::Some {
            pass.writer.append_note(Subject::of(rollup, failure.leaf).note(Kind::Untraceable));
        }
        mended.extend((overlap == Overlap::All).then_some(failure.leaf));
    }
    if mended.is_empty() {
        return Ok(());
    }
    check_sees_all_rows(pass)?;
    settle(pass, mended.into_iter())
}

fn leaves_with<'p>(pass: &MergePass<'p, '_>, is_wanted: impl Fn(Status) -> bool) -> Result<Vec<&'p Leaf>> {
    let meaning = pass.rollup.meaning()?;
    Ok(pass.leaves.iter().filter(|leaf| is_wanted(history::status(pass.rollup, &meaning, leaf, &pass.notes))).collect())
}

/// The tables that history may not have counted whole.
fn failures<'p>(pass: &MergePass<'p, '_>) -> Result<Vec<Failure<'p>>> {
    let in_doubt = leaves_with(pass, |status| matches!(status, Status::Unchecked | Status::Uncounted(_)))?;
    Ok(history::check(pass.rollup, pass.definition, pass.leaves, &in_doubt)?.failures)
}

/// Notes that all rows of these tables are counted. The snapshot has been found to see them all.
fn settle<'l>(pass: &mut MergePass<'_, '_>, leaves: impl Iterator<Item = &'l Leaf>) -> Result<()> {
    // Each gets one note, however often it is named.
    let leaves: BTreeMap<_, _> = leaves.map(|leaf| (leaf.oid.to_u32(), leaf)).collect();
    for leaf in leaves.into_values() {
        ledger::declare_counted(pass, leaf);
    }
    pass.see_own_writes();
    ledger::balance_with(pass, true)
}

/// Whether a table holds the rows that two databases have tallied, as when shards are put together. Their parts are
/// then no copies of each other.
fn holds_rows_of_several_databases(pass: &MergePass<'_, '_>) -> Result<bool> {
    let tallies = Tallies::new(&Notes::read(&pass.rollup.parts, Notes::TALLIES));
    for leaf in pass.leaves {
        let subject = Subject::of(pass.rollup, leaf);
        let account = tallies.account(subject);
        let held = account.explain(tally::of_table(pass.rollup, pass.definition, leaf.oid)?).unwrap_or_default();
        let mut origins: Vec<_> = held.into_iter().map(|position| account.earlier[position].origin).collect();
        origins.extend((account.own.rows > 0).then_some(subject.contents));
        if origins.iter().any(|&other| !origin::are_of_one_table(other, origins[0])) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn drop_lesser_copies(pass: &MergePass<'_, '_>, loads: &Loads, mending: Mending) -> Result<()> {
    let (name, parts) = (pass.rollup.name(), pass.rollup.parts.name());
    let start_over = format!(
        "If the dump has all its history, truncate the table and {parts} in one command, and restore the data again."
    );
    if !loads.are_atomic {
        let message = format!("the parts that were loaded into rollup {name} cannot be told from its own");
        return Err(not_ready(message, start_over).detail("They were loaded by more than one transaction."));
    }
    if mending == Mending::FromTable && !loads.can_be_ranked(pass.group_rows())? {
        let message = format!("rollup {name} cannot tell which copy of a group has counted more rows");
        let hint = format!("{start_over} To keep the copy that it had, call {}.", history::keeping_call(pass.rollup));
        return Err(not_ready(message, hint).detail("Version 3.1.0 did not store that."));
    }
    pass.writer.delete_all(loads.lesser_copies(pass.group_rows()))
}

/// The keys that mean what they did, or `None` if not even the condition is sure to.
fn comparable_keys(pass: &MergePass<'_, '_>, review: &Review) -> Result<Option<Vec<usize>>> {
    let may_reach_any_key = [Aspect::Query, Aspect::Surroundings, Aspect::ZonesInRows]
        .into_iter()
        .any(|aspect| review.has_changed_in(aspect));
    Ok(pass.rollup.meaning()?.plain_keys.clone().filter(|_| !may_reach_any_key))
}

/// Computes again the groups from which no row has expired, and accepts the others as they were counted.
fn take_on_meaning(pass: &mut MergePass<'_, '_>, review: &Review, writers: Writers, mending: Mending) -> Result<()> {
    if writers != Writers::LockedOut {
        return Err(too_late_to_change(&pass.rollup.name()));
    }
    if mending == Mending::KeepCounts {
        return pass.accept_meaning();
    }
    let keys = comparable_keys(pass, review)?;
    let is_whole = |Comparison { in_table, counted, starts_earlier, .. }| match counted {
        Counted::Unknown => false,
        // Under another condition, more rows may be new to it and hide some that have expired.
        Counted::Rows(counted) if keys.is_none() => in_table == counted && !starts_earlier,
        Counted::Rows(counted) => in_table >= counted && !starts_earlier,
    };
    if recompute(pass, keys.as_deref().unwrap_or_default(), |each| Choice::replace_if(is_whole(each)))? == Kept::Some {
        groups::tell_of_kept(pass);
    }
    pass.accept_meaning()
}

/// Under `REPEATABLE READ`, a table that was rewritten or made after the snapshot was taken looks empty to that.
pub fn check_sees_each_file(pass: &MergePass<'_, '_>) -> Result<()> {
    if pass.leaves.iter().any(|leaf| versions::relfilenode_in_snapshot(leaf.oid) != Some(leaf.relfilenode)) {
        return Err(too_late_to_change(&pass.rollup.name()));
    }
    Ok(())
}

/// Under `REPEATABLE READ`, rows may have been committed after the snapshot was taken and before they had a trigger.
pub fn check_sees_all_rows(pass: &MergePass<'_, '_>) -> Result<()> {
    if transaction::is_read_committed() {
        return Ok(());
    }
    // Two snapshots that see the same tuples agree on their count, and on the sum of a hash of where each lies.
    let sql = format!(
        "SELECT count(*), coalesce(sum(hashtidextended(ctid, tableoid::int8) >> 33), 0)::int8 FROM {}",
        scan::from_clause(pass.rollup, Tables::All),
    );
    let digest = || Statement::parse(pass.definition.memory, &sql).rows(|row| [row.number(0), row.number(1)]);
    if digest()? != snapshot::with(Snapshot::Latest, digest)? {
        return Err(too_late_to_change(&pass.rollup.name()));
    }
    Ok(())
}
