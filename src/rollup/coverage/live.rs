//! The coverage of a live rollup. Whatever its parts do not hold is read from the table.

use super::answer::{Coverage, Question, TableCoverage};
use super::meaning::Review;
use crate::error::Result;
use crate::pg::catalog::names;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{transaction, versions};
use crate::rollup::catalog::{Rollup, triggers};
use crate::rollup::errors::{not_ready, too_late_to_read};
use crate::rollup::parts;
use crate::rollup::query::fact::Aspect;
use crate::rollup::source::{Leaf, origin};

/// Where the rows of one table are to be had.
enum RowsIn {
    /// In the parts of this origin.
    Parts(i64),
    Table,
    /// In a file that is gone.
    LostFile,
}

pub fn coverage(question: &Question<'_>) -> Result<Coverage> {
    let &Question { rollup, leaves, notes, meaning, .. } = question;
    let review = Review::new(rollup, meaning, notes);
    if review.has_changed_in(Aspect::Results) {
        let hint = format!("Call hll_vacuum_rollup({}).", names::literal(&rollup.name()));
        let problem = not_ready(format!("the view of rollup {} no longer fits its query", rollup.name()), hint);
        return Ok(Coverage { tables: Err(problem.detail(review.describe())), wants_merge: true });
    }
    if review.has_changed() || !meaning.is_fixed {
        let tables = leaves.iter().map(|leaf| TableCoverage { table: leaf.oid, origin: None }).collect();
        return Ok(Coverage { tables: Ok(tables), wants_merge: review.has_changed() });
    }

    let mut tables = Vec::new();
    for leaf in leaves {
        let origin = match find_rows(question, leaf)? {
            RowsIn::Parts(origin) => Some(origin),
            RowsIn::Table => None,
            RowsIn::LostFile => {
                let name = rollup.name();
                let message = format!("a table of rollup {name} was truncated or rewritten after the snapshot");
                return Ok(Coverage::unreadable(too_late_to_read(message)));
            }
        };
        tables.push(TableCoverage { table: leaf.oid, origin });
    }
    let can_be_taken_in = |leaf: &Leaf| leaf.origin.is_some() && !leaf.is_new && !leaf.is_complete(notes);
    let wants_merge = leaves.iter().any(can_be_taken_in) || rollup.can_be_upgraded();
    Ok(Coverage { tables: Ok(tables), wants_merge })
}

fn find_rows(question: &Question<'_>, leaf: &Leaf) -> Result<RowsIn> {
    let &Question { rollup, notes, is_behind, .. } = question;
    if let Some(origin) = leaf.complete_origin(notes) {
        return Ok(if is_behind { RowsIn::Table } else { RowsIn::Parts(origin) });
    }
    // Under `REPEATABLE READ`, the query on the table would read the new file too.
    if !transaction::is_read_committed() {
        return Ok(RowsIn::Table);
    }
    let Some(former) = before_rewrite(rollup, leaf) else { return Ok(RowsIn::Table) };
    // The partition was rewritten while this statement waited for it, and the new file has no rows that its snapshot
    // sees. The parts of the old file will do, unless a group has a mark: that is read from every partition.
    Ok(match former.complete_origin(notes) {
        Some(origin) if !is_behind && !parts::has_marks(&rollup.parts) => RowsIn::Parts(origin),
        _ => RowsIn::LostFile,
    })
}

/// The table as it was, if it was truncated or rewritten after the active snapshot was taken.
fn before_rewrite(rollup: &Rollup, leaf: &Leaf) -> Option<Leaf> {
    let table = Relation::open(leaf.oid, LockMode::AccessShare)?;
    let former_file = versions::relfilenode_in_snapshot(leaf.oid)?;
    if former_file == table.relfilenode() {
        return None;
    }
    let trigger = triggers::feeding(&table, rollup.parts.oid());
    let origin = trigger.map(|trigger| origin::of_file(rollup, leaf.oid, &trigger, former_file));
    Some(Leaf { origin, ..*leaf })
}
