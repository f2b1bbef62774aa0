//! `INSERT` and `DELETE` on a rollup's view, which add to groups of history and remove them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use pgrx::pg_sys::Oid;

use crate::error::{Result, SqlError, SqlState};
use crate::grouped::{Aggregate, Finish};
use crate::pg::datum::{Layout, Tid};
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::trigger_data::{RowVersion, SameRow, TriggerData};
use crate::pg::server::{Prepared, Statement, Tuplestore, policy, role};
use crate::pg::{CallSite, Value, sql_function};
use crate::rollup::catalog::Rollup;
use crate::rollup::catalog::search::{self, Found};
use crate::rollup::merge::schedule;
use crate::rollup::parts::{Cutoff, GroupRows, Kind, Lacking, Notes, PartWriter, SEALED, Shape};
use crate::rollup::query::{Definition, is_a_time};
use crate::rollup::source::sample;
use crate::rollup::upkeep::{merging, returns};
use crate::rollup::{coverage, retention};

sql_function! {
    /// The `INSTEAD OF` trigger of a rollup's view. PostgreSQL has checked the privilege on that.
    fn hll_rollup_write<'a>(site: CallSite<'a, Option<Writing>>, firing: TriggerData<'a>) -> Result<SameRow<'a>> {
        let (known, _) = site.open(|_| Ok(None))?;
        let writing = match known {
            Some(writing) => writing,
            None => known.insert(Writing::new(firing)?),
        };
        match firing.rows() {
            (None, Some(new)) => writing.insert(new).map(|()| SameRow(new)),
            (Some(old), None) => writing.delete(old).map(|()| SameRow(old)),
            _ => Err(not_writable(format!("cannot update rollup {}", writing.name))
                .hint("Delete the group and insert it again, or change the rollup's table.")),
        }
    }
}

fn not_writable(message: String) -> SqlError {
    SqlError::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, message)
}

/// What one statement knows of the rollup that it writes.
struct Writing {
    name: String,
    parts: Oid,
    owner: Oid,
    settings: role::Settings,
    shape: Shape,
    cutoff: Option<Cutoff>,
    /// Those of the view's columns.
    layouts: Vec<Layout>,
    /// For each key, the position of a column that is that key.
    key_columns: Vec<usize>,
    /// With a cutoff, it tells whether the first key that is a time lies before that. It reads one row of keys.
    is_early: Option<Prepared>,
    /// The query of a group's parts, for each pattern of NULLs among its keys.
    lookups: BTreeMap<Vec<bool>, Prepared>,
    importing: Option<Importing>,
    is_merging: bool,
}

/// What an `INSERT` needs besides.
struct Importing {
    /// For each term, the position of a column that is that term.
    term_columns: Vec<usize>,
    /// Rows of terms whose sketches a new one has to unite with.
    samples: Tuplestore,
    /// For each term that is a sketch, a query that unites those of such rows.
    unions: Vec<Prepared>,
    /// For each term, whether the samples have a value that this statement has inserted.
    are_sampled: Vec<bool>,
}

/// The parts and marks of one group.
#[derive(Default)]
struct Group {
    tids: Vec<Tid>,
    has_parts: bool,
    is_history: bool,
    has_recent_rows: bool,
}

