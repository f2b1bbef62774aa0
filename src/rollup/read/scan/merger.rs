//! Merging one term of a group that has several parts.

use sketch::hll::{Accumulator, HllRef, Rule, Sparsity};
use sketch::memory::Global;

use super::profile::Profile;
use crate::error::Result;
use crate::grouped::Merge;
use crate::pg::datum::{Addition, Column, ColumnType, Order, Values};
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::LockMode;
use crate::pg::server::{Prepared, Tuplestore};
use crate::pg::{Value, Varlena};
use crate::rollup::catalog::Rollup;

pub struct Merger {
    term: usize,
    merge: Merge,
    column_type: ColumnType,
    /// For a merge that is left to its aggregate, once that has been needed.
    plan: Option<Prepared>,
    /// The values of the current group so far.
    values: Column,
    spare: Column,
}

/// Beyond so many values, those so far are merged.
const MOST_VALUES: usize = 64;

impl Merger {
    pub fn new(profile: &Profile, term: usize) -> Self {
        let (merge, column_type) = (profile.shape.terms[term].merge, profile.shape.terms[term].column_type);
        let column = || Column::new(column_type.layout());
        Self { term, merge, column_type, plan: None, values: column(), spare: column() }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.values.clear();
    }

    #[inline]
    pub fn add(&mut self, profile: &Profile, value: Option<Value<'_>>) -> Result<()> {
        if self.values.values().len() == MOST_VALUES {
            self.merge_values(profile)?;
        }
        self.values.push(value);
        Ok(())
    }

    /// A lone value is passed on unread.
    #[inline]
    pub fn finish(&mut self, profile: &Profile) -> Result<()> {
        if self.values.values().len() > 1 { self.merge_values(profile) } else { Ok(()) }
    }

    #[inline]
    pub fn result(&self) -> Option<Value<'_>> {
        let values = self.values.values();
        let value = if values.len() == 0 { None } else { values.get(0) };
        value.or((self.merge == Merge::Count).then(|| 0_i64.into()))
    }

    /// Leaves one value for all.
    #[inline(never)]
    fn merge_values(&mut self, profile: &Profile) -> Result<()> {
        let (values, result) = (self.values.values(), &mut self.spare);
        let known = || values.iter().flatten();
        result.clear();
        match (self.merge, Addition::of(self.column_type)) {
            (Merge::Count | Merge::Sum, Some(addition)) => {
                scoped(|memory| result.push(addition.sum(memory, known())));
            }
            (Merge::Min | Merge::BoolAnd | Merge::Every | Merge::Max | Merge::BoolOr, _) => {
                let order = Order::of(self.column_type);
                let compare = |one: &Value<'_>, other: &Value<'_>| order.compare(Some(*one), Some(*other));
                let is_greatest = matches!(self.merge, Merge::Max | Merge::BoolOr);
                result.push(if is_greatest { known().max_by(compare) } else { known().min_by(compare) });
            }
            (Merge::HllUnion, _) => unite(values, result)?,
            _ => {
                let plan = match &mut self.plan {
                    Some(plan) => plan,
                    none => none.insert(plan_of(profile, self.term)?),
                };
                let mut input = Tuplestore::in_memory(&[self.column_type]);
                values.iter().for_each(|value| input.push([value]));
                plan.run(Some(&input), |row| {
                    result.push(row.get(0));
                    Ok(())
                })?;
            }
        }
        std::mem::swap(&mut self.values, &mut self.spare);
        Ok(())
    }
}

fn plan_of(profile: &Profile, term: usize) -> Result<Prepared> {
    Rollup::expect(profile.parts, LockMode::AccessShare)?
        .as_owner(|memory| Ok(profile.shape.merging_of(memory, term).prepare()))
}

/// As `hll_rollup_unite`.
fn unite(sketches: Values<'_>, result: &mut Column) -> Result<()> {
    if sketches.iter().flatten().count() < 2 {
        result.push(sketches.iter().flatten().next());
        return Ok(());
    }
    let mut union = None;
    for sketch in sketches.iter().flatten() {
        sketch.with_bytes(|bytes| -> Result<_> {
            let sketch = HllRef::parse(bytes)?;
            Ok(union.get_or_insert_with(|| Accumulator::new(sketch.header(), Global)).absorb(sketch, Rule::Union)?)
        })?;
    }
    let bytes: Varlena = union.expect("there are two").sketch().encode(Sparsity::Auto)?;
    result.push(Some(Value::from(&bytes).stored_as(sketches.layout())));
    Ok(())
}
