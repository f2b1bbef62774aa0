//! Finding the rows that history has missed.
//!
//! Their tally is known, so they are found exactly if consecutive commands wrote them and they are unchanged. Otherwise
//! a group that has more rows in the table than were counted can be taken from there, but only if nothing has expired
//! from it. That takes proof. Without any, the user has to choose between the table's version and the counts.

use super::groups::{self, ANY_ORIGIN, Choice};
use crate::error::{Result, SqlError};
use crate::pg::server::Tuplestore;
use crate::pg::tree::Expr;
use crate::rollup::coverage::history::{self, Failure, Novelty};
use crate::rollup::errors::not_ready;
use crate::rollup::merge::MergePass;
use crate::rollup::parts::{Comparison, Counted, Kind, Side};
use crate::rollup::source::scan::{self, Tables};
use crate::rollup::source::tally;

/// The missed rows that have not been found.
#[derive(Clone, Copy, PartialEq)]
pub enum Shortfall {
    None,
    /// The tables have gained at most so many more than they have lost. It may be negative.
    Net(i64),
    OfUnknownSize,
    /// Of two copies of each group, one was dropped. It may have counted other rows.
    OfDroppedCopies,
}

impl Shortfall {
    fn and(self, failure: &Failure<'_>) -> Self {
        match (self, failure.surpluses.last()) {
            (Self::None, Some(most)) => Self::Net(most.tally.rows),
            (Self::Net(rows), Some(most)) => Self::Net(rows + most.tally.rows),
            (Self::OfUnknownSize | Self::OfDroppedCopies, _) | (_, None) => Self::OfUnknownSize,
        }
    }
}

/// Counts the missed rows of each table in which they are found.
pub fn add_rows(pass: &MergePass<'_, '_>, failures: &[Failure<'_>]) -> Result<Shortfall> {
    // The rows that one partition has gained may be those that another has lost.
    let has_lost_rows = |failure: &Failure<'_>| failure.surpluses.last().is_some_and(|most| most.tally.rows < 0);
    let may_have_moved = failures.iter().any(has_lost_rows);
    let mut shortfall = Shortfall::None;
    for failure in failures {
        let Some(rows) = (if may_have_moved { None } else { find(pass, failure)? }) else {
            shortfall = shortfall.and(failure);
            continue;
        };
        scan::for_each_partial_row_of(pass.rollup, pass.definition, &rows, None, |partial| {
            pass.writer.append(Kind::Merged, ANY_ORIGIN, partial);
        })?;
        rows.close();
    }
    Ok(shortfall)
}

/// They must be closed.
fn find(pass: &MergePass<'_, '_>, failure: &Failure<'_>) -> Result<Option<Tuplestore>> {
    let wanted: Vec<_> = failure.surpluses.iter().map(|surplus| surplus.tally).collect();
    let Some(found) = tally::find_rows(pass.rollup, pass.definition, failure.leaf.oid, &wanted)? else {
        return Ok(None);
    };
    let may_repeat = failure.surpluses[found.choice].may_repeat && !found.are_newer_than_file;
    if may_repeat && history::novelty(pass.rollup, pass.definition, &found.rows)? == Novelty::Doubtful {
        found.rows.close();
        return Ok(None);
    }
    Ok(Some(found.rows))
}

/// How many more rows the table has of a group than history has ever counted.
fn excess(comparison: Comparison) -> i64 {
    match comparison.counted {
        Counted::Rows(counted) => (comparison.in_table - counted).max(0),
        Counted::Unknown => 0,
    }
}

/// What the groups that have rows in the table show.
#[derive(Default)]
struct Survey {
    /// The sum of their excesses.
    excess: i64,
    /// Whether one that has an excess may also have lost rows. Only its span can speak against that.
    has_mixed_group: bool,
    /// Whether one is neither new to history nor just as that has it. It may have lost rows, and gained as many.
    has_doubtful_group: bool,
}

fn survey(pass: &MergePass<'_, '_>) -> Result<Survey> {
    let mut survey = Survey::default();
    groups::compare(pass, &groups::all_keys(pass), |comparison, side| {
        if let Side::Table(_) = side {
            let is_whole = match comparison.counted {
                Counted::Unknown => false,
                Counted::Rows(counted) => counted == 0 || counted == comparison.in_table && !comparison.starts_earlier,
            };
            let is_new = comparison.counted == Counted::Rows(0);
            let may_have_lost_rows = comparison.starts_earlier || pass.definition.span.is_none() && !is_new;
            survey.excess += excess(comparison);
            survey.has_mixed_group |= excess(comparison) > 0 && may_have_lost_rows;
            survey.has_doubtful_group |= !is_whole;
        }
        Ok(())
    })?;
    Ok(survey)
}

/// Takes from the table each group that has an excess, if that provably counts all missed rows and loses none.
pub fn make_up(pass: &mut MergePass<'_, '_>, shortfall: Shortfall) -> Result<()> {
    if shortfall == Shortfall::None {
        return Ok(());
    }
    let survey = survey(pass)?;
    let is_proven = match shortfall {
        _ if survey.has_mixed_group => false,
        Shortfall::OfDroppedCopies if survey.excess == 0 => true,
        // With less, a group has lost rows that hide some. With more, an update has moved some from other groups.
        Shortfall::Net(rows) => survey.excess == rows.max(0),
        _ => !survey.has_doubtful_group,
    };
    if !is_proven {
        return Err(cannot_tell(pass));
    }
    if survey.excess > 0 {
        groups::recompute(pass, &groups::all_keys(pass), |comparison| Choice::replace_if(excess(comparison) > 0))?;
    }
    Ok(())
}

fn cannot_tell(pass: &MergePass<'_, '_>) -> SqlError {
    let hint = format!(
        "Call {} to keep its history as it was counted. \
         Then refresh each range that was written to and in which nothing has expired.",
        history::keeping_call(pass.rollup),
    );
    not_ready(format!("rollup {} cannot tell which rows it has missed", pass.rollup.name()), hint).detail(
        "They were not written in one stretch, or have changed since, and their groups may have lost other rows.",
    )
}

/// Which of a table's missed rows lie in a range.
#[derive(PartialEq)]
pub enum Overlap {
    None,
    Some,
    All,
}

/// The range has been computed again. `in_range` and `outside` are the conditions for its rows and for the others.
pub fn overlap<'a>(
    pass: &MergePass<'_, 'a>,
    failure: &Failure<'_>,
    in_range: Option<Expr<'a>>,
    outside: Option<Expr<'a>>,
) -> Result<Overlap> {
    let (rollup, definition) = (pass.rollup, pass.definition);
    let found = find(pass, failure)?;
    let has_rows = |condition| -> Result<bool> {
        let Some(rows) = &found else {
            return scan::has_partial_row(rollup, definition, Tables::One(failure.leaf.oid), condition);
        };
        let mut has_rows = false;
        scan::for_each_partial_row_of(rollup, definition, rows, condition, |partial| {
            has_rows |= definition.shape.row_count(partial) > 0;
        })?;
        Ok(has_rows)
    };
    let overlap = match (has_rows(in_range)?, has_rows(outside)?) {
        (_, false) => Overlap::All,
        (false, true) => Overlap::None,
        // No group elsewhere can lack any.
        (true, true) if found.is_none() && !survey(pass)?.has_doubtful_group => Overlap::All,
        (true, true) => Overlap::Some,
    };
    if let Some(rows) = found {
        rows.close();
    }
    Ok(overlap)
}
