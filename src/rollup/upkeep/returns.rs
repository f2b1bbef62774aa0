//! Rows that a transaction deletes and then inserts again, the same in every column. History counts them only once.
//!
//! pg_partman does that when it empties a default partition, and so does a job that loads the last days again.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::mem::ManuallyDrop;

use pgrx::pg_sys::Oid;
use sketch::rollup::deleted::{self, DeletedRows, Entry, RowHash};

use crate::error::Result;
use crate::pg::server::transaction::{self, XactEvent};
use crate::pg::server::{TempFile, work_mem_bytes};

#[derive(Default)]
struct File(TempFile);

impl deleted::File for File {
    fn read(&mut self, first: usize, entries: &mut [Entry]) {
        self.0.read(first * size_of::<Entry>(), entries);
    }

    fn write(&mut self, first: usize, entries: &[Entry]) {
        self.0.write(first * size_of::<Entry>(), entries);
    }
}

/// What this transaction has deleted from the tables of one rollup.
struct Deletions {
    rows: DeletedRows<File>,
    /// Each time that another subtransaction came to change those, its number and the savepoint from before.
    savepoints: Vec<(u32, usize)>,
}

thread_local! {
    /// By the OID of the parts. Nothing that runs while it is borrowed can fire a trigger.
    static DELETIONS: ManuallyDrop<RefCell<BTreeMap<u32, Deletions>>> = ManuallyDrop::default();
    static HAS_CALLBACK: Cell<bool> = const { Cell::new(false) };
}

impl Deletions {
    fn new() -> Self {
        if !HAS_CALLBACK.replace(true) {
            transaction::register_callback(at_transaction_end);
        }
        Self { rows: DeletedRows::new(work_mem_bytes(), File::default(), File::default()), savepoints: Vec::new() }
    }

    fn changed_by(&mut self, subxact: u32) -> &mut DeletedRows<File> {
        if self.savepoints.last().is_none_or(|&(last, _)| last != subxact) {
            self.savepoints.push((subxact, self.rows.savepoint()));
        }
        &mut self.rows
    }

    fn close(self) {
        self.rows.into_files().into_iter().for_each(|file| file.0.close());
    }
}

fn with_all<T>(change: impl FnOnce(&mut BTreeMap<u32, Deletions>) -> T) -> T {
    DELETIONS.with(|all| change(&mut all.borrow_mut()))
}

pub(super) fn note_deleted(parts: Oid, subxact: u32, row: RowHash) {
    with_all(|all| all.entry(parts.to_u32()).or_insert_with(Deletions::new).changed_by(subxact).add(row));
}

/// Whether a row that is inserted was deleted before. Each deletion answers for one insert.
#[inline]
pub(super) fn is_returning(parts: Oid, subxact: u32, row: impl FnOnce() -> RowHash) -> bool {
    if !with_all(|all| all.contains_key(&parts.to_u32())) {
        return false;
    }
    let row = row();
    with_all(|all| all.get_mut(&parts.to_u32()).is_some_and(|deletions| deletions.changed_by(subxact).take(row)))
}

/// The rollup may no longer count the rows that were deleted, so any that come back are new to it.
pub fn forget(parts: Oid) {
    if let Some(deletions) = with_all(|all| all.remove(&parts.to_u32())) {
        deletions.close();
    }
}

fn at_transaction_end(event: XactEvent) -> Result<()> {
    match event {
        XactEvent::PreCommit | XactEvent::PrePrepare => {
            with_all(std::mem::take).into_values().for_each(Deletions::close)
        }
        // An abort closes the files.
        XactEvent::Commit | XactEvent::AbortOrPrepare => with_all(BTreeMap::clear),
        // The subtransactions within one have higher numbers, and go with it.
        XactEvent::AbortSub(subxact) => with_all(|all| {
            for deletions in all.values_mut() {
                while let Some((_, savepoint)) = deletions.savepoints.pop_if(|(changer, _)| *changer >= subxact) {
                    deletions.rows.roll_back(savepoint);
                }
            }
        }),
    }
    Ok(())
}
