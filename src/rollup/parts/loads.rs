//! Parts that a restore of data alone has put beside those that were there.
//!
//! Each such load brings a control row, and its parts have the `xmin` of that.

use super::groups::GroupRows;
use super::kind::Kind;
use super::notes::Notes;
use crate::error::Result;
use crate::pg::server::{Statement, transaction};
use crate::rollup::sql::{list, partition_by};

pub struct Loads {
    /// The transaction of each control row but the oldest, from the earliest on. There is at least one.
    xids: Vec<u32>,
    /// Whether each brought its rows in that one transaction, which a dump made of `INSERT`s does not.
    pub are_atomic: bool,
}

impl Loads {
    /// `None` unless there are several control rows.
    pub fn of(notes: &Notes) -> Option<Self> {
        let mut xids: Vec<_> = notes.of_kind(Kind::Control).iter().map(|control| control.xmin).collect();
        let first = *xids.first()?;
        xids.sort_by_key(|&xid| (!transaction::precedes(xid, first), xid.wrapping_sub(first)));
        xids.remove(0);
        let has_other_notes = |xid| notes.all().iter().any(|each| each.xmin == xid && each.note.kind != Kind::Control);
        let are_atomic = xids.iter().copied().all(has_other_notes);
        (!xids.is_empty()).then_some(Self { xids, are_atomic })
    }

    /// A condition for the rows that were written before the last load.
    fn is_earlier(&self) -> String {
        format!("age(writer) > age('{}'::xid)", self.xids.last().expect("there is a load"))
    }

    /// Whether there were parts before the last load.
    pub fn found_parts(&self, rows: GroupRows<'_, '_>) -> Result<bool> {
        let sql = format!("SELECT FROM {} WHERE {} LIMIT 1", rows.subquery("true"), self.is_earlier());
        Statement::parse(rows.memory, &sql).has_rows()
    }

    /// The `ctid` of each part for whose group another load, or the rollup itself, has counted more rows.
    pub fn lesser_copies<'a>(&self, rows: GroupRows<'_, 'a>) -> Statement<'a> {
        let keys = rows.shape.key_names();
        // What was there before any load is copy 0. What was written after the last is no copy, and stays.
        let copies = format!(
            "SELECT *, CASE WHEN writer::text::int8 IN ({xids}) THEN writer::text::int8 WHEN {is_earlier} THEN 0 END AS copy
             FROM {parts}",
            xids = list(&self.xids),
            is_earlier = self.is_earlier(),
            parts = rows.subquery("true"),
        );
        let sized = format!(
            "SELECT {columns}, bool_or({rows} IS NULL) OVER same_copy AS is_old, sum({rows}) OVER same_copy AS size,
                 max(high) OVER same_copy AS latest
             FROM ({copies}) AS copies WHERE copy IS NOT NULL WINDOW same_copy AS ({same_copy})",
            columns = list(keys.iter().map(String::as_str).chain(["tid", "copy"])),
            rows = rows.shape.known_rows(),
            same_copy = partition_by(&[keys.as_slice(), &["copy".into()]].concat()),
        );
        // A copy that goes back to the first format may have any size. Of two such, the later one has more.
        let greatest_first = "is_old DESC, CASE WHEN NOT is_old THEN size END DESC, latest DESC NULLS LAST, copy";
        let ranked = format!(
            "SELECT tid, copy, first_value(copy) OVER ({same_group} ORDER BY {greatest_first}) AS greatest
             FROM ({sized}) AS sized",
            same_group = partition_by(&keys),
        );
        Statement::parse(rows.memory, &format!("SELECT tid FROM ({ranked}) AS ranked WHERE copy <> ranked.greatest"))
    }
}
