//! `hll_drop_rollup`. It asks no more of a rollup than dropping it needs, so it takes a damaged one too.

use pgrx::pg_sys::Oid;

use crate::error::Result;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{dependency, transaction};
use crate::rollup::catalog::search;

pub fn drop(view: Oid) -> Result<()> {
    transaction::check_writable(c"hll_drop_rollup()");
    let parts = search::owned_parts(view)?;
    // A reader has the view first, and a writer has its table before the parts. This takes them in that order too.
    lock(view);
    let query = search::owned_query(parts);
    let mut triggers = Vec::new();
    for trigger in search::row_triggers(parts)? {
        if let Some(source) = Relation::open(trigger.table, LockMode::AccessExclusive) {
            // The trigger has a copy on each partition, whose writer holds no lock on the source.
            source.with_partitions(LockMode::AccessExclusive);
        }
        triggers.push(trigger.oid);
    }
    let relations: Vec<_> = [view, parts].into_iter().chain(query).filter(|&relation| lock(relation)).collect();
    dependency::drop_all(&triggers, &relations);
    Ok(())
}

/// Locks a relation until the transaction ends. False if it is gone.
fn lock(relation: Oid) -> bool {
    Relation::open(relation, LockMode::AccessExclusive).is_some()
}
