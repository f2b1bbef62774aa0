//! A check behind the event trigger `hll_rollup_secure`, which gives a rollup's parts the row security of its table.
//!
//! That queries the catalog. So above `READ COMMITTED` it misses a rollup, or row security, that came after the snapshot.

use pgrx::pg_sys::Oid;

use super::{Rollup, triggers};
use crate::error::Result;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::sql_function;
use crate::rollup::errors::too_late_to_change;

pub fn check(rollup: &Rollup) -> Result<()> {
    let is_exposed = rollup.open_source().has_row_security() && !rollup.parts.has_row_security();
    if is_exposed { Err(too_late_to_change(&rollup.name())) } else { Ok(()) }
}

sql_function! {
    /// `hll_rollup_check_security(table)`, for each of its rollups that can be opened.
    fn hll_rollup_check_security(table: Oid) -> Result<()> {
        let all = Relation::open(table, LockMode::AccessShare).map_or(Vec::new(), |table| triggers::fed_parts(&table));
        let mut rollups = all.into_iter().filter_map(|parts| Rollup::open(parts, LockMode::AccessShare).ok().flatten());
        rollups.try_for_each(|rollup| check(&rollup))
    }
}
