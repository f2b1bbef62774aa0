//! `hll_refresh_rollup`: a merge that computes groups again from the table, whatever their parts say.

use pgrx::pg_sys::{self, Oid};

use crate::error::{Result, SqlError, SqlState};
use crate::pg::Value;
use crate::pg::catalog::names;
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::{Statement, transaction};
use crate::pg::tree::{Expr, Inequality};
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::history;
use crate::rollup::merge::{self, Pass};
use crate::rollup::not_ready;
use crate::rollup::parts::{self, Kind};
use crate::rollup::query::definition::Definition;
use crate::rollup::source::facts;

pub fn refresh(rollup: &Rollup, range: Option<[Value<'_>; 2]>) -> Result<()> {
    Pass::run(rollup, |pass| {
        let is_filled = !pass.notes.iter().any(|note| note.kind == Kind::Unfilled);
        match range {
            Some(_) if !is_filled => {
                let hint = format!("Call hll_refresh_rollup({}), with no range.", names::literal(&rollup.name()));
                Err(not_ready(format!("rollup {} has not been populated", rollup.name()), hint))
            }
            Some(bounds) => some(pass, &KeyRange::new(pass.definition, bounds)?),
            None if is_filled && rollup.keeps_history => Err(not_ready(
                format!("a refresh of all of rollup {} would discard its history", rollup.name()),
                "Give the lowest and the highest first key to compute again, within what the table still holds.",
            )),
            None => all(pass),
        }
    })
}

fn all(pass: &mut Pass<'_, '_>) -> Result<()> {
    parts::delete(pass.to, pass.select("", "true"))?;
    pass.drop_notes(|note| note.kind == Kind::Unfilled);
    if !pass.rollup.keeps_history {
        pass.leaves
            .iter()
            .filter(|leaf| leaf.complete(&pass.notes).is_some())
            .try_for_each(|leaf| pass.fill(Some(leaf), None))?;
        pass.catch_up()?;
        return pass.follow_tables();
    }
    check_sees_all(pass)?;
    pass.fill(None, None)?;
    pass.drop_notes(|note| note.kind == Kind::Complete);
    pass.leaves.iter().for_each(|leaf| pass.vouch_for(leaf));
    pass.catch_up()?;
    pass.follow_tables()
}

/// Under `REPEATABLE READ`, rows may have been committed after the snapshot was taken and before they had a trigger.
fn check_sees_all(pass: &Pass<'_, '_>) -> Result<()> {
    if transaction::is_read_committed() {
        return Ok(());
    }
    let from = facts::from(&pass.rollup.open_source(), &[]);
    let sql =
        format!("SELECT count(*), coalesce(sum(hashtidextended(ctid, tableoid::int8) >> 33), 0)::int8 FROM {from}");
    let digest = || Statement::parse(pass.definition.memory, &sql).rows(|row| (row.number(0), row.number(1)));
    if digest()? == snapshot::with(Snapshot::Latest, digest)? { Ok(()) } else { Err(merge::too_late(pass.rollup)) }
}

fn some<'a>(pass: &mut Pass<'_, 'a>, range: &KeyRange<'a>) -> Result<()> {
    let (rollup, definition) = (pass.rollup, pass.definition);
    let stored = pass.select(", k1", "true");
    let in_range = range.holds(definition, stored.columns()[1]);
    parts::delete(pass.to, stored.restrict(Some(in_range)))?;
    let in_range = range.holds(definition, definition.keys[0]);
    if !rollup.keeps_history {
        let mut complete = pass.leaves.iter().filter(|leaf| leaf.complete(&pass.notes).is_some());
        complete.try_for_each(|leaf| pass.fill(Some(leaf), Some(in_range)))?;
        pass.catch_up()?;
        return pass.follow_tables();
    }
    pass.fill(None, Some(in_range))?;
    let memory = definition.memory;
    let outside = Expr::any_of(memory, [in_range.negated(memory), definition.keys[0].is_null(memory)]);
    for (leaf, _) in
        history::examine(rollup, pass.leaves, &pass.notes)?.into_iter().filter(|(_, is_complete)| !is_complete)
    {
        let mut is_covered = true;
        facts::compute(rollup, definition, &[leaf.oid], Some(outside), |_| is_covered = false)?;
        if is_covered {
            check_sees_all(pass)?;
            pass.vouch_for(leaf);
        }
    }
    pass.catch_up()?;
    pass.follow_tables()
}

/// The lowest and the highest first key, as one type that the key can be read as.
struct KeyRange<'a> {
    bounds: [Expr<'a>; 2],
    common: Oid,
}

impl<'a> KeyRange<'a> {
    fn new(definition: &Definition<'a>, given: [Value<'_>; 2]) -> Result<Self> {
        let memory = definition.memory;
        let Some(&key) = definition.keys.first() else {
            return Err(SqlError::parameter("a rollup that has no GROUP BY cannot be refreshed by a range"));
        };
        let own = definition.shape.keys[0].oid;
        // A literal with no type has been taken as text.
        let bounds = given.map(|value| match Expr::literal(memory, value) {
            text if text.value_type().oid == pg_sys::TEXTOID => {
                Expr::literal(memory, Value::parse(memory, own, &value.text()))
            }
            typed => typed,
        });
        let theirs = bounds[0].column_type().base().oid;
        let as_type = |common: Oid| {
            key.coerced(memory, common).filter(|key| key.value_type().is_ordered())?;
            Some(Self { bounds: [bounds[0].coerced(memory, common)?, bounds[1].coerced(memory, common)?], common })
        };
        let range = as_type(own).or_else(|| as_type(theirs)).ok_or_else(|| {
            let (own, theirs) = (key.value_type().name(), bounds[0].value_type().name());
            SqlError::new(
                SqlState::ERRCODE_DATATYPE_MISMATCH,
                format!("the rollup's first key is of type {own}, and the range of type {theirs}"),
            )
        })?;
        let [lowest, highest] = range.bounds;
        let in_order = lowest.collated(memory, key).compared(memory, Inequality::AtMost, highest);
        if Statement::parse(memory, "SELECT").restrict(Some(in_order)).rows(|_| ())?.is_empty() {
            return Err(SqlError::parameter("the lowest key of the range is above the highest"));
        }
        Ok(range)
    }

    fn holds(&self, definition: &Definition<'a>, key: Expr<'a>) -> Expr<'a> {
        let memory = definition.memory;
        let key = key.coerced(memory, self.common).expect("the key can be read as that type");
        let [lowest, highest] = self.bounds;
        Expr::all_of(
            memory,
            [key.compared(memory, Inequality::AtLeast, lowest), key.compared(memory, Inequality::AtMost, highest)],
        )
    }
}
