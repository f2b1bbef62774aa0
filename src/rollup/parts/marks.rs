//! Queries of the groups that have a mark.

use super::groups::{GroupRows, has_origin};
use super::kind::{Kind, is_kind};
use super::shape::key_name;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::Tid;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::Statement;
use crate::pg::server::relation::Relation;
use crate::rollup::sql::{group_by, list, partition_by};

/// Up to so many marked groups are dealt into `RANGES` ranges. More are taken as one.
const MOST_DEALT: usize = 200;
const RANGES: usize = 16;

pub fn has_marks(table: &Relation) -> Result<bool> {
    let sql = format!("SELECT FROM ONLY {} WHERE {} LIMIT 1", table.name(), is_kind(&[Kind::Mark]));
    scoped(|memory| Statement::parse(memory, &sql).has_rows())
}

/// Something whose least and greatest value in a group the parts know.
#[derive(Clone, Copy, PartialEq)]
pub enum Bounded {
    Span,
    /// The key at this position.
    Key(usize),
}

impl Bounded {
    /// The columns that have its least and its greatest value.
    fn ends(self) -> (String, String) {
        match self {
            Self::Span => ("low".into(), "high".into()),
            Self::Key(position) => (key_name(position), key_name(position)),
        }
    }
}

/// The values that one [`Bounded`] has in some groups.
pub struct Bounds<'v> {
    /// The least and the greatest, unless all are NULL.
    pub ends: Option<(Value<'v>, Value<'v>)>,
    pub may_be_null: bool,
}

/// The marks of some origins, and the groups that have those.
#[derive(Clone, Copy)]
pub struct Marks<'r, 'a> {
    pub rows: GroupRows<'r, 'a>,
    pub origins: &'r [i64],
}

impl<'a> Marks<'_, 'a> {
    /// The origins that have a mark.
    pub fn origins(rows: GroupRows<'_, 'a>) -> Result<Vec<i64>> {
        let sql =
            format!("SELECT DISTINCT origin FROM {} WHERE {}", rows.shape.aliased(rows.table), is_kind(&[Kind::Mark]));
        Statement::parse(rows.memory, &sql).rows(|row| row.number(0))
    }

    /// The `ctid` of each part and each mark of the marked groups.
    pub fn all_rows_of_groups(self) -> Statement<'a> {
        let sql = format!(
            "SELECT tid FROM (SELECT tid, bool_or(is_mark) OVER ({same_group}) AS is_marked FROM {rows}) AS parts
             WHERE is_marked",
            same_group = partition_by(&self.rows.shape.key_names()),
            rows = self.subquery(),
        );
        Statement::parse(self.rows.memory, &sql)
    }

    /// A query of `input`, which holds partial rows. For each whose group has a mark, it gives the `ctid` of the
    /// group's first mark and then that row, in the order of those `ctid`s.
    pub fn pair_with_partial_rows(self) -> Statement<'a> {
        let shape = self.rows.shape;
        let keys = shape.key_names();
        let others = shape.names_after_keys();
        let columns = list(keys.iter().chain(&others));

        // The partial rows have no `tid`, and the marks have nothing but that and their keys.
        let both = format!(
            "SELECT NULL::tid AS tid, * FROM input AS computed ({columns})
             UNION ALL SELECT tid, {keys_alone} FROM {rows} WHERE is_mark",
            keys_alone = list(keys.iter().map(String::as_str).chain(others.iter().map(|_| "NULL"))),
            rows = self.subquery(),
        );
        // A window pairs them by the keys' own equality, with NULL equal to NULL. A join would not.
        let paired = format!("SELECT min(tid) OVER ({}) AS mark, * FROM ({both}) AS both_kinds", partition_by(&keys));
        let sql = format!(
            "SELECT mark, {columns} FROM ({paired}) AS paired WHERE tid IS NULL AND mark IS NOT NULL ORDER BY mark"
        );
        Statement::over(self.rows.memory, &shape.partial_types(), &sql)
    }

    /// Deals the marked groups into a few ranges, and gives what `read` makes of each: it has the bounds of each of
    /// `bounded`. With `only`, there is just the group whose first mark that is.
    pub fn ranges<T>(
        self,
        bounded: &[Bounded],
        only: Option<Tid>,
        mut read: impl FnMut(&[Bounds<'_>]) -> T,
    ) -> Result<Vec<T>> {
        let keys = self.rows.shape.key_names();
        let ends: Vec<_> = bounded.iter().map(|each| each.ends()).collect();

        // One row for each marked group, with the span of all its parts and marks.
        let marked = format!(
            "SELECT {columns} FROM {rows} {by_group} HAVING {is_wanted}",
            columns = list(keys.iter().map(String::as_str).chain(["min(low) AS low", "max(high) AS high"])),
            rows = self.subquery(),
            by_group = group_by(&keys),
            is_wanted = match only {
                Some(only) => format!("min(tid) FILTER (WHERE is_mark) = '{only}'"),
                None => "bool_or(is_mark)".into(),
            },
        );
        // Neighbours share a range. If there are too many groups, `tile` is NULL for all.
        let tiled = format!(
            "SELECT *, CASE WHEN count(*) OVER () <= {MOST_DEALT} THEN ntile({RANGES}) OVER (ORDER BY {order}) END AS tile
             FROM ({marked}) AS marked",
            order = list(ends.iter().map(|(low, _)| low)),
        );
        // Many types that have an order have no `min` and `max`, but any has percentiles.
        const COLUMNS_EACH: usize = 3;
        let bounds = ends.iter().map(|(low, high)| {
            format!(
                "percentile_disc(0) WITHIN GROUP (ORDER BY {low}), percentile_disc(1) WITHIN GROUP (ORDER BY {high}),
                 bool_or({low} IS NULL)"
            )
        });
        let sql = format!("SELECT {} FROM ({tiled}) AS tiled GROUP BY tile", list(bounds));

        Statement::parse(self.rows.memory, &sql).rows(|row| {
            let bounds = |(position, &each): (usize, &Bounded)| {
                let first = COLUMNS_EACH * position;
                // The ends of a span do not tell whether it was ever NULL.
                let may_be_null = each == Bounded::Span || row.is_true(first + 2);
                Bounds { ends: row.get(first).zip(row.get(first + 1)), may_be_null }
            };
            read(&bounded.iter().enumerate().map(bounds).collect::<Vec<_>>())
        })
    }

    fn subquery(self) -> String {
        self.rows.subquery(&has_origin(self.origins))
    }
}
