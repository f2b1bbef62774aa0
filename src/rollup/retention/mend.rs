//! What a refresh does to history. It discards only what the user names by a range, or what the table gives again.

use super::interface::Writers;
use super::ledger;
use crate::error::{Result, SqlError};
use crate::pg::ffi::guard;
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::{Statement, Tuplestore, transaction, versions};
use crate::pg::tree::Expr;
use crate::rollup::coverage::history::{self, Failure, Status, is_loaded_twice};
use crate::rollup::coverage::meaning::Review;
use crate::rollup::coverage::tallies::Subject;
use crate::rollup::errors::{not_ready, too_late_to_change};
use crate::rollup::merge::MergePass;
use crate::rollup::parts::{Comparison, Counted, Kind, Loads, Notes, Side};
use crate::rollup::query::Definition;
use crate::rollup::query::meaning::Aspect;
use crate::rollup::source::scan::{self, Tables};
use crate::rollup::source::{Leaf, tally};

/// History's parts are not told apart by their tables.
pub const ANY_ORIGIN: i64 = 0;

/// Fills a rollup that has counted nothing yet.
pub fn fill_first(pass: &MergePass<'_, '_>) -> Result<()> {
    check_sees_each_file(pass)?;
    check_sees_all_rows(pass)?;
    pass.clear()?;
    pass.fill(Tables::All, ANY_ORIGIN, None)
}

/// The same, with the notes of what it has then counted.
pub fn populate(pass: &mut MergePass<'_, '_>) -> Result<()> {
    fill_first(pass)?;
    pass.writer.replace_notes(Notes::read(&pass.rollup.parts, Notes::TALLIES).all(), []);
    pass.accept_meaning()?;
    settle(pass, pass.leaves.iter())
}

/// Mends whatever keeps the rollup from being read.
pub fn all(pass: &mut MergePass<'_, '_>, writers: Writers) -> Result<()> {
    if let Some(problem) = history::unwatched(pass.rollup, pass.leaves) {
        return Err(problem);
    }
    let review = pass.review_meaning()?;
    let loads = pass.loads.take();
    let loads = if is_loaded_twice(pass.rollup, loads.as_ref())? { loads } else { None };
    let failures = failures(pass)?;
    if failures.is_empty() && loads.is_none() && !review.has_changed() {
        return Err(would_discard_history(pass));
    }
    check_sees_each_file(pass)?;
    check_sees_all_rows(pass)?;

    let mut lacks_unknown_rows = false;
    if let Some(loads) = &loads {
        drop_lesser_copies(pass, loads)?;
    }
    for failure in &failures {
        // The tallies of two loads have been added up.
        match if loads.is_none() { find_missed_rows(pass, failure)? } else { None } {
            Some(rows) => {
                scan::for_each_partial_row_of(pass.rollup, pass.definition, &rows, None, |partial| {
                    pass.writer.append(Kind::Merged, ANY_ORIGIN, partial);
                })?;
                rows.close();
            }
            None => lacks_unknown_rows = true,
        }
    }
    pass.see_own_writes();
    if review.has_changed() {
        take_on_meaning(pass, &review, writers)?;
    }
    if lacks_unknown_rows {
        recompute_short_groups(pass)?;
    }
    settle(pass, failures.iter().map(|failure| failure.leaf))
}

pub fn would_discard_history(pass: &MergePass<'_, '_>) -> SqlError {
    not_ready(
        format!("a refresh of all of rollup {} would discard its history", pass.rollup.name()),
        "Give the lowest and the highest first key to compute again, within what the table still holds.",
    )
}

