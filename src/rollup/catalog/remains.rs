//! What a rollup has counted, for a command that replaces it or sets its rows free. It needs no query and no table.

use std::collections::BTreeSet;

use pgrx::pg_sys::Oid;

use super::rollup::{Rollup, damaged};
use super::triggers;
use crate::error::Result;
use crate::pg::MemoryContext;
use crate::pg::catalog::{self, names};
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::transaction;
use crate::rollup::parts::{Cutoff, GroupRows, Shape};
use crate::rollup::query::outline::Outline;
use crate::rollup::query::pinned::PinnedSettings;

/// Whether the view of the query is known to mean what the parts were written under.
#[derive(Clone, Copy, PartialEq)]
pub enum QueryView {
    Intact,
    Doubtful,
}

pub struct Remains {
    pub parts: Oid,
    pub shape: Shape,
    pub outline: Outline,
    /// Whether that is the one in the view, which is as old as the rollup.
    pub has_stored_outline: bool,
    /// The names in that which may now stand for another column of the table.
    pub doubtful_columns: BTreeSet<String>,
    pub query_view: QueryView,
    /// The role that may have written the SQL in that.
    pub author: Oid,
    /// Those of the view's columns.
    pub names: Vec<String>,
    /// That of this moment, if its groups age.
    pub cutoff: Option<Cutoff>,
    pub settings: PinnedSettings,
}

impl Remains {
    /// The caller has locked both relations.
    pub fn of(view: Oid, parts: Oid, query_view: QueryView) -> Result<Self> {
        let [view, table] = [view, parts].map(|oid| Relation::open(oid, LockMode::NoLock).expect("it is locked"));
        let guard = triggers::guard(&table).ok_or_else(|| damaged(&table))?;
        let description = triggers::describe(&guard).ok_or_else(|| damaged(&table))?;
        let settings = PinnedSettings::new(description.settings).ok_or_else(|| damaged(&table))?;
        let of_query = || {
            let rollup = Rollup::expect(parts, LockMode::NoLock)?;
            rollup.as_owner(|memory| Outline::of(&rollup.definition(memory)?, rollup.source.oid, &table))
        };
        // The query follows whatever is renamed, and the view's outline does not.
        let is_trusted = |current: &Outline, stored| query_view == QueryView::Intact || current.has_steps_of(stored);
        let (outline, has_stored_outline) = match (Outline::in_view(&view), transaction::in_subtransaction(of_query)) {
            (Some(stored), Ok(current)) if is_trusted(&current, &stored) => (current, false),
            (Some(stored), _) => (stored, true),
            (None, current) => (current?, false),
        };
        let schema = names::schema(catalog::read_function(guard.function, |row| row.pronamespace));
        let places = 1..=catalog::column_count(view.oid()) as i16;
        Ok(Self {
            parts,
            shape: outline.shape(&table, description.format, &schema).ok_or_else(|| damaged(&table))?,
            outline,
            has_stored_outline,
            doubtful_columns: BTreeSet::new(),
            query_view,
            author: if has_stored_outline { view.owner() } else { table.owner() },
            names: places.map(|place| names::column(view.oid(), place)).collect(),
            cutoff: description.history_after.map(|interval| interval.cutoff(&settings.for_own_sql)),
            settings,
        })
    }

    /// Lends its parts and marks.
    pub fn with_rows<'a, T>(&self, memory: MemoryContext<'a>, read: impl FnOnce(GroupRows<'_, 'a>) -> T) -> T {
        let table = Relation::open(self.parts, LockMode::NoLock).expect("it is locked");
        read(GroupRows { memory, table: &table, shape: &self.shape })
    }
}
