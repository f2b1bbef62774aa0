//! What the trigger on one table needs to know of its rollup. It is worked out once, and kept until the catalog changes.

use std::cell::RefCell;
use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};
use sketch::hash::xxh3;
use sketch::rollup::deleted::RowHash;
use sketch::rollup::tally::Tally;

use super::reload::AbsentRows;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::catalog::cache::Cache;
use crate::pg::catalog::names;
use crate::pg::datum::{ColumnType, Layout};
use crate::pg::ffi::context::ErrorContext;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::role::Settings;
use crate::pg::server::trigger_data::{RowVersion, TriggerData};
use crate::pg::server::{Prepared, Statement};
use crate::rollup::catalog::{Rollup, triggers};
use crate::rollup::coverage::meaning::{Review, missing_setting};
use crate::rollup::parts::{Format, Kind, Note, Notes, Shape};
use crate::rollup::query::{HistoryAfter, instants_of};
use crate::rollup::retention::{self, Retention};
use crate::rollup::source::row_hasher::RowHasher;
use crate::rollup::source::scan;

thread_local! {
    /// By the OID of the parts.
    static PLANS: Cache<BatchPlan> = const { Cache::new() };
    /// By the OID of the trigger.
    static FEEDS: Cache<Option<Rc<Feed>>> = const { Cache::new() };
}

/// How a batch of rows becomes parts. All the partitions of a source share it.
pub struct BatchPlan {
    pub owner: Oid,
    pub settings: Settings,
    pub shape: Shape,
    pub history_after: Option<HistoryAfter>,
    /// The names of the columns that the rollup reads.
    column_names: Vec<String>,
    /// The position among those columns of the one that the span is of.
    span_column: Option<usize>,
    /// The types of a batch's rows: those columns, and then whether the row is an old one.
    pub input: Vec<ColumnType>,
    /// It groups a batch. Each of its rows has whether it is of old rows, and then a partial row.
    pub query: Prepared,
    /// It gives the mark for each row, and starts in a fraction of that one's time.
    pub marks_query: Prepared,
    pub context: ErrorContext,
    pub flush_trigger: Option<Oid>,
    hasher: RefCell<RowHasher>,
    /// The rollup's notes of status when the plan was made.
    notes: Notes,
    /// The facts that a batch has to record.
    pub new_facts: Vec<Note>,
    has_other_meaning: bool,
    /// False if the server lacks a setting that the query needs.
    pub can_run: bool,
}

impl BatchPlan {
    pub fn of(rollup: &Rollup) -> Result<Rc<Self>> {
        PLANS.with(|plans| plans.get(rollup.parts.oid(), || Ok((Self::new(rollup)?, relations_of(rollup)?))))
    }

    /// The one that holds now, for parts that are locked.
    pub fn latest(parts: Oid) -> Result<Rc<Self>> {
        let make = || {
            let rollup = Rollup::expect(parts, LockMode::NoLock)?;
            Ok((Self::new(&rollup)?, relations_of(&rollup)?))
        };
        PLANS.with(|plans| plans.get(parts, make))
    }

