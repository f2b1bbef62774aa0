//! The coverage of a rollup that keeps history: whether it has seen every row of each table.
//!
//! Its parts outlive their rows, so it cannot simply read a table again. But after any gap in its watch, it can check
//! the table against the tally that its triggers keep. A restore and an attached partition are such gaps too.

use std::collections::BTreeSet;

use pgrx::pg_sys::Oid;
use sketch::rollup::tally::Tally;

use super::answer::{Coverage, Question};
use super::meaning::Review;
use super::tallies::{Subject, Surplus, Tallies};
use super::{lost, restore};
use crate::error::{Result, SqlError};
use crate::pg::catalog::names;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::{Tuplestore, versions};
use crate::rollup::catalog::{Rollup, search};
use crate::rollup::errors::{in_use, not_ready, too_late_to_read};
use crate::rollup::parts::{Format, Kind, Loads, Note, Notes};
use crate::rollup::query::Definition;
use crate::rollup::query::meaning::Meaning;
use crate::rollup::source::{Leaf, scan, settlement, tally};

/// What the notes say of one table.
#[derive(Clone, Copy, PartialEq)]
pub enum Status {
    /// Each of its rows was counted, and its own tally has them all.
    Complete,
    /// Each was counted, but its own tally is yet to be made. It has a new file, or a column's type was altered.
    Untallied,
    /// There has been a gap since it was last checked.
    Unchecked,
    /// It has failed that check.
    Uncounted(Symptom),
}

/// How a table differs from its tallies. The numbers are stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Symptom {
    /// It has no more rows than those. So some were deleted or updated unseen, which would hide any that were inserted.
    LostRows = 1,
    MoreRows = 0,
}

impl Symptom {
    pub fn of(surpluses: &[Surplus]) -> Self {
        if surpluses.last().is_some_and(|most| most.tally.rows <= 0) { Self::LostRows } else { Self::MoreRows }
    }

    fn in_note(note: Note) -> Self {
        if note.stamp == Self::LostRows as i64 { Self::LostRows } else { Self::MoreRows }
    }
}

pub fn status(rollup: &Rollup, meaning: &Meaning, leaf: &Leaf, notes: &Notes) -> Status {
    let contents = leaf.contents(rollup);
    let finding = |kind| notes.finding(kind, leaf.origin.filter(|_| leaf.fires_always)?);
    match (finding(Kind::Complete), finding(Kind::Uncounted)) {
        (Some(complete), _) if (complete.number, complete.stamp) == (contents, meaning.column_types) => {
            Status::Complete
        }
        (Some(_), _) => Status::Untallied,
        (None, Some(uncounted)) if uncounted.number == contents => Status::Uncounted(Symptom::in_note(uncounted)),
        (None, _) => Status::Unchecked,
    }
}

/// Why history cannot be read, whatever its tables hold.
pub fn obstacle(&Question { rollup, leaves, notes, is_behind, .. }: &Question<'_>) -> Result<Option<SqlError>> {
    if is_behind {
        return Ok(Some(in_use(&rollup.name())));
    }
    if let Some(problem) = loaded_twice(rollup, Loads::of(notes).as_ref())? {
        return Ok(Some(problem));
    }
    let too_new = if notes.all().is_empty() { newer_than_snapshot(rollup) } else { None };
    Ok(too_new.or_else(|| unwatched(rollup, leaves)))
}

pub fn coverage(question: &Question<'_>) -> Result<Coverage> {
    let &Question { rollup, leaves, notes, meaning, .. } = question;
    if let Some(problem) = obstacle(question)? {
        return Ok(Coverage::unreadable(problem));
    }
    let review = Review::new(rollup, meaning, notes);
    if review.has_changed() {
        return Ok(Coverage::unreadable(changed_meaning(rollup, &review)));
    }

    let mut lost_files = lost::files(rollup, leaves, notes);
    let with = |wanted| leaves.iter().filter(move |leaf| status(rollup, meaning, leaf, notes) == wanted);
    let unchecked: Vec<_> = with(Status::Unchecked).collect();
    let wants_merge = !unchecked.is_empty()
        || with(Status::Untallied).any(|leaf| !leaf.is_new)
        || restore::is_restored(rollup, notes);

    let noted = |symptom| Some((with(Status::Uncounted(symptom)).next()?.oid, symptom));
    let mut worst_failure = noted(Symptom::LostRows).or_else(|| noted(Symptom::MoreRows));
    if worst_failure.is_none() && !unchecked.is_empty() {
        let findings = scoped(|memory| check(rollup, &rollup.definition(memory)?, leaves, &unchecked))?;
        let failures = findings.failures.iter().map(|failure| (failure.leaf.oid, Symptom::of(&failure.surpluses)));
        worst_failure = failures.max_by_key(|&(_, symptom)| symptom);
        lost_files.retain(|file| !findings.held_files.contains(file));
    }
    let tables = match (worst_failure, lost_files.is_empty()) {
        (None, true) => Ok(Vec::new()),
        (None, false) => Err(lost_rows(rollup)),
        (Some((table, symptom)), true) => Err(uncounted_rows(rollup, table, symptom)),
        (Some((table, symptom)), false) => {
            Err(uncounted_rows(rollup, table, symptom).detail(format!("{CHANGED_UNSEEN} {LOST_FILE}")))
        }
    };
    Ok(Coverage { tables, wants_merge })
}

