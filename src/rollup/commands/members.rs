//! The objects that make up a rollup, for a command that drops them. It asks no more of a rollup than dropping it needs,
//! so it takes a damaged one too.

use pgrx::pg_sys::Oid;

use crate::error::Result;
use crate::pg::server::relation::{LockMode, Relation};
use crate::rollup::catalog::search;

pub struct Members {
    pub view: Oid,
    pub parts: Oid,
    /// The view of the query, unless it is gone or is somebody else's.
    pub query: Option<Oid>,
    /// The triggers on the source.
    pub feeders: Vec<Oid>,
}

impl Members {
    /// Locks them all exclusively. The current role must own the rollup with this view.
    pub fn lock(view: Oid) -> Result<Self> {
        search::owned_parts(view)?;
        // A reader has the view first, and a writer has its table before the parts. This takes them in that order too.
        lock(view);
        // It may have been replaced meanwhile.
        let parts = search::owned_parts(view)?;
        let mut feeders = Vec::new();
        for trigger in search::row_triggers(parts)? {
            if let Some(source) = Relation::open(trigger.table, LockMode::AccessExclusive) {
                // The trigger has a copy on each partition, whose writer holds no lock on the source.
                source.with_partitions(LockMode::AccessExclusive);
                feeders.push(trigger.oid);
            }
        }
        lock(parts);
        Ok(Self { view, parts, query: search::owned_query(parts).filter(|&query| lock(query)), feeders })
    }

    /// The parts and the view of the query.
    pub fn storage(&self) -> Vec<Oid> {
        [self.parts].into_iter().chain(self.query).collect()
    }

    pub fn owner(&self) -> Oid {
        Relation::open(self.parts, LockMode::NoLock).expect("it is locked").owner()
    }
}

/// Locks a relation until the transaction ends. False if it is gone.
fn lock(relation: Oid) -> bool {
    Relation::open(relation, LockMode::AccessExclusive).is_some()
}
