//! What a read knows of a rollup's tables, and how it learns that with no lock on the partitions that it does not read.
//!
//! A backend keeps the leaves of a partitioned source until one of them changes, and their coverage until a note does.
//! A transaction that has truncated or rewritten one becomes visible a moment before it tells other backends, and holds
//! its lock until then. So under a snapshot that sees new transactions, each partition is locked and released again.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::Oid;

use crate::error::Result;
use crate::pg::catalog::cache::{self, Cache};
use crate::pg::server::partition;
use crate::pg::server::relation::{self, LockMode, Relation};
use crate::pg::server::snapshot::Horizon;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::{Coverage, TableCoverage};
use crate::rollup::errors::too_late_to_read;
use crate::rollup::merge::schedule;
use crate::rollup::parts::{self, Kind, Notes};
use crate::rollup::query::meaning::Meaning;
use crate::rollup::source::Leaf;
use crate::rollup::{retention, upkeep};

thread_local! {
    /// By the OID of the parts.
    static FAMILIES: Cache<Family> = const { Cache::new() };
}

pub struct Covered {
    pub tables: Vec<TableCoverage>,
    /// Those of the tables, in order.
    pub origins: Vec<i64>,
    /// The leaves that it was found for, unless they are all locked.
    unlocked: Option<Vec<Leaf>>,
}

/// The partitions of a rollup's source.
struct Family {
    /// `None` if they can change with no invalidation, or are refused.
    leaves: Option<Vec<Leaf>>,
    /// That of the last snapshot under which each was locked.
    horizon: RefCell<Option<Horizon>>,
    settled: RefCell<Option<Settled>>,
}

/// A coverage that needs no merge. It holds while these notes do, since only a merge writes the others.
struct Settled {
    notes: Notes,
    meaning: Rc<Meaning>,
    covered: Rc<Covered>,
}

impl Covered {
    /// Under the active snapshot. It raises the error of a rollup that must not be read.
    pub fn of(rollup: &Rollup) -> Result<Rc<Self>> {
        if !partition::is_partitioned(rollup.source.oid) {
            return Self::with_all_locked(rollup);
        }
        rollup.as_owner(|_| Self::with_few_locks(rollup))?.map_or_else(|| Self::with_all_locked(rollup), Ok)
    }

    /// Whether [`Self::of`] may have to wait for a partition.
    pub fn is_busy(rollup: &Rollup) -> Result<bool> {
        if !partition::is_partitioned(rollup.source.oid) {
            return Ok(false);
        }
        let family = rollup.as_owner(|_| Family::of(rollup))?;
        let is_known =
            family.settled.borrow().is_some() && *family.horizon.borrow() == Some(Horizon::of_active_snapshot());
        Ok(match &family.leaves {
            Some(leaves) => !is_known && leaves.iter().any(|leaf| relation::is_busy(leaf.oid)),
            None => rollup.open_source().all_inheritors(LockMode::NoLock).into_iter().any(relation::is_busy),
        })
    }

    pub fn with_all_locked(rollup: &Rollup) -> Result<Rc<Self>> {
        rollup.as_owner(|_| {
            upkeep::flush_before_use(rollup.parts.oid())?;
            let (notes, unwritten) =
                (Notes::read(&rollup.parts, Notes::STATUS), upkeep::unwritten_rows(rollup.parts.oid()));
            Self::new(rollup, retention::coverage(rollup, &notes, unwritten)?, None)
        })
    }

    fn new(rollup: &Rollup, coverage: Coverage, unlocked: Option<Vec<Leaf>>) -> Result<Rc<Self>> {
        if coverage.wants_merge {
            schedule::ensure_worker(rollup.parts.oid());
        }
        let tables = coverage.tables?;
        let mut origins: Vec<_> = tables.iter().filter_map(|table| table.origin).collect();
        origins.sort_unstable();
        Ok(Rc::new(Self { tables, origins, unlocked }))
    }

