//! Queries of the rows that belong to groups: the parts and the marks.

use sketch::rollup::pacing::Backlog;

use super::kind::{Kind, is_kind};
use super::lacking::{self, Lacking};
use super::shape::{Shape, key_name, skipped_name, value_count_name};
use super::terms::merged_terms;
use crate::error::Result;
use crate::pg::datum::Tid;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::Statement;
use crate::pg::server::relation::Relation;
use crate::pg::{MemoryContext, Value};
use crate::rollup::sql::{group_by, list};

/// What waits for a merge. A tally counts as a fresh part.
pub fn backlog(table: &Relation) -> Result<Backlog> {
    let is_mark = is_kind(&[Kind::Mark]);
    let sql = format!(
        "SELECT count(*) FILTER (WHERE NOT {is_mark}), count(*) FILTER (WHERE {is_mark}) FROM ONLY {} WHERE {}",
        table.name(),
        is_kind(&[Kind::Fresh, Kind::Tally, Kind::Mark]),
    );
    let read = |memory: MemoryContext<'_>| {
        Statement::parse(memory, &sql).rows(|row| Backlog { fresh: row.number(0) as u64, marks: row.number(1) as u64 })
    };
    Ok(scoped(read)?[0])
}

/// Whether a merge unites a group's parts that come from different tables.
#[derive(Clone, Copy)]
pub enum Origins {
    Apart,
    /// Nor does it unite marks, each of which has its own date.
    ApartWithDatedMarks,
    /// The united part has the origin 0.
    Together,
}

/// The rows that a query looks at.
pub enum Among {
    All,
    These(Vec<Tid>),
}

/// A part or a mark, as compaction sees it.
pub struct SizedPart {
    pub tid: Tid,
    /// The same for all rows that may be united, and for no others.
    pub group: i64,
    /// The stored size of its terms.
    pub bytes: i64,
    pub is_fresh: bool,
    pub is_mark: bool,
}

/// The parts and marks of one rollup.
#[derive(Clone, Copy)]
pub struct GroupRows<'r, 'a> {
    /// Where its statements are parsed.
    pub memory: MemoryContext<'a>,
    pub table: &'r Relation,
    pub shape: &'r Shape,
}

