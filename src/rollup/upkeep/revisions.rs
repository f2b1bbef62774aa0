//! The rows that a command has updated or deleted under a rollup with `history_after`, on their way to dated marks.
//!
//! A deleted row from before the cutoff is of a group that is history, so most of an expiring `DELETE` ends here.

use std::cell::OnceCell;

use super::feed::Feed;
use crate::error::Result;
use crate::pg::datum::Tuple;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::trigger_data::RowVersion;
use crate::pg::server::{Tuplestore, transaction};
use crate::rollup::parts::{self, Cutoff, PartWriter, Revision};
use crate::rollup::retention::RowChange;

pub struct Revisions {
    cutoff: Cutoff,
    /// No group that has a row before this has a correction waiting.
    horizon: OnceCell<Cutoff>,
    /// They have the types of the plan's `input`.
    rows: Vec<(Revision, Tuplestore)>,
}

/// Whether each row could be given its mark.
#[derive(PartialEq)]
pub enum OldRows {
    Marked,
    /// The query fails for one of them.
    LeftOut,
}

impl Revisions {
    pub fn new(feed: &Feed) -> Self {
        let history_after = feed.plan.history_after.as_ref().expect("its groups age");
        Self { cutoff: history_after.cutoff(&feed.plan.settings), horizon: OnceCell::new(), rows: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.rows.iter().map(|(_, rows)| rows.bytes()).sum()
    }

    pub fn add(&mut self, feed: &Feed, change: RowChange, old: Option<RowVersion<'_>>, new: Option<RowVersion<'_>>) {
        // An update may make a new group, whose earliest event has to be known however old that is.
        let is_an_update = !matches!(change, RowChange::Delete | RowChange::Return);
        let of_old_row = if is_an_update { Revision::Replaced } else { Revision::Deleted };
        for (row, revision) in [(old, of_old_row), (new, Revision::Arrived)] {
            if let Some(row) = row.filter(|&row| is_an_update || !self.is_of_no_interest(feed, row)) {
                self.push(feed, revision, row);
            }
        }
    }

    fn is_of_no_interest(&self, feed: &Feed, row: RowVersion<'_>) -> bool {
        let horizon = || {
            let parts = Relation::open(feed.parts, LockMode::RowExclusive);
            parts.and_then(|parts| parts::earliest_cutoff_of_marks(&parts)).unwrap_or(self.cutoff)
        };
        feed.latest_time(row).is_some_and(|time| time < self.cutoff.0 && time < self.horizon.get_or_init(horizon).0)
    }

    fn push(&mut self, feed: &Feed, revision: Revision, row: RowVersion<'_>) {
        let position = self.rows.iter().position(|&(other, _)| other == revision).unwrap_or_else(|| {
            self.rows.push((revision, Tuplestore::in_memory(&feed.plan.input)));
            self.rows.len() - 1
        });
        self.rows[position].1.push(feed.batch_row(row, false));
    }

    /// To delete or correct rows must not fail because the query does for them, or because their sketches do not unite.
    pub fn append_marks(&self, feed: &Feed, writer: &PartWriter<'_>) -> Result<OldRows> {
        let mut outcome = OldRows::Marked;
        for (revision, rows) in &self.rows {
            let mut groups = Tuplestore::in_memory(&feed.plan.shape.partial_types());
            let mut group = || {
                feed.plan.query.run(Some(rows), |row| {
                    groups.push(row.values().into_iter().skip(1));
                    Ok(())
                })
            };
            if *revision == Revision::Arrived {
                group()?;
            } else if transaction::in_subtransaction(group).is_err() {
                outcome = OldRows::LeftOut;
                continue;
            }
            let append =
                |group: Tuple<'_>| writer.append_dated_mark(feed.parts_origin, *revision, self.cutoff, &group.values());
            while groups.next(append).is_some() {}
        }
        Ok(outcome)
    }
}