    fn new(rollup: &Rollup) -> Result<Self> {
        // If a function is replaced after this, the plan is made again before the next batch.
        let (meaning, notes) = (rollup.meaning()?, Notes::current(&rollup.parts, Notes::STATUS));
        let review = Review::new(rollup, &meaning, &notes);
        // The first format has no way to count the rows later.
        if let Some(missing) = meaning.missing_setting.as_ref().filter(|_| rollup.format == Format::First) {
            return Err(missing_setting(rollup, missing));
        }
        rollup.as_owner(|memory| {
            let definition = rollup.definition(memory)?;
            let mut input = definition.column_types();
            let hasher = RefCell::new(RowHasher::new(&input)?);
            input.push(ColumnType::plain(pg_sys::BOOLOID));
            let rows = Statement::over(memory, &input, "SELECT * FROM input");
            let is_old = rows.columns().pop();
            let query = scan::grouped(&definition, rows, is_old);
            let marks_query = scan::ungrouped(&definition, Statement::over(memory, &input, "SELECT * FROM input"));
            Ok(Self {
                owner: rollup.parts.owner(),
                settings: rollup.settings.for_query.clone(),
                column_names: definition.column_names(rollup.source.oid),
                query: rollup.settings.for_query.apply(|| query.prepare()),
                marks_query: rollup.settings.for_query.apply(|| marks_query.prepare()),
                history_after: rollup.history_after.clone(),
                span_column: definition
                    .span
                    .and_then(|span| definition.columns.iter().position(|&column| column == span.column)),
                shape: definition.shape,
                input,
                context: rollup.query_context(),
                flush_trigger: triggers::flush(&rollup.parts).map(|trigger| trigger.oid),
                hasher,
                notes,
                has_other_meaning: review.has_changed(),
                new_facts: if rollup.format == Format::First { Vec::new() } else { review.unrecorded },
                can_run: meaning.missing_setting.is_none(),
            })
        })
    }
}

/// Those whose change outdates its plan.
fn relations_of(rollup: &Rollup) -> Result<Vec<Oid>> {
    let own = [rollup.parts.oid(), rollup.view, rollup.query.oid(), rollup.source.oid];
    Ok([own.as_slice(), &rollup.meaning()?.row_types].concat())
}

/// A column that the rollup reads, in one table. A partition may have its columns in another order.
struct Attribute {
    number: i16,
    layout: Layout,
}

fn whole_row(table: &Relation) -> Vec<(Attribute, u64)> {
    let columns = (1..).zip(table.types()).filter(|(_, of_type)| of_type.oid != pg_sys::InvalidOid);
    let described = |(number, of_type): (i16, ColumnType)| {
        (Attribute { number, layout: of_type.layout() }, xxh3(names::column(table.oid(), number).as_bytes()))
    };
    columns.map(described).collect()
}

/// The way from one table into one rollup.
pub struct Feed {
    pub table: Oid,
    pub parts: Oid,
    pub plan: Rc<BatchPlan>,
    pub retention: &'static dyn Retention,
    pub origin: i64,
    pub parts_origin: i64,
    /// Whether no merge has taken in the table's file, and the rollup's groups age meanwhile.
    pub needs_merge_soon: bool,
    /// If the table has a tally, the note that adds to it.
    pub tally_note: Option<Note>,
    /// Whether the query is known to have passed each row of the table.
    pub has_passed_all_rows: bool,
    pub absent_rows: AbsentRows,
    /// Whether the table is a partition of the source, and not the source itself.
    pub is_partition: bool,
    attributes: Vec<Attribute>,
    last_attribute: i16,
    /// With history, each column of the table, and a hash of its name.
    whole_row: Vec<(Attribute, u64)>,
}

impl Feed {
    /// That of the trigger which is firing. `None` if it feeds no rollup, as when some of that was dropped.
    pub fn of(firing: TriggerData<'_>) -> Result<Option<Rc<Self>>> {
        let make = || {
            let mut depends_on = Vec::new();
            let feed = Self::new(firing, &mut depends_on)?;
            Ok((feed.map(Rc::new), depends_on))
        };
        let cached = FEEDS.with(|feeds| feeds.get(firing.trigger_oid(), make))?;
        Ok(Option::clone(&cached))
    }

