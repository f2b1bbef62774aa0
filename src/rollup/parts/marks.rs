//! Queries of the groups that have a mark.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::groups::{Among, GroupRows, has_origin};
use super::kind::{KeyColumns, Kind};
use super::shape::key_name;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::Tid;
use crate::pg::server::Statement;
use crate::pg::server::lookup::{self, Visibility};
use crate::pg::server::relation::Relation;
use crate::rollup::sql::{group_by, list, partition_by};

/// Up to so many marked groups are dealt into `RANGES` ranges. More are taken as one.
const MOST_DEALT: usize = 200;
const RANGES: usize = 16;

pub fn has_marks(table: &Relation) -> bool {
    let (column, mut has_one) = (table.column_number("kind"), false);
    for letter in [KeyColumns::Indexed, KeyColumns::Long].map(|keys| Kind::Mark.letter(keys)) {
        lookup::for_each_with_letter(table, (column, letter), [], Visibility::Snapshot, |_| {
            has_one = true;
            ControlFlow::Break(())
        });
    }
    has_one
}

/// Something whose least and greatest value in a group the parts know.
#[derive(Clone, Copy, PartialEq)]
pub enum Bounded {
    /// It is NULL only where the key at this position is, if there is such a key.
    Span { strict_key: Option<usize> },
    /// The key at this position.
    Key(usize),
}

impl Bounded {
    /// The columns that have its least and its greatest value.
    fn ends(self) -> (String, String) {
        match self {
            Self::Span { .. } => ("low".into(), "high".into()),
            Self::Key(position) => (key_name(position), key_name(position)),
        }
    }

    /// A condition for the groups in some row of which it may be NULL. The ends of a span do not tell that.
    fn may_be_null(self) -> String {
        match self {
            Self::Key(position) | Self::Span { strict_key: Some(position) } => {
                format!("{} IS NULL", key_name(position))
            }
            Self::Span { strict_key: None } => "true".into(),
        }
    }
}

/// The values that one [`Bounded`] has in some groups.
pub struct Bounds<'v> {
    /// The least and the greatest, unless all are NULL.
    pub ends: Option<(Value<'v>, Value<'v>)>,
    pub may_be_null: bool,
}

/// How marked groups are dealt into ranges.
#[derive(Clone, Copy)]
pub enum Dealing {
    /// Into a few, which one condition can name.
    Few,
    /// Into as many as there can be, if no two may share a value of this. They come in its order.
    Disjoint(Bounded),
}

impl Dealing {
    /// A query of `marked`, with the number of each group's range as `tile`.
    fn tiles(self, bounded: &[Bounded]) -> String {
        match self {
            // Neighbours share a range. If there are too many groups, `tile` is NULL for all.
            Self::Few => format!(
                "SELECT *, CASE WHEN count(*) OVER () <= {MOST_DEALT} THEN ntile({RANGES}) OVER (ORDER BY {order}) END AS tile
                 FROM marked",
                order = list(bounded.iter().map(|each| each.ends().0)),
            ),
            Self::Disjoint(Bounded::Key(position)) => {
                format!("SELECT *, dense_rank() OVER (ORDER BY {}) AS tile FROM marked", key_name(position))
            }
            // A span starts a range if it begins after all those before it have ended.
            Self::Disjoint(Bounded::Span { .. }) => "SELECT *, count(*) FILTER (WHERE low > reach) OVER (ORDER BY low) AS tile
                 FROM (SELECT *, max(high) OVER (ORDER BY low ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS reach
                       FROM marked) AS reached"
                .into(),
        }
    }
}

/// The marks of some origins, and the groups that have those.
#[derive(Clone, Copy)]
pub struct Marks<'r, 'a> {
    pub rows: GroupRows<'r, 'a>,
    /// They include all rows of the groups that are asked about.
    pub among: &'r Among,
    pub origins: &'r [i64],
    /// Only the group whose first mark this is.
    pub only: Option<Tid>,
}

impl<'a> Marks<'_, 'a> {
    /// For each origin that has marks, those and its parts of their groups.
    pub fn by_origin(rows: GroupRows<'_, 'a>) -> Result<BTreeMap<i64, Vec<Tid>>> {
        let sql = format!(
            "SELECT origin, tid FROM (SELECT origin, tid, bool_or(is_mark) OVER ({same_group}) AS is_marked FROM {rows}) AS parts
             WHERE is_marked",
            same_group = partition_by(&[vec!["origin".into()], rows.shape.key_names()].concat()),
            rows = rows.subquery_among(&rows.around_kinds(&[Kind::Mark])?, "true"),
        );
        let mut by_origin = BTreeMap::<i64, Vec<Tid>>::new();
        Statement::parse(rows.memory, &sql).run(|row| {
            by_origin.entry(row.number(0)).or_default().push(row.tid(1));
            Ok(())
        })?;
        Ok(by_origin)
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
        let is_wanted = self.only.map_or("mark IS NOT NULL".into(), |only| format!("mark = '{only}'"));
        let sql =
            format!("SELECT mark, {columns} FROM ({paired}) AS paired WHERE tid IS NULL AND {is_wanted} ORDER BY mark");
        Statement::over(self.rows.memory, &shape.partial_types(), &sql)
    }

    /// Deals the marked groups into ranges, and gives what `read` makes of each: it has the bounds of each of `bounded`.
    pub fn ranges<T>(
        self,
        bounded: &[Bounded],
        dealing: Dealing,
        mut read: impl FnMut(&[Bounds<'_>]) -> T,
    ) -> Result<Vec<T>> {
        let keys = self.rows.shape.key_names();

        // One row for each marked group, with the span of all its parts and marks.
        let marked = format!(
            "SELECT {columns} FROM {rows} {by_group} HAVING {is_wanted}",
            columns = list(keys.iter().map(String::as_str).chain(["min(low) AS low", "max(high) AS high"])),
            rows = self.subquery(),
            by_group = group_by(&keys),
            is_wanted = match self.only {
                Some(only) => format!("min(tid) FILTER (WHERE is_mark) = '{only}'"),
                None => "bool_or(is_mark)".into(),
            },
        );
        // Many types that have an order have no `min` and `max`, but any has percentiles.
        const COLUMNS_EACH: usize = 3;
        let bounds = bounded.iter().map(|each| {
            let ((low, high), may_be_null) = (each.ends(), each.may_be_null());
            format!(
                "percentile_disc(0) WITHIN GROUP (ORDER BY {low}), percentile_disc(1) WITHIN GROUP (ORDER BY {high}),
                 bool_or({may_be_null})"
            )
        });
        let (bounds, tiled) = (list(bounds), dealing.tiles(bounded));
        let sql =
            format!("WITH marked AS ({marked}) SELECT {bounds} FROM ({tiled}) AS tiled GROUP BY tile ORDER BY tile");

        Statement::parse(self.rows.memory, &sql).rows(|row| {
            let bounds = |position: usize| {
                let first = COLUMNS_EACH * position;
                Bounds { ends: row.get(first).zip(row.get(first + 1)), may_be_null: row.is_true(first + 2) }
            };
            read(&(0..bounded.len()).map(bounds).collect::<Vec<_>>())
        })
    }

    fn subquery(self) -> String {
        self.rows.subquery_among(self.among, &has_origin(self.origins))
    }
}