/// A table that has rows which no trigger saw, or has lost some.
pub struct Failure<'l> {
    pub leaf: &'l Leaf,
    /// By how much it may differ from its tallies, the least first. It is empty if those tell nothing.
    pub surpluses: Vec<Surplus>,
}

/// What a check of some tables has found.
#[derive(Default)]
pub struct Findings<'l> {
    pub failures: Vec<Failure<'l>>,
    /// The earlier files whose rows the other tables hold.
    pub held_files: BTreeSet<i64>,
}

/// Reads each of some tables, and compares it with its tallies. `leaves` are all of the rollup's.
pub fn check<'l>(
    rollup: &Rollup,
    definition: &Definition<'_>,
    leaves: &[Leaf],
    checked: &[&'l Leaf],
) -> Result<Findings<'l>> {
    let is_restored = restore::is_restored(rollup, &Notes::read(&rollup.parts, &[Kind::Control]));
    let tallies = Tallies::new(&Notes::read(&rollup.parts, Notes::TALLIES));
    let subjects: Vec<_> = leaves.iter().map(|leaf| Subject::of(rollup, leaf)).collect();
    let of_no_table = tallies.of_no_table(&subjects);
    let mut findings = Findings::default();
    for &leaf in checked {
        let subject = Subject::of(rollup, leaf);
        let account = tallies.account(subject).after_restore(is_restored);
        let actual = tally::of_table(rollup, definition, leaf.oid)?;
        match account.explain(actual) {
            Some(held) => findings.held_files.extend(held.into_iter().map(|position| account.earlier[position].origin)),
            None if had_other_bounds(&of_no_table, actual - account.own) => {}
            None if differs_only_in_live_groups(rollup, definition, leaf, actual - account.own)? => {}
            None => findings.failures.push(Failure { leaf, surpluses: account.surpluses(subject, actual) }),
        }
    }
    Ok(findings)
}

/// Whether these are the rows of a table that had another stamp, as before the label of an enum in its bounds changed.
pub fn had_other_bounds(of_no_table: &[Note], rows: Tally) -> bool {
    rows.digest != 0 && of_no_table.iter().any(|note| note.kind != Kind::Vanished && note.tally() == rows)
}

/// Whether the rows that a table has gained unseen, less those that it has lost, are as many as its live groups have.
///
/// Those are read from the table after a gap, so history has then missed nothing, as far as a count can tell.
pub fn differs_only_in_live_groups(
    rollup: &Rollup,
    definition: &Definition<'_>,
    leaf: &Leaf,
    surplus: Tally,
) -> Result<bool> {
    let Some(cutoff) = rollup.cutoff() else { return Ok(false) };
    let computed = settlement::recent_rows(rollup, definition, &[*leaf], cutoff)?;
    let live = definition.group_rows(&rollup.parts).rows_of_live_groups(leaf.contents(rollup), &computed, cutoff)?;
    computed.close();
    Ok(live.in_table + live.counted > 0 && live.in_table - live.counted == surplus.rows)
}

/// What some rows are to history, by their groups and spans alone.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Novelty {
    /// The query's condition leaves them all out.
    Irrelevant,
    New,
    /// One belongs to a group that history has, and is not later than all of that.
    Doubtful,
}

pub fn novelty(rollup: &Rollup, definition: &Definition<'_>, rows: &Tuplestore) -> Result<Novelty> {
    let mut grouped = Tuplestore::spilling(&definition.shape.partial_types());
    scan::for_each_partial_row_of(rollup, definition, rows, None, |partial| grouped.push(partial.iter().copied()))?;
    let all_keys: Vec<_> = (0..definition.query.keys.len()).collect();
    let mut novelty = Novelty::Irrelevant;
    // That spares a scan of the parts for each statement of a dump that is made of `INSERT`s.
    if grouped.next(|_| ()).is_none() {
        grouped.close();
        return Ok(novelty);
    }
    definition.group_rows(&rollup.parts).compare(&grouped, &all_keys, |comparison, _| {
        if comparison.in_table > 0 {
            novelty = novelty.max(if comparison.may_overlap { Novelty::Doubtful } else { Novelty::New });
        }
        Ok(())
    })?;
    grouped.close();
    Ok(novelty)
}