impl Writing {
    fn new(firing: TriggerData<'_>) -> Result<Self> {
        let view = Relation::open(firing.table(), LockMode::NoLock).expect("it is being written");
        let (true, &[Found { parts, .. }]) = (firing.is_instead_of(), search::rollups(Some(view.oid()))?.as_slice())
        else {
            return Err(not_writable(format!("{} is not a rollup", view.name())));
        };
        let rollup = Rollup::expect(parts, LockMode::RowExclusive)?;
        if policy::restricts(rollup.open_source().oid()) {
            let message = format!("permission denied to write to rollup {}", rollup.name());
            return Err(SqlError::new(SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
                .detail("Only a role that its table's row security does not bind can write history."));
        }
        if !retention::of(&rollup).has_history() {
            return Err(live_group(&rollup.name()));
        }
        if !Notes::current(&rollup.parts, Notes::STATUS).is_populated() {
            return Err(coverage::unpopulated(&rollup, "Call hll_refresh_rollup() first.".into()));
        }
        rollup.as_owner(|memory| {
            let (definition, cutoff) = (rollup.definition(memory)?, rollup.cutoff());
            let shape = definition.shape.clone();
            let column_of =
                |key| (0..definition.results.len()).find(|&result| definition.key_of_result(result) == Some(key));
            let Some(key_columns) = (0..shape.keys.len()).map(column_of).collect() else {
                return Err(SqlError::unsupported(format!(
                    "cannot write to rollup {}, which does not show each key",
                    view.name()
                ))
                .hint("Put each expression of the GROUP BY into its select list, with or_replace."));
            };
            let is_early = cutoff.zip(shape.keys.iter().position(|&key| is_a_time(key))).map(|(cutoff, key)| {
                Statement::over(memory, &shape.keys, &format!("SELECT c{} < {} FROM input", key + 1, cutoff.sql()))
                    .prepare()
            });
            let is_insert = firing.rows().0.is_none();
            Ok(Self {
                name: view.name(),
                parts,
                owner: rollup.parts.owner(),
                settings: rollup.settings.for_own_sql.clone(),
                shape,
                cutoff,
                layouts: view.types().into_iter().map(|column| column.layout()).collect(),
                key_columns,
                is_early,
                lookups: BTreeMap::new(),
                importing: is_insert.then(|| Importing::new(&rollup, &definition)).transpose()?,
                is_merging: false,
            })
        })
    }

    fn values<'r>(&self, row: RowVersion<'r>, columns: &[usize]) -> Vec<Option<Value<'r>>> {
        columns.iter().map(|&column| row.get(column as i16 + 1, self.layouts[column])).collect()
    }

    fn insert(&mut self, row: RowVersion<'_>) -> Result<()> {
        let parts = Relation::open(self.parts, LockMode::RowExclusive).expect("it is locked");
        // A `MERGE` may have begun with another action.
        let Some(importing) = &self.importing else {
            return Err(SqlError::unsupported("a rollup takes one kind of write at a time"));
        };
        let (keys, terms) = (self.values(row, &self.key_columns), self.values(row, &importing.term_columns));
        let settings = self.settings.clone();
        role::act_as(self.owner, &settings, || {
            if self.cutoff.is_some() {
                self.group_of_history(&parts, &keys)?;
            }
            self.importing.as_mut().expect("it was just seen").check_unites(&terms)
        })?;
        let partial = self.shape.partial_row([keys, terms].concat(), [None, None], None);
        // An index that the owner has put on the parts may call a function.
        role::act_as(self.owner, &settings, || {
            PartWriter::with(&parts, &self.shape, None, |writer| {
                writer.append_lacking(Kind::Fresh, SEALED, Lacking::ROWS, &partial)
            });
        });
        schedule::ensure_worker_at_commit(self.parts);
        Ok(())
    }

    fn delete(&mut self, row: RowVersion<'_>) -> Result<()> {
        // Only a merge may delete parts. The transaction is one from here on.
        if !std::mem::replace(&mut self.is_merging, true) {
            merging::run(&Rollup::expect(self.parts, LockMode::RowExclusive)?, |_| Ok(()))?;
            returns::forget(self.parts);
        }
        let parts = Relation::open(self.parts, LockMode::RowExclusive).expect("it is locked");
        let (keys, owner, settings) = (self.values(row, &self.key_columns), self.owner, self.settings.clone());
        // The statement's own snapshot may be older than the last merge.
        let find = || snapshot::with(Snapshot::Transaction, || self.group_of_history(&parts, &keys));
        let group = role::act_as(owner, &settings, find)?;
        let remove = |writer: &PartWriter<'_>| {
            group.tids.into_iter().for_each(|tid| writer.delete(tid));
            // Those would pass for a live group the next time that the table is read.
            if group.has_recent_rows {
                writer.append_seal(&keys);
            }
        };
        role::act_as(owner, &settings, || PartWriter::with(&parts, &self.shape, None, remove));
        Ok(())
    }

    /// It fails for a live one. A group that has no parts goes by its key.
    fn group_of_history(&mut self, parts: &Relation, keys: &[Option<Value<'_>>]) -> Result<Group> {
        let mut input = Tuplestore::in_memory(&self.shape.keys);
        input.push(keys.iter().copied());
        let lookup = match self.lookups.entry(keys.iter().map(Option::is_none).collect()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let lookup = scoped(|memory| {
                    GroupRows { memory, table: parts, shape: &self.shape }.of_group(place.key(), self.cutoff).prepare()
                });
                place.insert(lookup)
            }
        };
        let mut group = Group::default();
        lookup.run(Some(&input), |row| {
            group.tids.push(row.tid(0));
            group.has_parts |= row.is_true(1);
            group.is_history |= row.is_true(1) && row.is_true(2);
            group.has_recent_rows |= row.is_true(3);
            Ok(())
        })?;
        if !group.has_parts {
            group.is_history = self.is_early.is_none();
            self.is_early.iter().try_for_each(|is_early| {
                is_early.run(Some(&input), |row| {
                    group.is_history = row.is_true(0);
                    Ok(())
                })
            })?;
        }
        if group.is_history { Ok(group) } else { Err(live_group(&self.name)) }
    }
}