impl<'a> GroupRows<'_, 'a> {
    /// The `ctid` of each, and of each seal.
    pub fn all(self) -> Statement<'a> {
        Statement::parse(self.memory, &format!("SELECT tid FROM {}", self.subquery_with_seals()))
    }

    /// The same, with its first key.
    pub fn with_first_key(self) -> Statement<'a> {
        Statement::parse(self.memory, &format!("SELECT tid, {} FROM {}", key_name(0), self.subquery_with_seals()))
    }

    /// How many groups have a mark.
    pub fn marked_groups(self) -> Result<i64> {
        let (marks, by_group) = (self.subquery(&is_kind(&[Kind::Mark])), group_by(&self.shape.key_names()));
        let sql = format!("SELECT count(*) FROM (SELECT FROM {marks} {by_group} HAVING count(*) > 0) AS marked");
        Ok(Statement::parse(self.memory, &sql).rows(|row| row.number(0))?[0])
    }

    /// Whether a group that has a mark has any row of these origins.
    pub fn has_marked_group_in(self, origins: &[i64]) -> Result<bool> {
        let (rows, by_group) = (self.subquery("true"), group_by(&self.shape.key_names()));
        let sql = format!(
            "SELECT FROM {rows} {by_group} HAVING bool_or(is_mark) AND bool_or({}) LIMIT 1",
            has_origin(origins)
        );
        Statement::parse(self.memory, &sql).has_rows()
    }

    /// The `ctid` of each that has none of these origins.
    pub fn of_other_origins(self, origins: &[i64]) -> Statement<'a> {
        let rows = self.subquery(&format!("NOT {}", has_origin(origins)));
        Statement::parse(self.memory, &format!("SELECT tid FROM {rows}"))
    }

    /// Lends each in turn, group after group.
    pub fn for_each_by_group(
        self,
        among: &Among,
        origins: Origins,
        mut each: impl FnMut(SizedPart) -> Result<()>,
    ) -> Result<()> {
        // Sorting numbers the groups by the keys' own equality.
        let (unit, bytes) = (self.unit(origins), term_bytes(self.shape));
        let columns = format!("tid, dense_rank() OVER (ORDER BY {unit}), {bytes}, is_fresh, is_mark");
        let is_wanted = match origins {
            Origins::ApartWithDatedMarks => format!("NOT {}", is_kind(&[Kind::Mark])),
            Origins::Apart | Origins::Together => "true".into(),
        };
        let rows = self.subquery_among(among, &is_wanted);
        Statement::parse(self.memory, &format!("SELECT {columns} FROM {rows}")).run(|row| {
            each(SizedPart {
                tid: row.tid(0),
                group: row.number(1),
                bytes: row.number(2),
                is_fresh: row.is_true(3),
                is_mark: row.is_true(4),
            })
        })
    }

    /// Unites these rows into one for each of their groups, and lends its kind, its origin, what it lacks and its
    /// partial row.
    pub fn unite(
        self,
        origins: Origins,
        tids: &[Tid],
        mut each: impl FnMut(Kind, i64, Lacking, &[Option<Value<'_>>]),
    ) -> Result<()> {
        let unit = self.unit(origins);
        let mut columns = vec![lacking::MERGED.into(), unit.clone()];
        columns.extend(merged_terms(self.shape));
        if self.shape.span.is_some() {
            columns.push("min(low), max(high)".into());
        }
        // History from the first format has no counts, and neither has a part that takes in some of that.
        let sum_if_known = |count: String| format!("CASE WHEN count({count}) = count(*) THEN sum({count})::int8 END");
        columns.extend(self.shape.count_names().into_iter().map(sum_if_known));
        let rows = self.decoded(&has_tid(tids));
        let sql = format!("SELECT {} FROM {rows} GROUP BY {unit}", list(columns));
        scoped(|memory| {
            Statement::parse(memory, &sql).run(|row| {
                let kind = if row.is_true(2) { Kind::Mark } else { Kind::Merged };
                each(kind, row.number(1), Lacking(row.number(0)), &row.values()[3..]);
                Ok(())
            })
        })
    }

    /// What rows have in common if they may be united: the origin, whether they are marks, and the keys.
    fn unit(self, origins: Origins) -> String {
        let origin = match origins {
            Origins::Apart | Origins::ApartWithDatedMarks => "origin",
            Origins::Together => "0::int8",
        };
        list([origin.to_string(), "is_mark".into()].into_iter().chain(self.shape.key_names()))
    }

    /// For a `FROM`, those that meet a condition on the table's own columns. It hides how a row is stored: it has
    /// `tid`, `writer`, `origin`, `is_mark`, `is_fresh`, `is_seal`, `stamp`, and the columns of a partial row.
    pub(super) fn subquery(self, condition: &str) -> String {
        self.decoded(&format!("{} AND {condition}", is_kind(&Kind::OF_GROUPS)))
    }

    pub(super) fn subquery_with_seals(self) -> String {
        self.decoded(&is_kind(&[Kind::OF_GROUPS.as_slice(), &[Kind::Seal]].concat()))
    }

    pub(super) fn subquery_of_seals(self) -> String {
        self.decoded(&is_kind(&[Kind::Seal]))
    }

    /// Like [`Self::subquery`], for some of them.
    pub(super) fn subquery_among(self, among: &Among, condition: &str) -> String {
        match among {
            Among::All => self.subquery(condition),
            // A test of their kind would have the planner read the index for all of those.
            Among::These(tids) => self.decoded(&format!("{} AND {condition}", has_tid(tids))),
        }
    }

    fn decoded(self, condition: &str) -> String {
        let mut columns = vec![
            "ctid AS tid".to_string(),
            "xmin AS writer".into(),
            "origin".into(),
            format!("{} AS is_mark", is_kind(&[Kind::Mark])),
            format!("{} AS is_fresh", is_kind(&[Kind::Fresh])),
            format!("{} AS is_seal", is_kind(&[Kind::Seal])),
            "stamp".into(),
            "low".into(),
            "coalesce(high, low) AS high".into(),
            "number AS row_count".into(),
        ];
        let value_count =
            |sketch| format!("number - coalesce({}, 0) AS {}", skipped_name(sketch), value_count_name(sketch));
        columns.extend((0..self.shape.value_counts).map(value_count));
        columns.extend(self.shape.whole_keys());
        columns.extend(self.shape.term_names());
        format!("(SELECT {} FROM {} WHERE {condition}) AS parts", list(columns), self.shape.aliased(self.table))
    }
}

/// A condition for the rows of these origins. Under `IS TRUE`, the subquery stays a hashed test and is no join.
pub(super) fn has_origin(origins: &[i64]) -> String {
    format!("(origin IN (SELECT unnest('{{{}}}'::int8[]))) IS TRUE", list(origins))
}

pub(super) fn has_tid(tids: &[Tid]) -> String {
    format!("ctid = ANY ('{{{}}}')", list(tids.iter().map(|tid| format!("\"{tid}\""))))
}

/// The stored size of a row's terms. `pg_column_size` reads no value that is toasted.
pub(super) fn term_bytes(shape: &Shape) -> String {
    let sizes = shape.term_names().into_iter().map(|term| format!(" + coalesce(pg_column_size({term}), 0)"));
    format!("0::int8{}", sizes.collect::<String>())
}
