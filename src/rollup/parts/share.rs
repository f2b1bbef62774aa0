//! Choosing a bounded number of rows that are worth uniting, through the index of the parts.

use sketch::rollup::pacing::{SHARE_BYTES, SHARE_NEIGHBOURS, SHARE_ROWS};

use super::groups::{GroupRows, has_tid, term_bytes};
use super::kind::{Kind, is_kind};
use crate::error::Result;
use crate::pg::catalog::names;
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

/// Whether the parts still have their index. Without it, each lookup of [`share`] would read them all.
pub fn has_index(rows: GroupRows<'_, '_>) -> bool {
    rows.table.btree_starting_with(&rows.shape.indexed_column_numbers()).is_some()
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

/// The same for the merged parts whose indexed keys are those of one of these rows.
fn merged_parts_beside(rows: GroupRows<'_, '_>, tids: &[Tid]) -> Result<String> {
    let (table, keys) = (rows.shape.aliased(rows.table), rows.shape.indexed_keys());
    // The constant is for a rollup that has no keys.
    let distinct = |columns: Vec<String>| {
        let columns = list(columns.into_iter().chain(["true".into()]));
        format!("SELECT DISTINCT {columns} FROM {table} WHERE {}", has_tid(tids))
    };

    // No index finds a key that is equal or else NULL. So each pattern of NULLs among the keys has a branch of its own.
    let patterns = distinct(keys.iter().map(|key| format!("num_nulls({key}) = 1")).collect());
    let patterns = Statement::parse(rows.memory, &patterns)
        .rows(|row| (0..keys.len()).map(|position| row.is_true(position)).collect::<Vec<_>>())?;
    let branch = |are_null: Vec<bool>| {
        let mut conditions = vec![is_kind(&[Kind::Merged])];
        for ((key, key_type), is_null) in keys.iter().zip(&rows.shape.keys).zip(are_null) {
            let (own, wanted) = (format!("parts.{key}"), format!("wanted.{key}"));
            conditions.push(match is_null {
                // Of a row, this asks about the value itself and not its fields.
                true => format!("{own} IS NOT DISTINCT FROM NULL AND num_nulls({wanted}) = 1"),
                false => names::equality(&own, &wanted, key_type.oid),
            });
        }
        // `OFFSET` keeps it a lookup for each group.
        format!(
            "SELECT found.* FROM wanted, LATERAL (SELECT ctid, {} FROM {table} WHERE {} OFFSET 0) AS found",
            term_bytes(rows.shape),
            conditions.join(" AND "),
        )
    };
    let branches: Vec<_> = patterns.into_iter().map(branch).collect();
    let wanted = distinct(keys.clone());
    Ok(format!("WITH wanted AS MATERIALIZED ({wanted}) {} LIMIT {SHARE_NEIGHBOURS}", branches.join(" UNION ALL ")))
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