    /// `None` unless it can tell with locks on just the tables that have to be read.
    fn with_few_locks(rollup: &Rollup) -> Result<Option<Rc<Self>>> {
        let unwritten = upkeep::unwritten_rows(rollup.parts.oid());
        if unwritten.are_batched || unwritten.await_a_trigger || retention::admitted_source(rollup).is_err() {
            return Ok(None);
        }
        let horizon = Horizon::of_active_snapshot();
        let family = Family::as_seen_under(rollup, &horizon)?;
        let (Some(leaves), Ok(meaning)) = (&family.leaves, rollup.meaning()) else { return Ok(None) };
        let brief_kinds: Vec<_> = Notes::STATUS.iter().copied().filter(|&kind| kind != Kind::Complete).collect();
        let brief_notes = Notes::read(&rollup.parts, &brief_kinds);
        // What a mark means then depends on the clock.
        let may_age = rollup.history_after.is_some() && parts::has_marks(&rollup.parts);
        if let Some(settled) = &*family.settled.borrow()
            && settled.notes == brief_notes
            && Rc::ptr_eq(&settled.meaning, &meaning)
            && !may_age
        {
            return Ok(Some(Rc::clone(&settled.covered)));
        }

        let notes = Notes::read(&rollup.parts, Notes::STATUS);
        let incomplete: Vec<_> = leaves.iter().filter(|leaf| !leaf.is_complete(&notes)).map(|leaf| leaf.oid).collect();
        if !incomplete.is_empty() {
            incomplete.iter().for_each(|&table| drop(Relation::open(table, LockMode::AccessShare)));
            // History compares such a table with all the others.
            if retention::of(rollup).has_history() || !changed_leaves(rollup, leaves)?.is_empty() {
                return Ok(None);
            }
        }
        let coverage = retention::coverage_of(rollup, &notes, unwritten, || Ok(leaves.clone()))?;
        let is_ready = |table: &TableCoverage| table.origin.is_some() || incomplete.contains(&table.table);
        if !coverage.tables.as_ref().is_ok_and(|tables| tables.iter().all(is_ready)) {
            return Ok(None);
        }
        let is_settled = incomplete.is_empty() && !coverage.wants_merge && !may_age && horizon.is_latest();
        let covered = Self::new(rollup, coverage, Some(leaves.clone()))?;
        if is_settled {
            family.settled.replace(Some(Settled { notes: brief_notes, meaning, covered: Rc::clone(&covered) }));
        }
        Ok(Some(covered))
    }

    /// Those that a read may come to later, and whose change [`Self::check_marked_groups`] would not find.
    pub fn tables_to_pin(&self, rollup: &Rollup) -> impl Iterator<Item = Oid> {
        let may_read_any = self.unlocked.is_none() && parts::has_marks(&rollup.parts);
        self.tables.iter().filter(move |table| may_read_any || table.origin.is_none()).map(|table| table.table)
    }

    /// For one who has just computed the marked groups. Their partitions had no lock before, and may have lost rows that
    /// the snapshot sees.
    pub fn check_marked_groups(&self, rollup: &Rollup) -> Result<()> {
        let Some(leaves) = &self.unlocked else { return Ok(()) };
        rollup.as_owner(|memory| {
            let changed = changed_leaves(rollup, leaves)?;
            let tables = self.tables.iter().filter(|table| changed.contains(&table.table));
            let origins: Vec<_> = tables.filter_map(|table| table.origin).collect();
            if origins.is_empty()
                || !rollup.definition(memory)?.group_rows(&rollup.parts).has_marked_group_in(&origins)?
            {
                return Ok(());
            }
            Err(too_late_to_read(format!(
                "a partition of rollup {} was removed or rewritten after the snapshot",
                rollup.name()
            )))
        })
    }
}

/// Those that have gone, or have another file.
fn changed_leaves(rollup: &Rollup, leaves: &[Leaf]) -> Result<Vec<Oid>> {
    let file = |leaf: &Leaf| (leaf.oid.to_u32(), leaf.relfilenode.to_u32());
    let mut present: Vec<_> = match &Family::of(rollup)?.leaves {
        Some(present) => present.iter().map(file).collect(),
        None => retention::leaves(rollup)?.iter().map(file).collect(),
    };
    present.sort_unstable();
    Ok(leaves.iter().filter(|leaf| present.binary_search(&file(leaf)).is_err()).map(|leaf| leaf.oid).collect())
}

impl Family {
    /// With all changes of the transactions within that horizon.
    fn as_seen_under(rollup: &Rollup, horizon: &Horizon) -> Result<Rc<Self>> {
        let family = Self::of(rollup)?;
        if family.horizon.borrow().as_ref() == Some(horizon) {
            return Ok(family);
        }
        family.leaves.iter().flatten().for_each(|leaf| relation::with_brief_lock(leaf.oid, || ()));
        let family = Self::of(rollup)?;
        family.horizon.replace(Some(horizon.clone()));
        Ok(family)
    }

    fn of(rollup: &Rollup) -> Result<Rc<Self>> {
        cache::catch_up();
        FAMILIES.with(|families| {
            let family = families.get(rollup.parts.oid(), || Ok(Self::new(rollup)))?;
            if family.leaves.is_none() {
                families.forget(rollup.parts.oid());
            }
            Ok(family)
        })
    }

    /// Also gives the relations that it rests on.
    fn new(rollup: &Rollup) -> (Self, Vec<Oid>) {
        let source = rollup.open_source();
        let mut tables = source.all_inheritors(LockMode::NoLock);
        let (mut leaves, mut is_lasting) = (Vec::new(), true);
        for &oid in &tables {
            is_lasting &= Relation::peek(oid, |table| {
                leaves.extend(retention::leaf(rollup, table));
                !table.has_pending_detach() && !table.has_new_relfilenode()
            }) == Some(true);
        }
        // A query of a lone partition names it, and so needs its lock.
        is_lasting &= leaves.len() > 1 && retention::of(rollup).admit(&source, &tables).is_ok();
        tables.push(rollup.parts.oid());
        let leaves = is_lasting.then_some(leaves);
        (Self { leaves, horizon: RefCell::new(None), settled: RefCell::new(None) }, tables)
    }
}