/// The error if a restore of data alone has put parts beside others, which may be of the same rows.
pub fn loaded_twice(rollup: &Rollup, loads: Option<&Loads>) -> Result<Option<SqlError>> {
    let Some(loads) = loads else { return Ok(None) };
    scoped(|memory| {
        let definition = rollup.definition(memory)?;
        let rows = definition.group_rows(&rollup.parts);
        if !loads.found_parts(rows)? {
            return Ok(None);
        }
        let keep_one =
            format!("{}, which keeps of each group the copy that has counted most rows", refresh_call(rollup));
        let hint = if rollup.format != Format::First && loads.may_be_shards(rows)? {
            format!(
                "If both have counted the same events, call {keep_one}. \
                 If each has its own, as shards do, call {}, which adds them up.",
                keeping_call(rollup),
            )
        } else {
            format!("Call {keep_one}.")
        };
        let message = format!("a restore has loaded parts into rollup {}, which had some already", rollup.name());
        Ok(Some(not_ready(message, hint)))
    })
}

/// The error for a rollup that the active snapshot does not see, if it is one.
pub fn newer_than_snapshot(rollup: &Rollup) -> Option<SqlError> {
    if versions::relfilenode_in_snapshot(rollup.parts.oid()).is_some() {
        return None;
    }
    Some(too_late_to_read(format!("rollup {} was created after this transaction's snapshot", rollup.name())))
}

/// The error for a table that has no working trigger, if there is one.
pub fn unwatched(rollup: &Rollup, leaves: &[Leaf]) -> Option<SqlError> {
    let table = names::relation(leaves.iter().find(|leaf| leaf.origin.is_none())?.oid).unwrap_or_default();
    let problem = not_ready(
        format!("rollup {} does not see what is written to {table}", rollup.name()),
        "Undo that change. If rows were missed, the next error will tell how to count them.",
    );
    Some(
        problem
            .detail("Its trigger there is disabled or was dropped, or the table has become a chunk of a hypertable."),
    )
}

fn refresh_call(rollup: &Rollup) -> String {
    format!("hll_refresh_rollup({})", names::literal(&rollup.name()))
}

/// The call that keeps history as it was counted.
pub fn keeping_call(rollup: &Rollup) -> String {
    format!("hll_refresh_rollup({}, keep_counts => true)", names::literal(&rollup.name()))
}

pub fn uncounted_rows(rollup: &Rollup, table: Oid, symptom: Symptom) -> SqlError {
    let what = if table == rollup.source.oid { "table" } else { "partition" };
    let table = names::relation(table).unwrap_or_default();
    let by_range = "a range that holds them, and in which nothing has expired.";
    let hint = match search::newest_format() {
        Format::First => format!("Call hll_refresh_rollup() with {by_range}"),
        Format::Second if symptom == Symptom::LostRows => format!(
            "If rows were only deleted or updated there, call {}. If some were inserted too, give it {by_range} \
             If reads still fail then, call {}.",
            refresh_call(rollup),
            keeping_call(rollup),
        ),
        Format::Second => format!(
            "If those rows are new, call {}, which adds them and keeps what has expired. \
             If they were counted before, call {}. If only some were, give it {by_range}",
            refresh_call(rollup),
            keeping_call(rollup),
        ),
    };
    not_ready(format!("rollup {} may not have counted all rows of {what} {table}", rollup.name()), hint)
        .detail(CHANGED_UNSEEN)
}

const CHANGED_UNSEEN: &str =
    "The table has changed with no trigger firing, or came with rows in it, or the rollup's parts were not restored.";
pub const LOST_FILE: &str = "A table that may have had rows which no trigger saw was truncated, dropped or detached.";

fn lost_rows(rollup: &Rollup) -> SqlError {
    let hint = format!(
        "If that is a partition which you still have, attach it again. \
         Otherwise call {}, which keeps all counts, and insert again any rows that were missed.",
        refresh_call(rollup),
    );
    not_ready(format!("rollup {} may have missed rows that have since left its table", rollup.name()), hint)
        .detail(LOST_FILE)
}

fn changed_meaning(rollup: &Rollup, review: &Review) -> SqlError {
    let call = refresh_call(rollup);
    not_ready(
        format!("the query of rollup {} no longer means what it did", rollup.name()),
        format!(
            "Call {call}. It computes again the groups that the table holds whole, and keeps the others as they are."
        ),
    )
    .detail(review.describe())
}
