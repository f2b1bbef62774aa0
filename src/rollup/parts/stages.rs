//! Which groups of a rollup with `history_after` are live and which are history, and what their marks then mean.
//!
//! A writer does not look at the group of a row that it changes. It leaves a *dated* mark, which has the cutoff of that
//! moment and the number of rows that left the group. The mark is a *correction* if the group was live by that cutoff.

use pgrx::pg_sys;

use super::groups::{Among, GroupRows};
use super::lacking::Lacking;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::{ColumnType, Tid};
use crate::pg::server::{Statement, Tuplestore};
use crate::rollup::sql::{group_by, list, partition_by};

/// The origin of the parts that count whatever becomes of any table. A group that has one is history.
pub const SEALED: i64 = 1;

/// A `timestamptz`. A group whose earliest event lies before it is history.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cutoff(pub i64);

impl Cutoff {
    /// As SQL. A `date` or `timestamp` is compared with it in the session's zone.
    pub fn sql(self) -> String {
        instant(&self.0.to_string())
    }

    /// The `stamp` of a dated mark. Its last bit is set if the mark is of deleted rows.
    pub(super) fn stamp(self, revision: Revision) -> i64 {
        self.0 & !1 | i64::from(revision == Revision::Deleted)
    }
}

fn instant(microseconds: &str) -> String {
    format!("(timestamptz '2000-01-01 00:00Z' + ({microseconds}) * interval '1 microsecond')")
}

/// What has happened to the rows of a dated mark.
#[derive(Clone, Copy, PartialEq)]
pub enum Revision {
    /// The mark has their terms, in case they have expired while a correction of their group was waiting.
    Deleted,
    /// They are the old versions of rows that were updated.
    Replaced,
    /// They are the new versions, or have been deleted and inserted again. The mark's number is negative.
    Arrived,
}

/// What is true of a whole group.
#[derive(Clone, Copy)]
pub struct Stage {
    pub is_history: bool,
    /// Whether its earliest event is not before the cutoff. It may be sealed all the same.
    pub is_young: bool,
    pub has_correction: bool,
    pub rows: Whereabouts,
}

/// Where the rows are that a group's parts have counted and its corrections have left, by their number.
#[derive(Clone, Copy, PartialEq)]
pub enum Whereabouts {
    /// They are those that were computed from the table.
    InTable,
    /// Some have been deleted since the group became history, and the marks have their terms.
    InTableAndMarks,
    Unknown,
}

#[derive(Clone, Copy)]
pub enum Staged {
    Part(Tid, Lacking),
    /// With `has_expired_rows`, it is no correction and has the terms of rows that were deleted.
    Mark {
        tid: Tid,
        has_expired_rows: bool,
    },
    Computed,
}

pub struct StagedRow<'r, 'v> {
    pub what: Staged,
    pub origin: i64,
    pub partial: &'r [Option<Value<'v>>],
}

impl GroupRows<'_, '_> {
    /// The types of the rows that [`Self::for_each_staged`] takes: an origin, and then a partial row.
    pub fn computed_types(self) -> Vec<ColumnType> {
        [vec![ColumnType::plain(pg_sys::INT8OID)], self.shape.partial_types()].concat()
    }

