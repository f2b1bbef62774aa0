//! The triggers. Each row that is written joins a batch, and at the end of its statement the batch becomes parts.
//!
//! Only a row's trigger fires for a write to a partition or from a subscription, so that is the one on the table.
//! Parts are written as by the command that wrote their rows, so no snapshot sees one without the other.

pub mod worker;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::mem::ManuallyDrop;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use crate::error::{Result, SqlError, SqlState};
use crate::pg::catalog::cache::Cache;
use crate::pg::datum::{ColumnType, Layout};
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::role::{self, Settings};
use crate::pg::server::transaction::{self, XactEvent};
use crate::pg::server::trigger_data::{self, NoRow, RowVersion, TriggerData};
use crate::pg::server::{HeapWriter, Prepared, Statement, Tuplestore, trigger};
use crate::pg::{Value, sql_function};
use crate::rollup::catalog::{self, Rollup};
use crate::rollup::coverage::restored;
use crate::rollup::parts::{Kind, Shape, Subject};
use crate::rollup::source::facts;
use crate::rollup::source::tables::{self, Leaf};

/// When the batches of a backend have taken this much memory, they are written without waiting for the statement's end.
const MOST_BYTES: usize = 8 << 20;

/// What it takes to turn a batch into parts.
struct Recipe {
    owner: Oid,
    settings: Settings,
    shape: Shape,
    names: Vec<String>,
    /// The columns that are read, and then whether the row is an old one.
    input: Vec<ColumnType>,
    plan: Prepared,
    flush_trigger: Option<Oid>,
}

/// What the trigger on one table does.
struct Channel {
    table: Oid,
    parts: Oid,
    recipe: Rc<Recipe>,
    columns: Vec<(i16, Layout)>,
    last_column: i16,
    subject: Subject,
    keeps_history: bool,
    is_partition: bool,
}

struct Backlog {
    channel: Rc<Channel>,
    rows: Tuplestore,
    is_empty: bool,
    gained: i64,
}

/// The subtransaction, the parts, the trigger and the command.
type BacklogKey = (u32, u32, u32, u32);

#[derive(Default)]
struct Underway {
    batches: BTreeMap<BacklogKey, Box<Backlog>>,
    bytes: usize,
    /// The subtransactions and parts whose flush trigger is queued.
    queued: BTreeSet<(u32, u32)>,
    /// The parts and commands whose last event was a row leaving its partition. Its arrival is the next one.
    moving: BTreeSet<(u32, u32)>,
    /// For each subtransaction, the rows that are written and whose trigger has not fired.
    expected: BTreeMap<u32, usize>,
}

thread_local! {
    static RECIPES: Cache<Recipe> = const { Cache::new() };
    static CHANNELS: Cache<Option<Rc<Channel>>> = const { Cache::new() };
    static UNDERWAY: ManuallyDrop<RefCell<Underway>> = ManuallyDrop::default();
    static IS_WATCHING: Cell<bool> = const { Cell::new(false) };
}

fn underway<T>(change: impl FnOnce(&mut Underway) -> T) -> T {
    if !IS_WATCHING.replace(true) {
        transaction::register_callback(end);
    }
    UNDERWAY.with(|underway| change(&mut underway.borrow_mut()))
}

fn end(event: XactEvent) -> Result<()> {
    underway(|underway| match event {
        XactEvent::PreCommit => assert!(underway.batches.is_empty(), "rows were left out of a rollup"),
        XactEvent::Commit | XactEvent::AbortOrPrepare => *underway = Underway::default(),
        XactEvent::AbortSub(level) => {
            underway.batches.split_off(&(level, 0, 0, 0));
            underway.queued.split_off(&(level, 0));
            underway.expected.split_off(&level);
        }
    });
    Ok(())
}

impl Recipe {
    fn new(rollup: &Rollup) -> Result<Self> {
        rollup.act(|memory| {
            let definition = rollup.definition(memory)?;
            let columns = definition.columns.iter().map(|column| column.column_type());
            let input: Vec<_> = columns.chain([ColumnType::plain(pg_sys::BOOLOID)]).collect();
            let rows = Statement::over(memory, &input, "SELECT * FROM input");
            let is_old = rows.columns().pop();
            let facts = facts::of(&definition, rows, is_old);
            Ok(Self {
                owner: rollup.parts.owner(),
                settings: rollup.customs.users.clone(),
                names: definition.column_names(&rollup.open_source()),
                plan: rollup.customs.users.apply(|| facts.prepare()),
                shape: definition.shape,
                input,
                flush_trigger: catalog::triggers_of(&rollup.parts, catalog::FLUSH).next().map(|trigger| trigger.oid),
            })
        })
    }
}

