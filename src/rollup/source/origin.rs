//! The numbers by which the parts know their tables.
//!
//! No trigger fires when a partition is attached, detached, dropped or truncated. So each part has an *origin*, a
//! number that stands for one table as long as the triggers have seen all that happened to it. When the number
//! changes, the parts of the old one stop counting by themselves.
//!
//! All that goes into an origin changes only under a lock that keeps writers out. So a writer and a merge agree on it.

use pgrx::pg_sys::Oid;
use sketch::hash::xxh3;

use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::trigger::Trigger;
use crate::pg::server::{partition, transaction};
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::Format;
use crate::rollup::query::pinned;

/// A number that changes when the rollup is restored or upgraded, which gives everything new OIDs.
pub fn home(rollup: &Rollup) -> i64 {
    mix(&[transaction::system_identifier(), rollup.parts.oid().to_u32().into()])
}

/// An origin that lasts while the table has this trigger. A partition gets a new one each time that it is attached.
pub fn of_table(rollup: &Rollup, table: Oid, trigger: &Trigger) -> i64 {
    mix(&identity(rollup, table, trigger))
}

/// One that lasts while the trigger has fired with no gap. It feeds nothing while the parts have no guard.
pub fn of_watch(rollup: &Rollup, table: Oid, trigger: &Trigger) -> i64 {
    let mut numbers = identity(rollup, table, trigger).to_vec();
    numbers.extend([trigger.xmin(), rollup.guard.oid.to_u32(), rollup.link.to_u32()].map(u64::from));
    mix(&numbers)
}

/// A number for what is in one file of a table, whatever its trigger has seen of that. Its upper half is the table's.
pub fn of_contents(rollup: &Rollup, table: Oid, relfilenode: Oid) -> i64 {
    mix(&[home(rollup) as u64, table.to_u32().into()]) << 32 | i64::from(relfilenode.to_u32())
}

/// What is the same in those of all files of one table.
pub fn table_of(contents: i64) -> i64 {
    contents >> 32
}

/// Whether two of them are of one table.
pub fn are_of_one_table(one: i64, other: i64) -> bool {
    table_of(one) == table_of(other)
}

/// An origin that changes with the table's file, as by `TRUNCATE`, and after any gap of the trigger.
pub fn of_file(rollup: &Rollup, table: Oid, trigger: &Trigger, relfilenode: Oid) -> i64 {
    let mut numbers = identity(rollup, table, trigger).to_vec();
    numbers.extend([relfilenode.to_u32(), trigger.xmin()].map(u64::from));
    if rollup.format != Format::First {
        numbers.push(rollup.guard.oid.to_u32().into());
    }
    mix(&numbers)
}

fn identity(rollup: &Rollup, table: Oid, trigger: &Trigger) -> [u64; 3] {
    [home(rollup) as u64, table.to_u32().into(), trigger.oid.to_u32().into()]
}

fn mix(numbers: &[u64]) -> i64 {
    let bytes: Vec<u8> = numbers.iter().flat_map(|number| number.to_le_bytes()).collect();
    xxh3(&bytes) as i64
}

/// A number for a partition that a dump and a rename keep: the hash of its bounds, and of those above it.
pub fn stamp(rollup: &Rollup, partition: Oid) -> i64 {
    let ancestors = Relation::open(partition, LockMode::AccessShare).map_or(Vec::new(), |table| table.ancestors());
    let levels = [partition].into_iter().chain(ancestors).take_while(|&table| table != rollup.source.oid);
    let clauses = levels.map(partition::partition_clause);
    let clauses: String = scoped(|_| pinned::canonical().apply(|| clauses.collect()));
    xxh3(clauses.as_bytes()) as i64
}
