//! Choosing a bounded number of rows that are worth uniting, through the index of the parts.

use sketch::rollup::pacing::{SHARE_BYTES, SHARE_ROWS};

use super::groups::{GroupRows, has_tid, term_bytes};
use super::kind::{Kind, is_kind};
use super::shape::INDEXED_KEYS;
use crate::error::Result;
use crate::pg::datum::Tid;
use crate::pg::server::Statement;
use crate::pg::tree::Expr;
use crate::rollup::sql::list;

/// The first fresh parts in the order of their keys, the merged parts that lie among those, and the first marks.
pub fn share(rows: GroupRows<'_, '_>) -> Result<Vec<Tid>> {
    let mut share = within_budget(first(rows, Kind::Fresh))?;
    if !share.is_empty() {
        let merged = first(rows, Kind::Merged);
        let lies_among = enclosing_conditions(rows, &share, &merged.columns()[FIRST_KEY..])?;
        share.extend(within_budget(merged.restrict(lies_among))?);
    }
    share.extend(within_budget(first(rows, Kind::Mark))?);
    Ok(share)
}

/// Where the keys start among the columns of [`first`].
const FIRST_KEY: usize = 2;

fn indexed_keys(rows: GroupRows<'_, '_>) -> Vec<String> {
    rows.shape.key_names().into_iter().take(INDEXED_KEYS).collect()
}

/// The first rows of a kind in the index: the `ctid` of each, the size of its terms, and its indexed keys.
fn first<'a>(rows: GroupRows<'_, 'a>, kind: Kind) -> Statement<'a> {
    let keys = indexed_keys(rows);
    let sql = format!(
        "SELECT {columns} FROM {table} WHERE {is_wanted} ORDER BY {order} LIMIT {SHARE_ROWS}",
        columns = list(["ctid".into(), term_bytes(rows.shape)].iter().chain(&keys)),
        table = rows.shape.aliased(rows.table),
        is_wanted = is_kind(&[kind]),
        order = list(["kind".into()].iter().chain(&keys)),
    );
    Statement::parse(rows.memory, &sql)
}

/// Those rows of such a query that fit into the bytes of a share.
fn within_budget(query: Statement<'_>) -> Result<Vec<Tid>> {
    let (mut chosen, mut budget) = (Vec::new(), SHARE_BYTES);
    query.run(|row| {
        if row.number(1) <= budget {
            budget -= row.number(1);
            chosen.push(row.tid(0));
        }
        Ok(())
    })?;
    Ok(chosen)
}

/// Conditions on these columns of the keys that the index serves, and that the rows with these `ctid`s all meet.
fn enclosing_conditions<'a>(rows: GroupRows<'_, 'a>, tids: &[Tid], keys: &[Expr<'a>]) -> Result<Vec<Expr<'a>>> {
    let memory = rows.memory;
    let mut conditions = Vec::new();
    for (name, &key) in indexed_keys(rows).iter().zip(keys) {
        // Many types that have an order have no `min` and `max`, but any has percentiles.
        let sql = format!(
            "SELECT percentile_disc(0) WITHIN GROUP (ORDER BY {name}), percentile_disc(1) WITHIN GROUP (ORDER BY {name}),
                 bool_or({name} IS NULL) FROM {} WHERE {}",
            rows.shape.aliased(rows.table),
            has_tid(tids),
        );
        Statement::parse(memory, &sql).run(|row| {
            let (ends, may_be_null) = (row.get(0).zip(row.get(1)), row.is_true(2));
            match ends {
                None => conditions.push(key.is_null(memory)),
                // An index scan cannot take a range or NULL.
                Some(_) if may_be_null => {}
                Some((low, high)) => {
                    conditions.push(key.between(memory, Expr::literal(memory, low), Expr::literal(memory, high)));
                }
            }
            Ok(())
        })?;
    }
    Ok(conditions)
}