    /// Lends each of these parts and marks, and each row that was computed from a table, with the stage of its group.
    pub fn for_each_staged(
        self,
        among: &Among,
        computed: &Tuplestore,
        cutoff: Cutoff,
        mut each: impl FnMut(Stage, StagedRow<'_, '_>),
    ) -> Result<()> {
        let keys = self.shape.key_names();
        let columns = list(keys.iter().chain(&self.shape.names_after_keys()));
        let by_group = format!("WINDOW its_group AS ({})", partition_by(&keys));
        // A seal counts as a part here, and is told by the NULL in `is_mark`.
        let all = format!(
            "SELECT NULL::tid AS tid, false AS is_part, false AS is_mark, NULL::int8 AS stamp, NULL::int8 AS known_rows, *
             FROM input AS computed (origin, {columns})
             UNION ALL SELECT tid, NOT is_mark, is_mark, stamp, {known_rows}, origin, {columns} FROM {stored}
             UNION ALL SELECT NULL, true, NULL, stamp, NULL, origin, {columns} FROM {seals}",
            seals = self.subquery_of_seals(),
            known_rows = self.shape.known_rows(),
            stored = self.subquery_among(among, "true"),
        );
        // A group that has no part yet goes by the rows that are about to make one.
        let dated = format!(
            "SELECT *,
                 CASE WHEN bool_or(is_part) OVER its_group THEN min(low) FILTER (WHERE is_part) OVER its_group
                     ELSE min(low) OVER its_group END AS earliest,
                 bool_or(is_part AND origin = {SEALED}) OVER its_group AS is_sealed,
                 bool_and(NOT is_part OR {has_rows}) OVER its_group AS is_of_the_table
             FROM ({all}) AS all_rows {by_group}",
            has_rows = Lacking::ROWS.is_absent_from("stamp"),
        );
        // A group whose time is NULL never ages.
        let judged = format!(
            "SELECT *, is_mark AND is_of_the_table AND coalesce(earliest >= {own_cutoff}, NOT is_sealed) AS is_correction,
                 is_mark AND stamp & 1 = 1 AS is_deletion
             FROM ({dated}) AS dated",
            own_cutoff = instant("stamp"),
        );
        let is_accounted_for_by = |marks: &str| {
            format!(
                "bool_and(NOT is_part OR known_rows IS NOT NULL) OVER its_group
                 AND sum(CASE WHEN is_part THEN known_rows WHEN NOT is_mark OR {marks} THEN -row_count END) OVER its_group = 0"
            )
        };
        let sql = format!(
            "SELECT is_sealed OR earliest < {cutoff}, earliest >= {cutoff}, bool_or(is_correction) OVER its_group,
                 {are_in_table}, {are_in_table_and_marks}, tid, is_mark, is_deletion AND NOT is_correction, stamp, origin, {columns}
             FROM ({judged}) AS judged {by_group}",
            cutoff = cutoff.sql(),
            are_in_table = is_accounted_for_by("is_correction"),
            are_in_table_and_marks = is_accounted_for_by("is_correction OR is_deletion"),
        );
        Statement::over(self.memory, &self.computed_types(), &sql).run_over(computed, |row| {
            let Some(_is_mark) = row.get(6) else { return Ok(()) };
            let [is_history, is_young, has_correction] = [0, 1, 2].map(|column| row.is_true(column));
            let rows = match (row.is_true(3), row.is_true(4)) {
                (true, _) => Whereabouts::InTable,
                (false, true) => Whereabouts::InTableAndMarks,
                (false, false) => Whereabouts::Unknown,
            };
            let what = match (row.get(5).map(Tid::of), row.is_true(6)) {
                (None, _) => Staged::Computed,
                (Some(tid), true) => {
                    Staged::Mark { tid, has_expired_rows: row.is_true(7) && rows != Whereabouts::InTable }
                }
                (Some(tid), false) => Staged::Part(tid, Lacking(row.number(8))),
            };
            let stage = Stage { is_history, is_young, has_correction, rows };
            each(stage, StagedRow { what, origin: row.number(9), partial: &row.values()[10..] });
            Ok(())
        })
    }

    /// The cutoff, or the earliest event of any group that has a mark or reaches beyond it.
    ///
    /// The rows from then on show whether a group that has no part is as young as those after the cutoff make it look.
    pub fn start_of_open_groups(self, cutoff: Cutoff) -> Result<Cutoff> {
        let sql = format!(
            "SELECT least(min(low)::timestamptz, {cutoff})
             FROM (SELECT min(low) AS low FROM {rows} {by_group} HAVING bool_or(is_mark OR high >= {cutoff})) AS groups",
            cutoff = cutoff.sql(),
            rows = self.subquery("true"),
            by_group = group_by(&self.shape.key_names()),
        );
        // No finite time is too early for `instant`.
        const EARLIEST: i64 = -200_000_000_000_000_000;
        Ok(Cutoff(Statement::parse(self.memory, &sql).rows(|row| row.number(0))?[0].max(EARLIEST)))
    }

    /// How many rows of one origin the parts and marks of the live groups come to, and how many `computed` has in those.
    pub fn rows_of_live_groups(self, origin: i64, computed: &Tuplestore, cutoff: Cutoff) -> Result<LiveRows> {
        let mut rows = LiveRows::default();
        self.for_each_staged(&Among::All, computed, cutoff, |stage, row| {
            if !stage.is_history && row.origin == origin {
                let count = self.shape.row_count(row.partial);
                match row.what {
                    Staged::Part(..) => rows.counted += count,
                    Staged::Mark { .. } => rows.counted -= count,
                    Staged::Computed => rows.in_table += count,
                }
            }
        })?;
        Ok(rows)
    }
}

#[derive(Default)]
pub struct LiveRows {
    pub counted: i64,
    pub in_table: i64,
}