/// A condition for the rows that are counted, and are not in a range of the first key.
pub fn outside<'a>(definition: &Definition<'a>, in_range: Expr<'a>) -> Expr<'a> {
    let memory = definition.memory;
    definition.where_counted(Expr::any_of(memory, [in_range.negated(memory), definition.query.keys[0].is_null(memory)]))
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
        let mut has_rows_outside = false;
        scan::for_each_partial_row(rollup, definition, Tables::All, outside, |_| has_rows_outside = true)?;
        if !has_rows_outside || comparable_keys(pass, &review)?.is_some_and(|keys| !keys.is_empty()) {
            check_sees_all_rows(pass)?;
            take_on_meaning(pass, &review, writers)?;
        }
    }

    let mut mended = Vec::new();
    let mut has_short_groups = None;
    for failure in failures(pass)? {
        let is_mended = if let Some(rows) = find_missed_rows(pass, &failure)? {
            let (mut has_some_within, mut has_some_outside) = (false, false);
            scan::for_each_partial_row_of(rollup, definition, &rows, in_range, |_| has_some_within = true)?;
            scan::for_each_partial_row_of(rollup, definition, &rows, outside, |_| has_some_outside = true)?;
            rows.close();
            if has_some_within {
                pass.writer.append_note(Subject::of(rollup, failure.leaf).note(Kind::Untraceable));
            }
            !has_some_outside
        } else {
            let is_short = has_short_groups.map_or_else(|| finds_short_groups(pass), Ok)?;
            has_short_groups = Some(is_short);
            pass.writer.append_note(Subject::of(rollup, failure.leaf).note(Kind::Untraceable));
            !is_short
        };
        mended.extend(is_mended.then_some(failure.leaf));
    }
    if mended.is_empty() {
        return Ok(());
    }
    check_sees_all_rows(pass)?;
    settle(pass, mended.into_iter())
}

/// The tables that history may not have counted whole.
fn failures<'p>(pass: &MergePass<'p, '_>) -> Result<Vec<Failure<'p>>> {
    let is_in_doubt =
        |leaf: &&Leaf| matches!(history::status(pass.rollup, leaf, &pass.notes), Status::Unchecked | Status::Uncounted);
    let in_doubt: Vec<_> = pass.leaves.iter().filter(is_in_doubt).collect();
    history::check(pass.rollup, pass.definition, pass.leaves, &in_doubt)
}

/// They must be closed.
fn find_missed_rows(pass: &MergePass<'_, '_>, failure: &Failure<'_>) -> Result<Option<Tuplestore>> {
    let wanted: Vec<_> = failure.surpluses.iter().map(|surplus| surplus.tally).collect();
    let Some((position, rows)) = tally::find_rows(pass.rollup, pass.definition, failure.leaf.oid, &wanted)? else {
        return Ok(None);
    };
    if failure.surpluses[position].may_repeat && history::may_have_counted(pass.rollup, pass.definition, &rows)? {
        rows.close();
        return Ok(None);
    }
    Ok(Some(rows))
}

/// Notes that all rows of these tables are counted. The snapshot has been found to see them all.
fn settle<'l>(pass: &mut MergePass<'_, '_>, leaves: impl Iterator<Item = &'l Leaf>) -> Result<()> {
    for leaf in leaves {
        ledger::declare_counted(pass, leaf);
    }
    pass.see_own_writes();
    ledger::balance_with(pass, true)
}

fn drop_lesser_copies(pass: &MergePass<'_, '_>, loads: &Loads) -> Result<()> {
    if !loads.are_atomic {
        let message =
            format!("the parts that were loaded into rollup {} cannot be told from its own", pass.rollup.name());
        let hint = format!(
            "If the dump has all its history, truncate the table and {} in one command, and restore the data again.",
            pass.rollup.parts.name(),
        );
        return Err(not_ready(message, hint).detail("They were loaded by more than one transaction."));
    }
    pass.writer.delete_all(loads.lesser_copies(pass.group_rows()))
}

/// The keys that mean what they did, or `None` if not even the condition is sure to.
fn comparable_keys(pass: &MergePass<'_, '_>, review: &Review) -> Result<Option<Vec<usize>>> {
    let may_reach_any_key = review.has_changed_in(Aspect::Query) || review.has_changed_in(Aspect::Surroundings);
    Ok(pass.rollup.meaning()?.plain_keys.clone().filter(|_| !may_reach_any_key))
}

