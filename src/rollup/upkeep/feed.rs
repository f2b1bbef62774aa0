//! What the trigger on one table needs to know of its rollup. It is worked out once, and kept until the catalog changes.

use std::rc::Rc;

use pgrx::pg_sys::{self, Oid};

use crate::error::Result;
use crate::pg::Value;
use crate::pg::catalog::cache::Cache;
use crate::pg::datum::{ColumnType, Layout};
use crate::pg::ffi::context::ErrorContext;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::role::Settings;
use crate::pg::server::trigger_data::{RowVersion, TriggerData};
use crate::pg::server::{Prepared, Statement};
use crate::rollup::catalog::{Rollup, triggers};
use crate::rollup::parts::{Shape, Subject};
use crate::rollup::retention::{self, Retention};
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
    /// The names of the columns that the rollup reads.
    column_names: Vec<String>,
    /// The types of a batch's rows: those columns, and then whether the row is an old one.
    pub input: Vec<ColumnType>,
    /// It groups a batch. Each of its rows has whether it is of old rows, and then a partial row.
    pub query: Prepared,
    pub context: ErrorContext,
    pub flush_trigger: Option<Oid>,
}

impl BatchPlan {
    pub fn of(rollup: &Rollup) -> Result<Rc<Self>> {
        let make = || Ok((Self::new(rollup)?, relations_of(rollup).into()));
        PLANS.with(|plans| plans.get(rollup.parts.oid(), make))
    }

    fn new(rollup: &Rollup) -> Result<Self> {
        rollup.as_owner(|memory| {
            let definition = rollup.definition(memory)?;
            let mut input: Vec<_> = definition.columns.iter().map(|column| column.column_type()).collect();
            input.push(ColumnType::plain(pg_sys::BOOLOID));
            let rows = Statement::over(memory, &input, "SELECT * FROM input");
            let is_old = rows.columns().pop();
            let query = scan::grouped(&definition, rows, is_old);
            Ok(Self {
                owner: rollup.parts.owner(),
                settings: rollup.settings.for_query.clone(),
                column_names: definition.column_names(rollup.source.oid),
                query: rollup.settings.for_query.apply(|| query.prepare()),
                shape: definition.shape,
                input,
                context: rollup.query_context(),
                flush_trigger: triggers::flush(&rollup.parts).map(|trigger| trigger.oid),
            })
        })
    }
}

/// Those whose change outdates its plan.
fn relations_of(rollup: &Rollup) -> [Oid; 4] {
    [rollup.parts.oid(), rollup.view, rollup.query.oid(), rollup.source.oid]
}

/// A column that the rollup reads, in one table. A partition may have its columns in another order.
struct Attribute {
    number: i16,
    layout: Layout,
}

/// The way from one table into one rollup.
pub struct Feed {
    pub table: Oid,
    pub parts: Oid,
    pub plan: Rc<BatchPlan>,
    pub retention: &'static dyn Retention,
    pub subject: Subject,
    /// Whether the table is a partition of the source, and not the source itself.
    pub is_partition: bool,
    attributes: Vec<Attribute>,
    last_attribute: i16,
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
        let Some(rollup) = Rollup::open(parts, LockMode::RowExclusive)? else { return Ok(None) };

        // Anybody can make a trigger that names a rollup's parts.
        let is_partition = table.ancestors().contains(&rollup.source.oid);
        let is_its_table = is_partition || table.oid() == rollup.source.oid;
        let is_its_trigger = triggers::feeding(&table, parts).is_some_and(|own| own.oid == trigger.oid);
        if !is_its_table || !is_its_trigger {
            return Ok(None);
        }
        depends_on.extend(relations_of(&rollup));
        let plan = BatchPlan::of(&rollup)?;

        let columns = plan.column_names.iter().zip(&plan.input);
        let attributes: Vec<_> =
            columns.map(|(name, of)| Attribute { number: table.column_number(name), layout: of.layout() }).collect();
        let retention = retention::of(rollup.mode);
        let subject = Subject {
            stamp: retention.stamp(&rollup, table.oid()),
            origin: retention.origin(&rollup, &table, &trigger),
        };
        let last_attribute = attributes.iter().map(|attribute| attribute.number).max().unwrap_or(0);
        Ok(Some(Self { table: table.oid(), parts, plan, retention, subject, is_partition, attributes, last_attribute }))
    }

    /// A row of the table as a row of a batch.
    pub fn batch_row<'a>(&self, row: RowVersion<'a>, is_old: bool) -> impl Iterator<Item = Option<Value<'a>>> {
        row.prepare(self.last_attribute);
        let values = self.attributes.iter().map(move |attribute| row.get(attribute.number, attribute.layout));
        values.chain([Some(is_old.into())])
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
