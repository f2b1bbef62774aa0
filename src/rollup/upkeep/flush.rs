//! Turning batches of rows into parts.
//!
//! Parts are written as by the command that wrote their rows, so no snapshot sees one without the other.

use pgrx::pg_sys::Oid;

use super::countdown;
use super::feed::Feed;
use super::pending::{self, Batch};
use crate::error::{Result, SqlError};
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{role, transaction};
use crate::rollup::parts::{Kind, PartWriter};

/// Writes this subtransaction's batches, for the rollup with these parts or for all.
///
/// An outer subtransaction's are left, since their parts must not go if this one is rolled back.
pub fn flush(parts: Option<Oid>) -> Result<()> {
    let subxact = transaction::subxact();
    while let Some((key, batch)) = pending::take_batch(subxact, parts) {
        write(&batch, key.command)?;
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
    let Feed { table, parts, ref plan, retention, subject, is_partition, .. } = *batch.feed;
    if is_partition && retention.has_counted_already(parts, table)? {
        return Ok(());
    }
    let Some(parts) = Relation::open(parts, LockMode::RowExclusive) else { return Ok(()) };
    let append_all = |writer: &PartWriter<'_>| {
        let mut written = 0;
        if batch.rows_gained != 0 {
            writer.append_note(Kind::Tally, subject, batch.rows_gained);
            written += 1;
        }
        if batch.has_rows {
            plan.query.run(Some(&batch.rows), |group| {
                let is_of_old_rows = group.is_true(0);
                let kind = if is_of_old_rows { Kind::Mark } else { Kind::Fresh };
                writer.append(kind, subject.origin, &group.values()[1..]);
                written += 1;
                Ok(())
            })?;
        }
        Ok::<_, SqlError>(written)
    };
    let with_writer = || PartWriter::with(&parts, &plan.shape, Some(command), append_all);
    let written = plan.context.around(|| role::act_as(plan.owner, &plan.settings, with_writer))?;
    countdown::note_written(&parts, written);
    Ok(())
}