fn live_group(rollup: &str) -> SqlError {
    not_writable(format!("cannot write to a live group of rollup {rollup}"))
        .detail("Such a group follows the rollup's table. Only history can be written.")
        .hint("Change the table instead.")
}

impl Importing {
    fn new(rollup: &Rollup, definition: &Definition<'_>) -> Result<Self> {
        let mut term_columns = vec![0; definition.shape.terms.len()];
        for (column, aggregates) in definition.aggregates_of_results().into_iter().enumerate().rev() {
            let result = &definition.results[column];
            match (Aggregate::of(result.expr), &definition.terms.finishes[aggregates]) {
                (Some(_), &[Finish::Term(term) | Finish::Intersection(term)]) => term_columns[term] = column,
                // It is computed from the keys.
                (_, []) => {}
                _ => {
                    let message = format!("cannot insert into column {} of rollup {}", result.name, rollup.name());
                    return Err(SqlError::unsupported(message)
                        .detail("Its aggregates cannot be merged from its value.")
                        .hint("Select each aggregate as it is: hll_add_agg for approx_count_distinct, and sum and count for avg."));
                }
            }
        }
        let rows = definition.group_rows(&rollup.parts);
        let mut samples = sample::of_terms(rollup, definition);
        let sketches = (0..term_columns.len()).filter(|&term| definition.shape.terms[term].merge.unites_sketches());
        let unions: Vec<_> = sketches.map(|term| rows.uniting_input(term).prepare()).collect();
        if !unions.is_empty() {
            rows.some_sketches().run(|row| {
                samples.push(row.values());
                Ok(())
            })?;
        }
        Ok(Self { are_sampled: vec![false; term_columns.len()], term_columns, samples, unions })
    }

    fn check_unites(&mut self, terms: &[Option<Value<'_>>]) -> Result<()> {
        let mut input = Tuplestore::in_memory(self.samples.types());
        self.samples.rewind();
        while self.samples.next(|sample| input.push(sample.values())).is_some() {}
        input.push(terms.iter().copied());
        self.unions.iter().try_for_each(|union| union.run(Some(&input), |_| Ok(())))?;
        // The rollup may have had no sketch to go by.
        let mut is_first = false;
        for (is_sampled, term) in self.are_sampled.iter_mut().zip(terms) {
            is_first |= term.is_some() && !std::mem::replace(is_sampled, true);
        }
        if is_first {
            self.samples.push(terms.iter().copied());
        }
        Ok(())
    }
}
