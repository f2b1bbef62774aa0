//! What the parts and marks of a rollup with `history_after` come to, once some tables have been read again.
//!
//! A merge stores the result. A reader who comes before that merge works it out too, and so gets the same.

use super::leaf::Leaf;
use super::scan::{self, Tables};
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::Tid;
use crate::pg::server::Statement;
use crate::pg::server::{Tuplestore, versions};
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::errors::too_late_to_read;
use crate::rollup::parts::{Among, Cutoff, Kind, Lacking, SEALED, Stage, Staged, StagedRow, Whereabouts};
use crate::rollup::query::Definition;

pub struct Settlement<'s> {
    /// The tables from which the live groups are computed again.
    pub read: &'s [Leaf],
    /// The origins of the others, whose parts and marks stay. A correction of history needs there to be none.
    pub trusted: &'s [i64],
    pub cutoff: Cutoff,
    pub stuck: Stuck,
}

/// What becomes of a correction whose group has since become history, and has lost rows that no trigger saw go.
#[derive(Clone, Copy, PartialEq)]
pub enum Stuck {
    Wait,
    /// The group stays as it was counted.
    GiveUp,
}

/// What becomes of one stored or computed row.
#[derive(Clone, Copy)]
pub struct Step {
    /// The stored row that goes.
    pub removed: Option<Tid>,
    pub outcome: Outcome,
}

#[derive(Clone, Copy)]
pub enum Outcome {
    /// Its terms do not count.
    Void,
    /// It is a part, and stays as it is.
    Stays(Lacking),
    /// Its terms make a new part of this origin.
    Becomes(i64, Lacking),
}

/// Which rows of a group count.
#[derive(PartialEq)]
enum Fate {
    /// Those of the tables that it has now.
    Live,
    /// All its parts.
    History,
    /// Those that were computed, and those that have expired since its correction.
    Corrected,
    /// All its parts for now, and its marks stay.
    Waiting,
}