/// Computes again the groups from which no row has expired, and accepts the others as they were counted.
fn take_on_meaning(pass: &mut MergePass<'_, '_>, review: &Review, writers: Writers) -> Result<()> {
    if writers != Writers::LockedOut {
        return Err(too_late_to_change(&pass.rollup.name()));
    }
    let keys = comparable_keys(pass, review)?;
    let is_whole = |Comparison { in_table, counted, starts_earlier, .. }| match counted {
        Counted::Unknown => false,
        // Under another condition, more rows may be new to it and hide some that have expired.
        Counted::Rows(counted) if keys.is_none() => in_table == counted && !starts_earlier,
        Counted::Rows(counted) => in_table >= counted && !starts_earlier,
    };
    if recompute(pass, keys.as_deref().unwrap_or_default(), |comparison| Ok(is_whole(comparison)))? == Kept::Some {
        let message = format!("rollup {} keeps some groups as they were counted", pass.rollup.name());
        guard::notify(
            SqlError::notice(message).hint("To compute some of them again from the table, refresh their range."),
        );
    }
    pass.accept_meaning()
}

fn all_keys(pass: &MergePass<'_, '_>) -> Vec<usize> {
    (0..pass.definition.query.keys.len()).collect()
}

/// Whether the table has more rows of a group than history has ever counted.
fn is_short(comparison: Comparison) -> bool {
    matches!(comparison.counted, Counted::Rows(counted) if counted < comparison.in_table)
}

fn finds_short_groups(pass: &MergePass<'_, '_>) -> Result<bool> {
    let mut is_found = false;
    compare(pass, &all_keys(pass), |comparison, _| {
        is_found |= is_short(comparison);
        Ok(())
    })?;
    Ok(is_found)
}

/// Where the rows that were missed cannot be told from the others, a group that lacks some is taken from the table.
fn recompute_short_groups(pass: &mut MergePass<'_, '_>) -> Result<()> {
    let name = pass.rollup.name();
    recompute(pass, &all_keys(pass), |comparison| {
        if is_short(comparison) && comparison.starts_earlier {
            let message =
                format!("rollup {name} cannot tell which rows it has missed in a group that has partly expired");
            return Err(not_ready(message, "Refresh the range of that group, which discards what has expired there."));
        }
        Ok(is_short(comparison))
    })?;
    let message = format!("rollup {name} has taken from its table each group of which that has more rows");
    guard::notify(
        SqlError::notice(message).detail("The rows that it had missed could not be told from the others.").hint(
            "If rows were written unseen to a group from which others have expired, that group may still lack them.",
        ),
    );
    Ok(())
}

/// Whether any part stayed.
#[derive(PartialEq)]
enum Kept {
    None,
    Some,
}

/// Replaces the parts by the table's rows, wherever the groups that share these keys are chosen.
fn recompute(
    pass: &mut MergePass<'_, '_>,
    shared_keys: &[usize],
    is_chosen: impl Fn(Comparison) -> Result<bool>,
) -> Result<Kept> {
    let mut kept = Kept::None;
    compare(pass, shared_keys, |comparison, side| {
        match (side, is_chosen(comparison)?) {
            (Side::Part(tid), true) => pass.writer.delete(tid),
            (Side::Part(_), false) => kept = Kept::Some,
            (Side::Table(partial), true) => pass.writer.append(Kind::Merged, ANY_ORIGIN, partial),
            (Side::Table(_), false) => {}
        }
        Ok(())
    })?;
    pass.see_own_writes();
    Ok(kept)
}

fn compare(
    pass: &MergePass<'_, '_>,
    shared_keys: &[usize],
    each: impl FnMut(Comparison, Side<'_, '_>) -> Result<()>,
) -> Result<()> {
    let mut computed = Tuplestore::spilling(&pass.definition.shape.partial_types());
    scan::for_each_partial_row(pass.rollup, pass.definition, Tables::All, None, |partial| {
        computed.push(partial.iter().copied());
    })?;
    pass.group_rows().compare(&computed, shared_keys, each)?;
    computed.close();
    Ok(())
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
        scan::from_clause(&pass.rollup.open_source(), Tables::All),
    );
    let digest = || Statement::parse(pass.definition.memory, &sql).rows(|row| [row.number(0), row.number(1)]);
    if digest()? != snapshot::with(Snapshot::Latest, digest)? {
        return Err(too_late_to_change(&pass.rollup.name()));
    }
    Ok(())
}