impl Channel {
    /// `None` for a trigger that feeds no rollup, as when some of it was dropped. With it, what it was made from.
    fn new(firing: TriggerData<'_>) -> Result<(Option<Rc<Self>>, Vec<Oid>)> {
        let table = Relation::open(firing.table(), LockMode::NoLock).expect("it is being written");
        let (trigger, mut from) = (firing.trigger(), vec![table.oid()]);
        from.extend(trigger.relations.first());
        let Some(rollup) = from.get(1).map(|&parts| Rollup::open(parts, LockMode::RowExclusive)).transpose()?.flatten()
        else {
            return Ok((None, from));
        };
        let is_partition = table.ancestors().contains(&rollup.source);
        let is_its_own = tables::trigger(&rollup, &table).is_some_and(|own| own.oid == trigger.oid);
        if !is_its_own || !is_partition && table.oid() != rollup.source {
            return Ok((None, from));
        }
        let (parts, relations) = (rollup.parts.oid(), [rollup.query.oid(), rollup.source]);
        from.extend(relations);
        let recipe = RECIPES.with(|recipes| recipes.get(parts, || Ok((Recipe::new(&rollup)?, from[1..].into()))))?;
        let columns = recipe.names.iter().zip(&recipe.input);
        let columns: Vec<_> = columns.map(|(name, of)| (table.column_number(name), of.layout())).collect();
        let last_column = columns.iter().map(|column| column.0).max().unwrap_or(0);
        let stamp = rollup.keeps_history.then(|| restored::stamp(&rollup, table.oid()));
        let subject = Subject { origin: tables::origin(&rollup, &table, &trigger), stamp };
        let channel = Self {
            table: table.oid(),
            parts,
            recipe,
            columns,
            last_column,
            subject,
            keeps_history: rollup.keeps_history,
            is_partition,
        };
        Ok((Some(Rc::new(channel)), from))
    }

    fn values<'a>(&self, row: RowVersion<'a>, is_old: bool) -> impl Iterator<Item = Option<Value<'a>>> {
        row.prepare(self.last_column);
        self.columns.iter().map(move |&(number, layout)| row.get(number, layout)).chain([Some(is_old.into())])
    }

    fn is_unchanged(&self, old: RowVersion<'_>, new: RowVersion<'_>) -> bool {
        self.columns.iter().all(|&(number, layout)| match (old.get(number, layout), new.get(number, layout)) {
            (Some(old), Some(new)) => old.is_identical(new),
            (old, new) => old.is_none() && new.is_none(),
        })
    }
}

fn take_row(firing: TriggerData<'_>) -> Result<()> {
    let level = transaction::subxact();
    underway(|underway| {
        if underway.expected.get_mut(&level).map(|rows| std::mem::replace(rows, *rows - 1)) == Some(1) {
            underway.expected.remove(&level);
        }
    });
    let channel = CHANNELS.with(|channels| channels.get(firing.trigger_oid(), || Channel::new(firing)))?;
    let Some(channel) = channel.as_ref() else { return Ok(()) };
    let ((mut old, mut new), command, parts) = (firing.rows(), firing.command_id(), channel.parts.to_u32());
    let mut gained = 0;
    let is_arrival = channel.keeps_history && underway(|underway| underway.moving.remove(&(parts, command)));
    if old.zip(new).is_some_and(|(old, new)| channel.keeps_history || channel.is_unchanged(old, new)) {
        return Ok(());
    }
    if channel.keeps_history {
        // A move between partitions fires as a DELETE and an INSERT, but is an UPDATE, which history ignores.
        if channel.is_partition {
            gained = if new.is_some() { 1 } else { -1 };
            if old.is_some_and(RowVersion::has_moved) {
                underway(|underway| underway.moving.insert((parts, command)));
            }
        }
        (old, new) = (None, new.filter(|_| !is_arrival));
        if new.is_none() && gained == 0 {
            return Ok(());
        }
    }

    let key = (level, parts, firing.trigger_oid().to_u32(), command);
    let mut batch = underway(|underway| underway.batches.remove(&key));
    let before = batch.as_ref().map_or(0, |batch| batch.rows.bytes());
    let mut batch = batch.take().unwrap_or_else(|| {
        let rows = Tuplestore::in_memory(&channel.recipe.input);
        Box::new(Backlog { channel: Rc::clone(channel), rows, is_empty: true, gained: 0 })
    });
    for (row, is_old) in [(old, true), (new, false)] {
        if let Some(row) = row {
            batch.rows.push(channel.values(row, is_old));
            batch.is_empty = false;
        }
    }
    batch.gained += gained;
    let grown = batch.rows.bytes().saturating_sub(before);
    let (is_first, is_full) = underway(|underway| {
        underway.batches.insert(key, batch);
        underway.bytes += grown;
        (underway.queued.insert((level, parts)), underway.bytes > MOST_BYTES)
    });
    if is_first {
        let table = Relation::open(channel.parts, LockMode::RowExclusive);
        let queue = |(table, flush)| trigger_data::queue_after(firing, table, flush);
        if !table.as_ref().zip(channel.recipe.flush_trigger).is_some_and(queue) {
            underway(|underway| underway.queued.remove(&(level, parts)));
            return flush(Some(channel.parts));
        }
    }
    if is_full { flush(None) } else { Ok(()) }
}

