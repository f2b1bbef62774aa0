//! Which parts of a group are made one, and the making.
//!
//! To add a few rows to a full sketch is to write all of it again. So a routine merge joins only parts of like size,
//! which leaves a group a few of them, and it finishes groups that have gone quiet as far as new rows pay for that.

use super::Pass;
use crate::error::Result;
use crate::pg::datum::Tid;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::Statement;
use crate::rollup::list;
use crate::rollup::parts::Kind;

/// So many parts are merged by one query.
const BATCH: usize = 50_000;

/// What a row adds to a sketch that is still exact.
const BYTES_PER_ROW: i64 = 8;

/// A part of up to so many bytes always joins.
const SMALL: i64 = 256;

#[derive(Clone, Copy)]
pub enum Effort {
    /// So many fresh parts are waiting.
    Routine(i64),
    /// Each group is left with one part.
    Thorough,
}

struct Piece {
    address: Tid,
    bytes: i64,
    is_fresh: bool,
}

/// Moves the pieces of one group that should be merged to `chosen`.
fn choose(group: &mut Vec<Piece>, budget: &mut i64, chosen: &mut Vec<Tid>) {
    group.sort_unstable_by_key(|piece| (!piece.is_fresh, piece.bytes));
    let fresh = group.partition_point(|piece| piece.is_fresh);
    let mut taken = fresh;
    if fresh > 0 && *budget < i64::MAX {
        let mut weight = group[fresh - 1].bytes + BYTES_PER_ROW * fresh as i64;
        while let Some(piece) = group.get(taken).filter(|piece| piece.bytes <= SMALL + 2 * weight) {
            (weight, taken) = (weight + piece.bytes, taken + 1);
        }
    } else if fresh > 0 || group.len() > 1 && *budget > 0 {
        taken = group.len();
        if *budget < i64::MAX {
            *budget -= group.iter().map(|piece| piece.bytes).sum::<i64>();
        }
    }
    chosen.extend(group.drain(..).take(taken).map(|piece| piece.address));
}

impl Pass<'_, '_> {
    pub fn compact(&mut self, effort: Effort) -> Result<()> {
        let shape = &self.definition.shape;
        let mut budget = match effort {
            Effort::Routine(fresh) => 2 * BYTES_PER_ROW * fresh,
            Effort::Thorough => i64::MAX,
        };
        // History is not told apart by its origin.
        let origin = if self.rollup.keeps_history { "0::int8" } else { "origin" };
        let by = list([origin.to_string(), "is_mark".into()].into_iter().chain(shape.key_names()));
        let bytes: String =
            shape.term_names().iter().map(|term| format!(" + coalesce(pg_column_size({term}), 0)")).collect();
        let columns = format!(", dense_rank() OVER (ORDER BY {by}), 0::int8{bytes}, is_fresh, is_mark");
        loop {
            let (mut group, mut chosen, mut rank, mut was_split) = (Vec::new(), Vec::new(), 0, false);
            self.select(&columns, "true").run(|row| {
                let is_next = std::mem::replace(&mut rank, row.number(1)) != rank;
                if is_next || group.len() == BATCH {
                    was_split |= !is_next;
                    choose(&mut group, &mut budget, &mut chosen);
                }
                if chosen.len() >= BATCH {
                    self.unite(&by, &std::mem::take(&mut chosen))?;
                }
                // Marks after a group's first cost nothing to fold.
                let is_fresh = row.is_true(3) || row.is_true(4) && !group.is_empty();
                group.push(Piece { address: row.tid(0), bytes: row.number(2), is_fresh });
                Ok(())
            })?;
            choose(&mut group, &mut budget, &mut chosen);
            self.unite(&by, &chosen)?;
            self.catch_up()?;
            if !was_split {
                return Ok(());
            }
        }
    }

    /// Replaces these parts by one for each of their groups.
    fn unite(&self, by: &str, addresses: &[Tid]) -> Result<()> {
        if addresses.is_empty() {
            return Ok(());
        }
        let shape = &self.definition.shape;
        let ends = shape.span.map(|_| "min(low), max(high)".to_string());
        let addresses_sql = list(addresses.iter().map(|address| format!("\"{address}\"")));
        let sql = format!(
            "SELECT {} FROM {} GROUP BY {by}",
            list([by.to_string()].into_iter().chain(shape.merges()).chain(ends)),
            shape.groups(&self.rollup.parts, &format!("ctid = ANY ('{{{addresses_sql}}}')")),
        );
        scoped(|memory| {
            Statement::parse(memory, &sql).run(|row| {
                let kind = if row.is_true(1) { Kind::Mark } else { Kind::Merged };
                shape.append(self.to, kind, row.number(0), &row.values()[2..], None);
                Ok(())
            })
        })?;
        addresses.iter().for_each(|&address| self.to.delete(address));
        Ok(())
    }
}