    /// Adds to `depends_on` each relation whose change outdates the result.
    fn new(firing: TriggerData<'_>, depends_on: &mut Vec<Oid>) -> Result<Option<Self>> {
        let table = Relation::open(firing.table(), LockMode::NoLock).expect("it is being written");
        depends_on.push(table.oid());
        let trigger = firing.trigger();
        let Some(&parts) = trigger.relations.first() else { return Ok(None) };
        depends_on.push(parts);
        if triggers::is_orphan(parts, LockMode::RowExclusive) {
            return Ok(None);
        }
        let Some(rollup) = Rollup::open(parts, LockMode::RowExclusive)? else { return Ok(None) };

        // Anybody can make a trigger that names a rollup's parts.
        let is_partition = table.ancestors().contains(&rollup.source.oid);
        let is_its_table = is_partition || table.oid() == rollup.source.oid;
        let is_its_trigger = triggers::feeding(&table, parts).is_some_and(|own| own.oid == trigger.oid);
        if !is_its_table || !is_its_trigger {
            return Ok(None);
        }
        depends_on.extend(relations_of(&rollup)?);
        let plan = BatchPlan::of(&rollup)?;

        let columns = plan.column_names.iter().zip(&plan.input);
        let attributes: Vec<_> =
            columns.map(|(name, of)| Attribute { number: table.column_number(name), layout: of.layout() }).collect();
        let retention = retention::of(&rollup);
        let origin = retention.origin(&rollup, &table, &trigger);
        let parts_origin = retention.origin_of_parts(&rollup, &table, origin);
        let complete = plan.notes.finding(Kind::Complete, origin);
        Ok(Some(Self {
            parts_origin,
            needs_merge_soon: plan.history_after.is_some() && complete.is_none_or(|note| note.number != parts_origin),
            whole_row: if retention.has_history() { whole_row(&table) } else { Vec::new() },
            table: table.oid(),
            parts,
            retention,
            origin,
            tally_note: retention.tally_note(&rollup, &table, &trigger),
            has_passed_all_rows: complete.is_some() && !plan.has_other_meaning,
            absent_rows: AbsentRows::default(),
            is_partition,
            last_attribute: attributes.iter().map(|attribute| attribute.number).max().unwrap_or(0),
            attributes,
            plan,
        }))
    }

    /// The columns of a row that the rollup reads.
    fn values<'a>(&self, row: RowVersion<'a>) -> impl Iterator<Item = Option<Value<'a>>> {
        row.prepare(self.last_attribute);
        self.attributes.iter().map(move |attribute| row.get(attribute.number, attribute.layout))
    }

    pub fn tally(&self, row: Option<RowVersion<'_>>) -> Result<Tally> {
        row.map_or(Ok(Tally::NONE), |row| self.plan.hasher.borrow_mut().tally(self.values(row)))
    }

    /// It is the same for a row that is stored alike in any of the rollup's tables.
    pub fn hash(&self, row: RowVersion<'_>) -> RowHash {
        row.prepare(self.whole_row.last().map_or(0, |(attribute, _)| attribute.number));
        let mut hash = RowHash::default();
        for &(Attribute { number, layout }, name) in &self.whole_row {
            match row.get(number, layout) {
                None => {}
                Some(value) if layout.is_word() => hash.add(name, &value.word().to_le_bytes()),
                Some(value) if layout.is_varlena() => value.with_bytes(|bytes| hash.add(name, bytes)),
                Some(value) => hash.add(name, value.image()),
            }
        }
        hash
    }

    /// A `timestamptz` that the row's time is not after, if its span is of a column and that is not NULL.
    pub fn latest_time(&self, row: RowVersion<'_>) -> Option<i64> {
        let Attribute { number, layout } = self.attributes[self.plan.span_column?];
        Some(*instants_of(row.get(number, layout)?).end())
    }

    /// A row of the table as a row of a batch.
    pub fn batch_row<'a>(&self, row: RowVersion<'a>, is_old: bool) -> impl Iterator<Item = Option<Value<'a>>> {
        self.values(row).chain([Some(is_old.into())])
    }

    /// Whether an update left all columns that the rollup reads as they were.
    pub fn is_unchanged(&self, old: RowVersion<'_>, new: RowVersion<'_>) -> bool {
        self.attributes.iter().all(|&Attribute { number, layout }| {
            match (old.get(number, layout), new.get(number, layout)) {
                (Some(old), Some(new)) => old.is_identical(new),
                (None, None) => true,
                _ => false,
            }
        })
    }
}
