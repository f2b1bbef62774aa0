//! Merging one term of a group that has several parts.

use sketch::hll::{Accumulator, HllRef, Rule, Sparsity};
use sketch::memory::Global;
use sketch::{cms, theta};

use crate::error::{Result, SqlError, SqlState};
use crate::grouped::Merge;
use crate::pg::datum::{Addition, Column, ColumnType, Order, Values};
use crate::pg::ffi::memory::scoped;
use crate::pg::{Value, Varlena};
use crate::rollup::parts::TermColumn;

pub struct Merger {
    merge: Merge,
    column_type: ColumnType,
    /// The sum so far, for a term that adds up `bigint`s. Such a one has no values.
    total: Option<i64>,
    is_total: bool,
    /// The values of the current group so far.
    values: Column,
}

/// Beyond so many values, those so far are merged.
const MOST_VALUES: usize = 128;

impl Merger {
    pub fn new(TermColumn { column_type, merge }: TermColumn) -> Self {
        let is_total = matches!(merge, Merge::Count | Merge::Sum) && column_type.oid == pgrx::pg_sys::INT8OID;
        Self { merge, column_type, total: None, is_total, values: Column::new(column_type.layout()) }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.total = None;
        self.values.clear();
    }

    #[inline]
    pub fn add(&mut self, value: Option<Value<'_>>) -> Result<()> {
        match value {
            Some(number) if self.is_total => {
                let out_of_range =
                    || SqlError::new(SqlState::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, "bigint out of range");
                self.total = Some(self.total.unwrap_or(0).checked_add(number.signed(0)).ok_or_else(out_of_range)?);
            }
            // It is the empty set there, and nothing to any other merge.
            None if self.merge != Merge::ThetaIntersection => {}
            _ => {
                if self.values.values().len() == MOST_VALUES {
                    self.merge_values()?;
                }
                self.values.push(value);
            }
        }
        Ok(())
    }

    /// A lone value is passed on unread.
    #[inline]
    pub fn finish(&mut self) -> Result<()> {
        if self.values.values().len() > 1 { self.merge_values() } else { Ok(()) }
    }

    #[inline]
    pub fn result(&self) -> Option<Value<'_>> {
        if self.is_total {
            return self.total.or((self.merge == Merge::Count).then_some(0)).map(Value::from);
        }
        let values = self.values.values();
        if values.len() == 0 { None } else { values.get(0) }
    }

    /// The memory that its values take.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.values.bytes()
    }

    /// Leaves one value for all.
    #[inline(never)]
    fn merge_values(&mut self) -> Result<()> {
        let (values, mut result) = (self.values.values(), Column::new(self.column_type.layout()));
        let known = || values.iter().flatten();
        let mut push_sketch = |bytes: Option<Varlena>| {
            result.push(bytes.as_ref().map(|bytes| Value::from(bytes).stored_as(values.layout())))
        };
        match self.merge {
            Merge::HllUnion => push_sketch(unite_hll(values, Rule::Union)?),
            Merge::HllFoldingUnion => push_sketch(unite_hll(values, Rule::Merge)?),
            Merge::CmsUnion => push_sketch(unite_cms(values)?.map(|union| union.encode())),
            Merge::ThetaUnion => push_sketch(unite_theta(values)?.map(|union| union.encode()).transpose()?),
            Merge::ThetaIntersection | Merge::ThetaIntersectionOfAny => push_sketch(intersect(values)?),
            Merge::Count | Merge::Sum => {
                let addition = Addition::of(self.column_type).expect("a sum has that type");
                scoped(|memory| result.push(addition.sum(memory, known())));
            }
            Merge::Min | Merge::BoolAnd | Merge::Every | Merge::Max | Merge::BoolOr => {
                let order = Order::of(self.column_type);
                let compare = |one: &Value<'_>, other: &Value<'_>| order.compare(Some(*one), Some(*other));
                let is_greatest = matches!(self.merge, Merge::Max | Merge::BoolOr);
                scoped(|_| result.push(if is_greatest { known().max_by(compare) } else { known().min_by(compare) }));
            }
        }
        self.values = result;
        Ok(())
    }
}

fn for_each_sketch(sketches: Values<'_>, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    sketches.iter().flatten().try_for_each(|sketch| sketch.with_bytes(&mut each))
}

fn unite_hll(sketches: Values<'_>, rule: Rule) -> Result<Option<Varlena>> {
    let mut union = None;
    for_each_sketch(sketches, |bytes| {
        let sketch = HllRef::parse(bytes)?;
        Ok(union.get_or_insert_with(|| Accumulator::new(sketch.header(), Global)).absorb(sketch, rule)?)
    })?;
    Ok(union.map(|union| union.sketch().encode(Sparsity::Auto)).transpose()?)
}

fn unite_cms(sketches: Values<'_>) -> Result<Option<cms::Sketch<Global>>> {
    let mut union = None;
    for_each_sketch(sketches, |bytes| {
        let sketch = cms::CmsRef::parse(bytes)?;
        Ok(union.get_or_insert_with(|| cms::Sketch::new(sketch.header().shape, Global)).absorb(sketch)?)
    })?;
    Ok(union)
}

fn unite_theta(sketches: Values<'_>) -> Result<Option<theta::Sketch<Global>>> {
    let mut union = None;
    for_each_sketch(sketches, |bytes| {
        let sketch = theta::ThetaRef::parse(bytes)?;
        Ok(union.get_or_insert_with(|| theta::Sketch::new(sketch.header(), Global)).absorb(sketch)?)
    })?;
    Ok(union)
}

/// As `theta_intersect_agg`.
fn intersect(sketches: Values<'_>) -> Result<Option<Varlena>> {
    let mut shared = None;
    for sketch in sketches.iter() {
        let mut absorb = |sketch: Option<theta::ThetaRef<'_>>| {
            let header = sketch.map_or(theta::Header::NEUTRAL, theta::ThetaRef::header);
            let shared = shared.get_or_insert_with(|| theta::Intersection::new(header, Global));
            match sketch {
                Some(sketch) => shared.absorb(sketch),
                None => shared.absorb_null(),
            }
        };
        match sketch {
            Some(sketch) => sketch.with_bytes(|bytes| absorb(Some(theta::ThetaRef::parse(bytes)?)))?,
            None => absorb(None)?,
        }
    }
    Ok(shared.filter(|shared| !shared.is_null()).map(|shared| shared.encode()).transpose()?)
}
