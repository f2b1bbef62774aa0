//! Turning batches of rows into parts.
//!
//! Parts are written as by the command that wrote their rows, so no snapshot sees one without the other.

use std::collections::BTreeSet;

use pgrx::pg_sys::Oid;
use sketch::rollup::tally::Tally;

use super::countdown;
use super::feed::BatchPlan;
use super::pending::{self, Batch};
use super::reload::Rows;
use super::revisions::OldRows;
use crate::error::{Result, SqlError};
use crate::pg::catalog::cache;
use crate::pg::datum::Tuple;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{Tuplestore, role, transaction};
use crate::rollup::merge::schedule;
use crate::rollup::parts::{Kind, Note, PartWriter};

/// Writes this subtransaction's batches, for the rollup with these parts or for all.
///
/// An outer subtransaction's are left, since their parts must not go if this one is rolled back.
pub fn flush(parts: Option<Oid>) -> Result<()> {
    let subxact = transaction::subxact();
    while let Some((key, batch)) = pending::take_batch(subxact, parts) {
        write(&batch, key.command)?;
        if batch.is_load {
            batch.rows.close();
        }
    }
    pending::note_flushed();
    Ok(())
}

/// Writes what can be written before a rollup is read or merged in the middle of a statement.
pub fn flush_before_use(parts: Oid) -> Result<()> {
    // A parallel query cannot write.
    if !transaction::is_parallel() {
        flush(Some(parts))?;
    }
    Ok(())
}

fn write(batch: &Batch, command: u32) -> Result<()> {
    let (feed, plan) = (&batch.feed, &batch.feed.plan);
    let tally = feed.tally_note.filter(|_| batch.tally != Tally::NONE).map(|note| note.with_tally(batch.tally));
    let revisions = batch.revisions.as_ref().filter(|revisions| !revisions.is_empty());
    let has_rows = batch.old_rows > 0 || batch.has_new_rows || revisions.is_some();
    let rows = match tally {
        Some(tally) if batch.is_load && batch.has_new_rows && plan.can_run => {
            feed.absent_rows.classify(feed.parts, feed.table, tally, &batch.rows)?
        }
        _ => Rows::New,
    };
    let Some(parts) = Relation::open(feed.parts, LockMode::RowExclusive) else { return Ok(()) };
    let gap = Note { digest: feed.tally_note.map_or(0, |note| note.origin), ..Note::new(Kind::Gap, feed.origin) };

    let append_all = |writer: &PartWriter<'_>| {
        let notes: Vec<_> = match rows {
            Rows::CountedAndTallied => Vec::new(),
            // The live groups may have lost these rows, and after a gap are read from the table.
            Rows::Counted => tally.into_iter().chain(plan.history_after.is_some().then_some(gap)).collect(),
            Rows::Unsure => vec![gap],
            Rows::New if !has_rows => Vec::from_iter(tally),
            Rows::New if !plan.can_run => vec![gap],
            Rows::New => {
                let of_revisions = revisions.map(|revisions| revisions.append_marks(feed, writer)).transpose()?;
                let has_gap = [Some(append_groups(batch, writer)?), of_revisions].contains(&Some(OldRows::LeftOut));
                // A function may have been replaced since the plan was made, and then the new one has run.
                let latest = BatchPlan::latest(feed.parts)?;
                let new_facts: BTreeSet<_> = plan.new_facts.iter().chain(&latest.new_facts).copied().collect();
                if !new_facts.is_empty() {
                    // The next plan will find them, or will not if they are rolled back.
                    cache::invalidate(feed.parts);
                }
                tally.into_iter().chain(has_gap.then_some(gap)).chain(new_facts).collect()
            }
        };
        notes.into_iter().for_each(|note| writer.append_note(note));
        Ok::<_, SqlError>(writer.inserted_rows())
    };
    let with_writer = || PartWriter::with(&parts, &plan.shape, Some(command), append_all);
    let written = plan.context.around(|| role::act_as(plan.owner, &plan.settings, with_writer))?;
    countdown::note_written(&parts, written as i64);
    // A correction should not wait until its group has expired.
    if revisions.is_some() || feed.needs_merge_soon {
        schedule::ensure_worker_at_commit(feed.parts);
    }
    Ok(())
}

/// Appends a part for each group of new rows, and a mark for each of old ones.
///
/// A row that the query fails for has come into its table unseen. To delete or correct it must not fail too.
fn append_groups(batch: &Batch, writer: &PartWriter<'_>) -> Result<OldRows> {
    let (feed, query) = (&batch.feed, &batch.feed.plan.query);
    let append = |group: Tuple<'_>| {
        let is_of_old_rows = group.is_true(0);
        writer.append(if is_of_old_rows { Kind::Mark } else { Kind::Fresh }, feed.parts_origin, &group.values()[1..]);
        Ok(())
    };
    if batch.old_rows == 0 && !batch.has_new_rows {
        return Ok(OldRows::Marked);
    }
    let may_fail = batch.old_rows > 0 && !feed.has_passed_all_rows;
    if !may_fail && batch.old_rows == 1 && !batch.has_new_rows {
        feed.plan.marks_query.run(Some(&batch.rows), |row| {
            writer.append_mark(feed.parts_origin, &row.values());
            Ok(())
        })?;
        return Ok(OldRows::Marked);
    }
    if !may_fail || transaction::in_subtransaction(|| query.run(Some(&batch.rows), |_| Ok(()))).is_ok() {
        query.run(Some(&batch.rows), append)?;
        return Ok(OldRows::Marked);
    }

    let mut new_rows = Tuplestore::in_memory(batch.rows.types());
    let is_old = batch.rows.types().len() - 1;
    let mut copy_if_new = |row: Tuple<'_>| {
        if !row.is_true(is_old) {
            new_rows.push(row.values());
        }
    };
    batch.rows.rewind();
    while batch.rows.next(&mut copy_if_new).is_some() {}
    query.run(Some(&new_rows), append)?;
    Ok(OldRows::LeftOut)
}
