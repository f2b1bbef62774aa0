//! A merge: it replaces the parts and marks that one snapshot sees by fewer that say the same.
//!
//! Whatever commits meanwhile is left for the next one, so only merges exclude each other.

mod compact;

use std::collections::BTreeSet;

use crate::error::{Result, SqlError, SqlState};
use crate::pg::datum::Tuple;
use crate::pg::ffi::guard;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::{AdvisoryLock, HeapWriter, Statement, transaction};
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::history;
use crate::rollup::coverage::restored;
use crate::rollup::parts::{self, Kind, Note, Subject};
use crate::rollup::query::definition::Definition;
use crate::rollup::read;
use crate::rollup::source::facts;
use crate::rollup::source::recount::{Marked, partition_by};
use crate::rollup::source::tables::{self, Leaf};
use crate::rollup::upkeep;
use crate::rollup::upkeep::worker;

pub use compact::Effort;

pub fn turn(rollup: &Rollup) -> AdvisoryLock {
    AdvisoryLock { relation: rollup.parts.oid(), purpose: 0 }
}

/// `hll_vacuum_rollup`.
pub fn thoroughly(rollup: &Rollup) -> Result<()> {
    Pass::run(rollup, |pass| {
        pass.follow_tables()?;
        pass.recount()?;
        pass.compact(Effort::Thorough)
    })
}

/// One merge, as the owner and under one snapshot.
pub struct Pass<'p, 'a> {
    pub rollup: &'p Rollup,
    pub definition: &'p Definition<'a>,
    pub to: &'p HeapWriter<'p>,
    pub leaves: &'p [Leaf],
    pub notes: Vec<Note>,
}

