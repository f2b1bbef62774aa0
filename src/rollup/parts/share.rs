//! Choosing a bounded number of rows that are worth uniting, through the index of the parts.

use sketch::rollup::pacing::{SHARE_BYTES, SHARE_NEIGHBOURS, SHARE_ROWS};

use super::groups::{GroupRows, term_bytes};
use super::kind::{Kind, is_kind};
use crate::error::Result;
use crate::pg::datum::Tid;
use crate::pg::server::Statement;
use crate::rollup::sql::list;

pub struct Share {
    /// The first fresh parts in the index, the merged parts of their groups, and the first marks.
    pub tids: Vec<Tid>,
    /// Whether it has all the fresh parts.
    pub has_all_fresh: bool,
}

pub fn share(rows: GroupRows<'_, '_>) -> Result<Share> {
    let fresh = within_budget(rows, &first_of_kind(rows, Kind::Fresh))?;
    // A part that is larger than the budget is no reason for another share.
    let has_all_fresh = fresh.tids.is_empty() || (fresh.left_out == 0 && (fresh.tids.len() as u64) < SHARE_ROWS);
    let mut tids = fresh.tids;
    if !tids.is_empty() {
        let merged = within_budget(rows, &merged_parts_beside(rows, &tids)?)?;
        tids.extend(merged.tids);
    }
    tids.extend(within_budget(rows, &first_of_kind(rows, Kind::Mark))?.tids);
    Ok(Share { tids, has_all_fresh })
}

/// A query of the first rows of a kind in the index: the `ctid` of each, and the size of its terms.
fn first_of_kind(rows: GroupRows<'_, '_>, kind: Kind) -> String {
    format!(
        "SELECT ctid, {bytes} FROM {table} WHERE {is_wanted} ORDER BY {order} LIMIT {SHARE_ROWS}",
        bytes = term_bytes(rows.shape),
        table = rows.shape.aliased(rows.table),
        is_wanted = is_kind(&[kind]),
        order = list(rows.shape.indexed_columns()),
    )
}

/// The same for the merged parts of the groups that have these rows.
fn merged_parts_beside(rows: GroupRows<'_, '_>, tids: &[Tid]) -> Result<String> {
    let beside = rows.beside(tids, &[Kind::Merged], &format!("ctid, {}", term_bytes(rows.shape)))?;
    Ok(format!("{beside} LIMIT {SHARE_NEIGHBOURS}"))
}

#[derive(Default)]
struct Chosen {
    tids: Vec<Tid>,
    left_out: usize,
}

/// Those rows of such a query that fit into the bytes of a share.
fn within_budget(rows: GroupRows<'_, '_>, sql: &str) -> Result<Chosen> {
    let (mut chosen, mut budget) = (Chosen::default(), SHARE_BYTES);
    Statement::parse(rows.memory, sql).run(|row| {
        if row.number(1) <= budget {
            budget -= row.number(1);
            chosen.tids.push(row.tid(0));
        } else {
            chosen.left_out += 1;
        }
        Ok(())
    })?;
    Ok(chosen)
}
