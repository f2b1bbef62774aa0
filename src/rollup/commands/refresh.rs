//! `hll_refresh_rollup`: a merge that computes groups again from the table, whatever their parts say.

use pgrx::pg_sys::{self, Oid};

use crate::error::{Result, SqlError, SqlState};
use crate::pg::catalog::names;
use crate::pg::server::Statement;
use crate::pg::tree::{Expr, Inequality};
use crate::pg::{MemoryContext, Value};
use crate::rollup::catalog::Rollup;
use crate::rollup::query::Definition;
use crate::rollup::retention::{Mending, expired};
use crate::rollup::upkeep::{merging, rearm, returns};
use crate::rollup::{coverage, retention};

pub fn all(rollup: &Rollup, mending: Mending) -> Result<()> {
    let retention = retention::of(rollup);
    let writers = rearm::prepare_refresh(rollup)?;
    merging::run(rollup, |pass| {
        retention.refill_all(pass, writers, mending)?;
        pass.see_own_writes();
        retention.follow_tables(pass)
    })
}

/// What a refresh does about the events of its range that the table no longer has.
#[derive(Clone, Copy, PartialEq)]
pub enum Expired {
    Refuse,
    Discard,
}

/// The groups whose first key lies between these two, or is one of them. With none, those whose first key is NULL.
pub fn range(rollup: &Rollup, bounds: Option<[Value<'_>; 2]>, expired: Expired) -> Result<()> {
    let retention = retention::of(rollup);
    if let Some(obstacle) = retention.obstacle_to_merge(rollup)? {
        return Err(obstacle);
    }
    let writers = rearm::prepare_refresh(rollup)?;
    merging::run(rollup, |pass| {
        if !pass.notes.is_populated() {
            let hint = format!("Call hll_refresh_rollup({}), with no range.", names::literal(&rollup.name()));
            return Err(coverage::unpopulated(rollup, hint));
        }
        let memory = pass.definition.memory;
        let range = bounds.map(|bounds| KeyRange::new(pass.definition, bounds)).transpose()?;
        let contains = |key| range.as_ref().map_or_else(|| Expr::is_null(key, memory), |range| range.contains(key));
        if retention.has_history() && expired == Expired::Refuse {
            retention.settle(pass)?;
            expired::check(pass, contains)?;
        }

        let (rows, first_key) = (pass.group_rows(), pass.definition.query.keys.first().copied());
        pass.writer.delete_all(match first_key {
            Some(_) => {
                let stored = rows.with_first_key();
                let stored_key = stored.columns()[1];
                stored.restrict([contains(stored_key)])
            }
            None => rows.all(),
        })?;
        returns::forget(rollup.parts.oid());
        retention.refill_range(pass, first_key.map_or(Expr::all_of(memory, []), contains), writers)?;
        pass.see_own_writes();
        retention.follow_tables(pass)
    })
}

/// The lowest and the highest first key, as one type that the key can be read as.
struct KeyRange<'a> {
    memory: MemoryContext<'a>,
    lowest: Expr<'a>,
    highest: Expr<'a>,
    common_type: Oid,
}

impl<'a> KeyRange<'a> {
    fn new(definition: &Definition<'a>, bounds: [Value<'_>; 2]) -> Result<Self> {
        let memory = definition.memory;
        let Some(&key) = definition.query.keys.first() else {
            return Err(SqlError::parameter("a rollup that has no GROUP BY cannot be refreshed by a range")
                .hint("Pass NULL for both ends to name its one group."));
        };
        let key_type = definition.shape.keys[0].oid;
        let [lowest, highest] = bounds.map(|bound| {
            let typed = Expr::literal(memory, bound);
            // A literal with no type has been taken as text.
            if typed.value_type().oid == pg_sys::TEXTOID {
                return Expr::literal(memory, Value::parse(memory, key_type, &bound.text()));
            }
            typed
        });
        let as_type = |common_type: Oid| {
            if !key.coerced(memory, common_type)?.value_type().is_ordered() {
                return None;
            }
            let (lowest, highest) = (lowest.coerced(memory, common_type)?, highest.coerced(memory, common_type)?);
            Some(Self { memory, lowest, highest, common_type })
        };
        let Some(range) = as_type(key_type).or_else(|| as_type(lowest.column_type().base().oid)) else {
            let (of_key, of_range) = (key.value_type().name(), lowest.value_type().name());
            let message = format!("the rollup's first key is of type {of_key}, and the range of type {of_range}");
            return Err(SqlError::new(SqlState::ERRCODE_DATATYPE_MISMATCH, message));
        };
        let is_in_order = range.lowest.collated(memory, key).compared(memory, Inequality::AtMost, range.highest);
        if !Statement::parse(memory, "SELECT").restrict([is_in_order]).has_rows()? {
            return Err(SqlError::parameter("the lowest key of the range is above the highest"));
        }
        Ok(range)
    }

    /// `key BETWEEN lowest AND highest`.
    fn contains(&self, key: Expr<'a>) -> Expr<'a> {
        let key = key.coerced(self.memory, self.common_type).expect("the key can be read as that type");
        key.between(self.memory, self.lowest, self.highest)
    }
}
