//! Parts that a restore of data alone has put beside those that were there.
//!
//! Each such load brings a control row, and its parts have the `xmin` of that.

use std::collections::BTreeSet;

use super::groups::GroupRows;
use super::kind::Kind;
use super::notes::Notes;
use crate::error::Result;
use crate::pg::server::{Statement, transaction};
use crate::rollup::sql::{group_by, list, partition_by};

pub struct Loads {
    /// The transaction of each control row but the oldest, from the earliest on. There is at least one.
    xids: Vec<u32>,
    /// Whether each brought its rows in that one transaction, which a dump made of `INSERT`s does not.
    pub are_atomic: bool,
    /// Whether two of the control rows have one lineage, so that their parts are copies of one history.
    pub are_related: bool,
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
        let lineages: BTreeSet<_> = notes.of_kind(Kind::Control).iter().map(|control| control.note.digest).collect();
        let are_related = lineages.len() <= xids.len();
        (!xids.is_empty()).then_some(Self { xids, are_atomic, are_related })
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

    /// A query of the parts, with the number of the load that each came with as `copy`.
    fn copies(&self, rows: GroupRows<'_, '_>) -> String {
        // What was there before any load is copy 0. What was written after the last is no copy, and stays.
        format!(
            "SELECT * FROM (
                 SELECT *, CASE WHEN writer::text::int8 IN ({xids}) THEN writer::text::int8 WHEN {is_earlier} THEN 0 END AS copy
                 FROM {parts}
             ) AS parts WHERE copy IS NOT NULL",
            xids = list(&self.xids),
            is_earlier = self.is_earlier(),
            parts = rows.subquery("true"),
        )
    }

    /// Whether each group that has several copies has the number of rows of each. The first format lacks those.
    pub fn can_be_ranked(&self, rows: GroupRows<'_, '_>) -> Result<bool> {
        let sql = format!(
            "SELECT FROM ({copies}) AS copies {by_group} HAVING min(copy) < max(copy) AND bool_or({size} IS NULL) LIMIT 1",
            copies = self.copies(rows),
            by_group = group_by(&rows.shape.key_names()),
            size = rows.shape.known_rows(),
        );
        Ok(!Statement::parse(rows.memory, &sql).has_rows()?)
    }

    /// Whether nothing speaks against their having counted different rows.
    pub fn may_be_shards(&self, rows: GroupRows<'_, '_>) -> Result<bool> {
        // Copies of one history that were upgraded apart have a lineage each.
        Ok(!self.are_related && self.can_be_ranked(rows)?)
    }

    /// The `ctid` of each part for whose group another load, or the rollup itself, has counted more rows. Where that
    /// is not known, the earliest copy stays.
    pub fn lesser_copies<'a>(&self, rows: GroupRows<'_, 'a>) -> Statement<'a> {
        let keys = rows.shape.key_names();
        let same_group = partition_by(&keys);
        let sized = format!(
            "SELECT {columns}, CASE WHEN bool_and({size} IS NOT NULL) OVER ({same_group}) THEN sum({size}) OVER ({same_copy}) END AS size
             FROM ({copies}) AS copies",
            columns = list(keys.iter().map(String::as_str).chain(["tid", "copy"])),
            size = rows.shape.known_rows(),
            same_copy = partition_by(&[keys.as_slice(), &["copy".into()]].concat()),
            copies = self.copies(rows),
        );
        let ranked = format!(
            "SELECT tid, copy, first_value(copy) OVER ({same_group} ORDER BY size DESC, copy) AS greatest FROM ({sized}) AS sized"
        );
        Statement::parse(rows.memory, &format!("SELECT tid FROM ({ranked}) AS ranked WHERE copy <> ranked.greatest"))
    }
}
