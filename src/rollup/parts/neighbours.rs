//! Finding the rows of a few groups through the index, so that the cost follows their number and not the rollup's size.

use super::groups::{Among, GroupRows, has_tid};
use super::kind::{KeyColumns, Kind, is_kind, is_kind_with};
use crate::error::Result;
use crate::pg::catalog::names;
use crate::pg::datum::Tid;
use crate::pg::server::Statement;
use crate::rollup::sql::list;

/// A lookup takes about as long as it does to read so many rows in a scan.
const ROWS_FOR_A_LOOKUP: u64 = 20;
const FEWEST_LOOKUPS: u64 = 16;
const MOST_LOOKUPS: u64 = 20_000;

impl GroupRows<'_, '_> {
    /// Whether the parts still have their index. Without it, each lookup would read them all.
    pub fn has_index(self) -> bool {
        self.table.btree_starting_with(&self.shape.indexed_column_numbers()).is_some()
    }

    /// At least all rows of the groups that have a row of one of these kinds.
    pub fn around_kinds(self, kinds: &[Kind]) -> Result<Among> {
        self.around(&is_kind(kinds))
    }

    /// At least all rows of the group that has this one.
    pub fn around_row(self, tid: Tid) -> Result<Among> {
        self.around(&has_tid(&[tid]))
    }

    fn around(self, is_wanted: &str) -> Result<Among> {
        if !self.has_index() {
            return Ok(Among::All);
        }
        let table = self.shape.aliased(self.table);
        let is_long = is_kind_with(&Kind::OF_GROUPS, KeyColumns::Long);
        let most = (self.table.reltuples() / ROWS_FOR_A_LOOKUP).clamp(FEWEST_LOOKUPS, MOST_LOOKUPS);
        let sql = format!("SELECT ctid, {is_long} FROM {table} WHERE {is_wanted} LIMIT {}", most + 1);
        let wanted = Statement::parse(self.memory, &sql).rows(|row| (row.tid(0), row.is_true(1)))?;

        // The index lacks long keys. Equal keys may differ in length, so any row that has some may be of these groups.
        let (tids, are_long): (Vec<_>, Vec<_>) = wanted.into_iter().unzip();
        if tids.len() as u64 > most || are_long.contains(&true) {
            return Ok(Among::All);
        }
        if tids.is_empty() {
            return Ok(Among::These(tids));
        }
        let beside = self.beside(&tids, &Kind::OF_GROUPS, "ctid")?;
        let sql = format!("{beside} UNION ALL SELECT ctid FROM {table} WHERE {is_long}");
        Statement::parse(self.memory, &sql).rows(|row| row.tid(0)).map(Among::These)
    }

    /// A query of some columns of the rows of these kinds whose indexed keys are those of one of these rows.
    pub(super) fn beside(self, tids: &[Tid], kinds: &[Kind], columns: &str) -> Result<String> {
        let (table, keys) = (self.shape.aliased(self.table), self.shape.indexed_keys());
        // The constant is for a rollup that has no keys.
        let distinct = |columns: Vec<String>| {
            let columns = list(columns.into_iter().chain(["true".into()]));
            format!("SELECT DISTINCT {columns} FROM {table} WHERE {}", has_tid(tids))
        };

        // No index finds a key that is equal or else NULL. So each pattern of NULLs among the keys has a branch of its own.
        let patterns = distinct(keys.iter().map(|key| format!("num_nulls({key}) = 1")).collect());
        let patterns = Statement::parse(self.memory, &patterns)
            .rows(|row| (0..keys.len()).map(|position| row.is_true(position)).collect::<Vec<_>>())?;
        let branch = |are_null: Vec<bool>| {
            let mut conditions = vec![is_kind_with(kinds, KeyColumns::Indexed)];
            for ((key, key_type), is_null) in keys.iter().zip(&self.shape.keys).zip(are_null) {
                let (own, wanted) = (format!("parts.{key}"), format!("wanted.{key}"));
                conditions.push(match is_null {
                    // Of a row, this asks about the value itself and not its fields.
                    true => format!("{own} IS NOT DISTINCT FROM NULL AND num_nulls({wanted}) = 1"),
                    false => names::equality(&own, &wanted, key_type.oid),
                });
            }
            // `OFFSET` keeps it a lookup for each group.
            format!(
                "SELECT found.* FROM wanted, LATERAL (SELECT {columns} FROM {table} WHERE {} OFFSET 0) AS found",
                conditions.join(" AND "),
            )
        };
        let branches: Vec<_> = patterns.into_iter().map(branch).collect();
        Ok(format!("WITH wanted AS MATERIALIZED ({}) {}", distinct(keys.clone()), branches.join(" UNION ALL ")))
    }
}
