//! Rows that a dump loads into a table whose history has counted them already.
//!
//! A partitioned table has no data of its own, so a parallel `pg_restore` may create its trigger while partitions are
//! still to load. And a table that was truncated may be given its rows back. In both cases the rollup has a tally of
//! rows that the table lacks, and knows them again by that. A dump that is older than the truncation has another
//! tally. If its rows fall among those that were counted, only the user can tell whether they are new.
//!
//! A materialized view would show when a whole restore ends. But it would never do so after one of data alone, of the
//! schema alone or from an edited list, and it could not tell one dump's rows from another's.

use std::cell::{Cell, OnceCell};

use pgrx::pg_sys::Oid;
use sketch::rollup::tally::{self, Tally};

use crate::error::Result;
use crate::pg::MemoryContext;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::{Statement, Tuplestore, role};
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::history::{self, Novelty};
use crate::rollup::coverage::tallies::{Subject, Tallies};
use crate::rollup::coverage::{first_format, restore};
use crate::rollup::parts::{Format, Kind, Note, Notes};
use crate::rollup::query::pinned;

/// What the rows of one statement are to history.
#[derive(Clone, Copy, PartialEq)]
pub enum Rows {
    New,
    /// They are exactly those of an earlier tally.
    Counted,
    /// They may be some of those that the table lacks. They are left out, and its next check will show.
    Unsure,
    /// The first format has counted them, and has a note of their table that stands for their tally.
    CountedAndTallied,
}

/// What one session knows of the rows that a table may lack.
#[derive(Default)]
pub struct AbsentRows {
    tallies: OnceCell<Vec<Note>>,
    /// How many of those that are awaited are still to come.
    still_to_come: Cell<Option<i64>>,
    /// Whether the first that it loaded and that the query counts may be some that were truncated away.
    may_be_returning: Cell<Option<bool>>,
}

impl AbsentRows {
    /// `own` is the note of the table's own tally, with the rows that a session which runs a dump has just written.
    /// `batch` has those rows.
    pub fn classify(&self, parts: Oid, table: Oid, own: Note, batch: &Tuplestore) -> Result<Rows> {
        // This opens no other partition, since those may be locked by the sessions that load them.
        let Some(rollup) = Rollup::open(parts, LockMode::RowExclusive)? else { return Ok(Rows::New) };
        let table = Relation::open(table, LockMode::NoLock).expect("it is being written");
        if rollup.format == Format::First {
            return Ok(if first_format::is_loading(&rollup, &table) { Rows::CountedAndTallied } else { Rows::New });
        }
        let loaded = own.tally();
        let absent =
            self.tallies.get_or_init(|| earlier_tallies(&rollup, Subject { contents: own.origin, stamp: own.stamp }));
        let rows_before = |most: i64| count_rows(&table, most + loaded.rows).map(|rows| rows - loaded.rows);

        if let Some(held) = tally::explain(loaded, &absent.iter().map(|note| note.tally()).collect::<Vec<_>>()) {
            let is_awaited = held.iter().all(|&position| absent[position].kind == Kind::Awaited);
            let has_vanished = held.iter().all(|&position| absent[position].kind == Kind::Vanished);
            // With no digest, any other rows of that number would pass.
            let is_convincing = is_awaited || loaded.digest != 0;
            if is_convincing && (has_vanished || rows_before(loaded.rows)? < loaded.rows) {
                return Ok(Rows::Counted);
            }
        }

        let awaited =
            absent.iter().filter(|note| note.kind == Kind::Awaited).map(|note| note.tally()).sum::<Tally>().rows;
        let still_to_come = match self.still_to_come.get() {
            Some(rows) => rows,
            None if awaited > 0 => awaited - rows_before(awaited)?,
            None => 0,
        };
        self.still_to_come.set(Some(still_to_come - loaded.rows));
        if still_to_come > 0 {
            return Ok(Rows::Unsure);
        }

        if self.may_be_returning.get().is_none() {
            let truncated = absent.iter().filter(|note| note.kind != Kind::Awaited).map(|note| note.tally().rows).sum();
            let novelty = if truncated > 0 { novelty(&rollup, batch)? } else { Novelty::New };
            if novelty != Novelty::Irrelevant {
                self.may_be_returning.set(Some(novelty == Novelty::Doubtful && rows_before(truncated)? < truncated));
            }
        }
        Ok(if self.may_be_returning.get() == Some(true) { Rows::Unsure } else { Rows::New })
    }
}

fn novelty(rollup: &Rollup, batch: &Tuplestore) -> Result<Novelty> {
    let compare = |memory: MemoryContext<'_>| history::novelty(rollup, &rollup.definition(memory)?, batch);
    snapshot::with(Snapshot::Transaction, || rollup.as_owner(compare))
}

fn earlier_tallies(rollup: &Rollup, subject: Subject) -> Vec<Note> {
    let is_restored = restore::is_restored(rollup, &Notes::current(&rollup.parts, &[Kind::Control]));
    Tallies::new(&Notes::current(&rollup.parts, Notes::TALLIES)).account(subject).after_restore(is_restored).earlier
}

/// The rows of a table, up to so many.
fn count_rows(table: &Relation, most: i64) -> Result<i64> {
    let sql = format!("SELECT count(*) FROM (SELECT FROM ONLY {} LIMIT {most}) AS first_rows", table.name());
    let count = || scoped(|memory| Statement::parse(memory, &sql).rows(|row| row.number(0)));
    Ok(role::act_as(table.owner(), &pinned::neutral(), || snapshot::with(Snapshot::Transaction, count))?[0])
}