/// Writes this subtransaction's batches for one rollup, or for all. An outer one's must not go if this is rolled back.
fn flush(parts: Option<Oid>) -> Result<()> {
    let level = transaction::subxact();
    let (first, last) = parts.map_or((0, u32::MAX), |parts| (parts.to_u32(), parts.to_u32()));
    let keys = (level, first, 0, 0)..=(level, last, u32::MAX, u32::MAX);
    let next = |underway: &mut Underway| {
        let key = *underway.batches.range(keys.clone()).next()?.0;
        underway.batches.remove_entry(&key)
    };
    while let Some(((.., command), batch)) = underway(next) {
        batch.write(command)?;
    }
    underway(|underway| {
        underway.bytes = underway.bytes.min(MOST_BYTES / 2) * usize::from(!underway.batches.is_empty())
    });
    Ok(())
}

impl Backlog {
    fn write(self, command: u32) -> Result<()> {
        let Channel { table, parts, ref recipe, subject, keeps_history, is_partition, .. } = *self.channel;
        if keeps_history && is_partition && restored::is_loading(parts, table)? {
            return Ok(());
        }
        let Some(parts) = Relation::open(parts, LockMode::RowExclusive) else { return Ok(()) };
        let mut written = 0;
        role::act_as(recipe.owner, &recipe.settings, || {
            HeapWriter::with(&parts, |to| {
                if self.gained != 0 {
                    recipe.shape.append_note(to, Kind::Tally, subject, self.gained, Some(command));
                    written += 1;
                }
                if self.is_empty {
                    return Ok(());
                }
                recipe.plan.run(Some(&self.rows), |row| {
                    let kind = if row.is_true(0) { Kind::Mark } else { Kind::Fresh };
                    recipe.shape.append(to, kind, subject.origin, &row.values()[1..], Some(command));
                    written += 1;
                    Ok(())
                })
            })
        })?;
        worker::note_written(&parts, written);
        Ok(())
    }
}

/// Whether this transaction has written rows that have no parts yet, as when a user's trigger reads the rollup.
pub fn is_behind(rollup: &Rollup, leaves: &[Leaf]) -> Result<bool> {
    let parts = rollup.parts.oid();
    if !transaction::is_parallel() {
        flush(Some(parts))?;
    }
    let (has_batch, expects) = underway(|underway| {
        (underway.batches.keys().any(|key| key.1 == parts.to_u32()), !underway.expected.is_empty())
    });
    Ok(has_batch || expects && leaves.iter().any(|leaf| trigger::is_pending_on(leaf.oid)))
}

pub fn in_use(rollup: &Rollup) -> SqlError {
    let message = format!("rollup {} cannot be used while a statement is writing to its table", rollup.name());
    SqlError::new(SqlState::ERRCODE_OBJECT_IN_USE, message)
        .hint("Use it after the statement, or in an AFTER trigger FOR EACH STATEMENT.")
}

sql_function! {
    /// The `WHEN` of the table's trigger, which is evaluated as each row is written. It also names the relations.
    fn hll_rollup_expects(_parts: Oid, _view: Oid) -> bool {
        let level = transaction::subxact();
        underway(|underway| *underway.expected.entry(level).or_default() += 1);
        true
    }

    fn hll_rollup_row(firing: TriggerData<'_>) -> Result<NoRow> {
        take_row(firing).map(|()| NoRow)
    }

    fn hll_rollup_flush(firing: TriggerData<'_>) -> Result<NoRow> {
        let (level, parts) = (transaction::subxact(), firing.table());
        underway(|underway| underway.queued.remove(&(level, parts.to_u32())));
        flush(Some(parts))?;
        worker::call_if_due(parts).map(|()| NoRow)
    }

    /// Keeps SQL from writing parts. A subscriber makes its own, so it drops the publisher's.
    fn hll_rollup_guard(_firing: TriggerData<'_>) -> Result<NoRow> {
        if transaction::is_subscriber() {
            return Ok(NoRow);
        }
        Err(SqlError::new(SqlState::ERRCODE_WRONG_OBJECT_TYPE, "the parts of a rollup cannot be changed directly")
            .hint("Change the rollup's table. To restore data alone, use pg_restore --disable-triggers."))
    }
}