impl<'a> Pass<'_, 'a> {
    /// Waits for its turn. The parts are locked for writing.
    pub fn run<T>(rollup: &Rollup, mut work: impl FnMut(&mut Pass<'_, '_>) -> Result<T>) -> Result<T> {
        // The table comes first, so that no merge waits for a command which is waiting for its own turn.
        rollup.act(|_| tables::leaves(rollup))?;
        turn(rollup).lock();
        rollup.act(|memory| {
            let definition = rollup.definition(memory)?;
            loop {
                // A snapshot from before a partition was attached may miss rows that it has no parts for. One from
                // after has parts that would be taken for those of a table which is gone.
                // Whether one that is being detached is listed depends on the snapshot, so this takes a new one too.
                guard::check_interrupts();
                let leaves = snapshot::with(Snapshot::Transaction, || tables::leaves(rollup))?;
                if upkeep::is_behind(rollup, &leaves)? {
                    return Err(upkeep::in_use(rollup));
                }
                let attempt = snapshot::with(Snapshot::Transaction, || {
                    if tables::leaves(rollup)? != leaves {
                        return Ok(None);
                    }
                    let notes = parts::notes(&rollup.parts, &read::KINDS)?;
                    check_is_latest(rollup, &notes)?;
                    HeapWriter::with(&rollup.parts, |to| {
                        let mut pass = Pass { rollup, definition: &definition, to, leaves: &leaves, notes };
                        let result = work(&mut pass)?;
                        pass.sign();
                        Ok::<_, SqlError>(Some(result))
                    })
                })?;
                if let Some(result) = attempt {
                    return Ok(result);
                }
            }
        })
    }

    /// Each merge writes a new control row, by which one with an older snapshot finds that it is too late.
    fn sign(&mut self) {
        self.drop_notes(|note| note.kind == Kind::Control);
        let home = Subject { origin: tables::home(self.rollup), stamp: None };
        self.add_note(Kind::Control, home, transaction::random() as i64);
    }

    pub fn add_note(&self, kind: Kind, on: Subject, number: i64) {
        self.definition.shape.append_note(self.to, kind, on, number, None);
    }

    /// Notes that the parts hold all of a table's rows.
    pub fn vouch_for(&self, leaf: &Leaf) {
        self.subject(leaf).into_iter().for_each(|on| self.add_note(Kind::Complete, on, 0));
    }

    fn subject(&self, leaf: &Leaf) -> Option<Subject> {
        Some(Subject {
            origin: leaf.origin?,
            stamp: self.rollup.keeps_history.then(|| restored::stamp(self.rollup, leaf.oid)),
        })
    }

    pub fn drop_notes(&mut self, is_dropped: impl Fn(&Note) -> bool) {
        self.notes.extract_if(.., |note| is_dropped(note)).for_each(|note| self.to.delete(note.address));
    }

    /// Makes what has been written so far visible.
    pub fn catch_up(&mut self) -> Result<()> {
        snapshot::see_own_writes();
        self.notes = parts::notes(&self.rollup.parts, &read::KINDS)?;
        Ok(())
    }

    /// A query of the rows of groups that meet a condition, whose first column is their address.
    pub fn select(&self, columns: &str, condition: &str) -> Statement<'a> {
        let from = self.definition.shape.groups(&self.rollup.parts, condition);
        Statement::parse(self.definition.memory, &format!("SELECT address{columns} FROM {from}"))
    }

    /// Appends the parts for the rows of one table or of all that meet a condition.
    pub fn fill(&self, leaf: Option<&Leaf>, condition: Option<Expr<'a>>) -> Result<()> {
        let (origin, shape) = (leaf.and_then(|leaf| leaf.origin).unwrap_or(0), &self.definition.shape);
        facts::compute(self.rollup, self.definition, leaf.map(|leaf| leaf.oid).as_slice(), condition, |fact| {
            shape.append(self.to, Kind::Merged, origin, fact, None);
        })
    }

    /// Forgets the tables that are gone, and takes in those that are new.
    pub fn follow_tables(&mut self) -> Result<()> {
        // A snapshot that is older than the triggers may miss rows that they did not see either.
        let is_filled = !self.notes.iter().any(|note| note.kind == Kind::Unfilled);
        let can_vouch = transaction::is_read_committed() && is_filled;
        if self.rollup.keeps_history {
            return self.follow_history(is_filled, can_vouch);
        }
        let (leaves, complete) = (self.leaves, self.complete_origins());
        self.drop_notes(|note| note.kind == Kind::Complete && !complete.contains(&note.origin));
        parts::delete(self.to, self.select("", &format!("NOT {}", parts::of_origins(complete))))?;
        for leaf in leaves.iter().filter(|leaf| is_filled && leaf.complete(&self.notes).is_none()) {
            match leaf.origin {
                Some(_) if can_vouch && !leaf.is_new => {
                    self.fill(Some(leaf), None)?;
                    self.vouch_for(leaf);
                }
                Some(_) => worker::call_at_commit(self.rollup.parts.oid()),
                None => {}
            }
        }
        self.catch_up()
    }

    fn complete_origins(&self) -> Vec<i64> {
        self.leaves.iter().filter_map(|leaf| leaf.complete(&self.notes)).collect()
    }

    /// Leaves each table one note: that it is complete, or else its tally.
    fn follow_history(&mut self, is_filled: bool, can_vouch: bool) -> Result<()> {
        let (rollup, tallies) = (self.rollup, parts::notes(&self.rollup.parts, &[Kind::Tally])?);
        let examined = if is_filled { history::examine(rollup, self.leaves, &self.notes)? } else { Vec::new() };
        let proven = examined
            .iter()
            .filter(|&&(leaf, is_complete)| is_complete && (can_vouch || restored::is_founder(rollup, leaf.oid)));
        let proven: BTreeSet<_> = proven.map(|(leaf, _)| leaf.oid.to_u32()).collect();
        let mut current = BTreeSet::new();
        for (leaf, on) in self.leaves.iter().filter_map(|leaf| Some((leaf, self.subject(leaf)?))) {
            let is_its = |note: &&Note| note.origin == on.origin;
            let known = self.notes.iter().filter(is_its).find(|note| note.kind == Kind::Complete);
            let gained = tallies.iter().filter(is_its).map(|tally| tally.number).sum();
            // A stamp changes when the label of an enum in the bounds does.
            if let Some(note) = known.filter(|note| Some(note.stamp) == on.stamp) {
                current.insert(note.address);
            } else if known.is_some() || proven.contains(&leaf.oid.to_u32()) {
                self.add_note(Kind::Complete, on, 0);
            } else if gained != 0 {
                self.add_note(Kind::Tally, on, gained);
            }
        }
        self.drop_notes(|note| note.kind == Kind::Complete && !current.contains(&note.address));
        tallies.iter().for_each(|tally| self.to.delete(tally.address));
        self.catch_up()
    }

    /// Computes each marked group again from its table.
    pub fn recount(&mut self) -> Result<()> {
        let (shape, memory) = (&self.definition.shape, self.definition.memory);
        let sql = format!("SELECT DISTINCT origin FROM {} WHERE kind IN ('m', 'M')", shape.table(&self.rollup.parts));
        for origin in Statement::parse(memory, &sql).rows(|row| row.number(0))? {
            let Some(leaf) = self.leaves.iter().find(|leaf| leaf.complete(&self.notes) == Some(origin)) else {
                continue;
            };
            let marked = Marked { origins: &[origin], leaves: &[leaf.oid], covers_all: true, only: None };
            let groups = marked.recount(self.rollup, self.definition)?;
            let sql = format!(
                "SELECT address FROM (SELECT address, bool_or(is_mark) OVER ({}) FROM {}) AS parts WHERE bool_or",
                partition_by(&shape.key_names()),
                shape.groups(&self.rollup.parts, &parts::of_origins([origin])),
            );
            parts::delete(self.to, Statement::parse(memory, &sql))?;
            let append = |group: Tuple<'_>| shape.append(self.to, Kind::Merged, origin, &group.values()[1..], None);
            while scoped(|_| groups.next(append)).is_some() {
                guard::check_interrupts();
            }
            groups.close();
        }
        self.catch_up()
    }
}

/// Under `REPEATABLE READ`, refuses to merge what another merge has changed since the snapshot was taken.
fn check_is_latest(rollup: &Rollup, notes: &[Note]) -> Result<()> {
    if transaction::is_read_committed() {
        return Ok(());
    }
    let controls = |notes: &[Note]| {
        let mut addresses: Vec<_> =
            notes.iter().filter(|note| note.kind == Kind::Control).map(|note| note.address).collect();
        addresses.sort_unstable();
        addresses
    };
    let latest = snapshot::with(Snapshot::Latest, || parts::notes(&rollup.parts, &[Kind::Control]))?;
    if controls(&latest) == controls(notes) { Ok(()) } else { Err(too_late(rollup)) }
}

pub fn too_late(rollup: &Rollup) -> SqlError {
    let message =
        format!("could not serialize access to rollup {}, which changed after the snapshot was taken", rollup.name());
    SqlError::new(SqlState::ERRCODE_T_R_SERIALIZATION_FAILURE, message)
        .hint("Run the transaction again, or under READ COMMITTED.")
}