impl Settlement<'_> {
    /// Lends each row with its step. Gives whether any correction was stuck.
    pub fn run(
        &self,
        rollup: &Rollup,
        definition: &Definition<'_>,
        mut each: impl FnMut(Step, &[Option<Value<'_>>]),
    ) -> Result<bool> {
        let rows = definition.group_rows(&rollup.parts);
        let computed = recent_rows(rollup, definition, self.read, self.cutoff)?;
        let mut has_stuck = false;
        rows.for_each_staged(&Among::All, &computed, self.cutoff, |stage, row| {
            has_stuck |= self.is_stuck(stage);
            each(self.step(self.fate(stage), &row), row.partial);
        })?;
        computed.close();
        Ok(has_stuck)
    }

    /// A group that was sealed young was history before its change.
    fn is_stuck(&self, stage: Stage) -> bool {
        self.trusted.is_empty()
            && stage.is_history
            && stage.has_correction
            && stage.rows == Whereabouts::Unknown
            && !stage.is_young
    }

    fn fate(&self, stage: Stage) -> Fate {
        match stage {
            Stage { is_history: false, .. } => Fate::Live,
            Stage { has_correction: false, .. } => Fate::History,
            _ if !self.trusted.is_empty() => Fate::Waiting,
            Stage { rows: Whereabouts::InTable | Whereabouts::InTableAndMarks, .. } => Fate::Corrected,
            _ if self.is_stuck(stage) && self.stuck == Stuck::Wait => Fate::Waiting,
            _ => Fate::History,
        }
    }

    fn step(&self, fate: Fate, row: &StagedRow<'_, '_>) -> Step {
        let is_trusted = self.trusted.contains(&row.origin);
        let stay = |outcome| Step { removed: None, outcome };
        let go = |tid, outcome| Step { removed: Some(tid), outcome };
        let sealed = |lacking| Outcome::Becomes(SEALED, lacking);
        match (row.what, fate) {
            (Staged::Part(_, lacking), Fate::Live) if is_trusted => stay(Outcome::Stays(lacking)),
            (Staged::Part(tid, _), Fate::Live | Fate::Corrected) => go(tid, Outcome::Void),
            (Staged::Part(_, lacking), _) if is_trusted || row.origin == SEALED => stay(Outcome::Stays(lacking)),
            (Staged::Part(tid, lacking), _) => go(tid, sealed(lacking)),

            (Staged::Mark { .. }, Fate::Live) if is_trusted => stay(Outcome::Void),
            (Staged::Mark { .. }, Fate::Waiting) => stay(Outcome::Void),
            (Staged::Mark { tid, has_expired_rows: true }, Fate::Corrected) => go(tid, sealed(Lacking::NOTHING)),
            (Staged::Mark { tid, .. }, _) => go(tid, Outcome::Void),

            (Staged::Computed, Fate::Live) => stay(Outcome::Becomes(row.origin, Lacking::NOTHING)),
            (Staged::Computed, Fate::Corrected) => stay(sealed(Lacking::NOTHING)),
            (Staged::Computed, Fate::History | Fate::Waiting) => stay(Outcome::Void),
        }
    }
}

/// The partial rows of these tables that may be of live or marked groups, each after the origin of its table. They must be closed.
pub fn recent_rows(
    rollup: &Rollup,
    definition: &Definition<'_>,
    leaves: &[Leaf],
    cutoff: Cutoff,
) -> Result<Tuplestore> {
    let rows = definition.group_rows(&rollup.parts);
    let mut computed = Tuplestore::spilling(&rows.computed_types());
    if leaves.is_empty() {
        return Ok(computed);
    }
    let is_recent = is_recent(definition, rows.start_of_open_groups(cutoff)?);
    for leaf in leaves {
        if versions::relfilenode_in_snapshot(leaf.oid).is_some_and(|file| file != leaf.relfilenode) {
            let name = rollup.name();
            return Err(too_late_to_read(format!(
                "a table of rollup {name} was truncated or rewritten after the snapshot"
            )));
        }
        let origin = Some(leaf.contents(rollup).into());
        scan::for_each_partial_row(rollup, definition, Tables::One(leaf.oid), Some(is_recent), |partial| {
            computed.push([origin].into_iter().chain(partial.iter().copied()));
        })?;
    }
    Ok(computed)
}

/// A condition on the table that an index on its time can serve.
fn is_recent<'a>(definition: &Definition<'a>, since: Cutoff) -> Expr<'a> {
    let (memory, span) = (definition.memory, definition.span.expect("groups age by their span"));
    let condition = Statement::expression_of(memory, span.column, &format!("c1 >= {} OR c1 IS NULL", since.sql()));
    // A key may fail for a row that the query leaves out.
    match span.column.column_number() {
        Some(_) => condition,
        None => condition.guarded(memory, Expr::all_of(memory, definition.query.conditions.iter().copied())),
    }
}

/// The marks of the groups that are history.
#[derive(Default)]
pub struct MarkedHistory {
    /// Those of the groups that have no correction. They say nothing.
    pub void: Vec<Tid>,
    pub has_corrections: bool,
}

impl MarkedHistory {
    /// It reads only the rows of the marked groups, and no table.
    pub fn find(rollup: &Rollup, definition: &Definition<'_>, cutoff: Cutoff) -> Result<Self> {
        let (rows, mut found) = (definition.group_rows(&rollup.parts), Self::default());
        let nothing = Tuplestore::in_memory(&rows.computed_types());
        rows.for_each_staged(&rows.around_kinds(&[Kind::Mark])?, &nothing, cutoff, |stage, row| match row.what {
            Staged::Mark { .. } if stage.is_history && stage.has_correction => found.has_corrections = true,
            Staged::Mark { tid, .. } if stage.is_history => found.void.push(tid),
            _ => {}
        })?;
        Ok(found)
    }
}
