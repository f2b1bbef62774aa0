//! The tally of one row.

use std::collections::BTreeMap;

use pgrx::pg_sys;
use sketch::rollup::tally::Tally;

use crate::error::Result;
use crate::pg::datum::ColumnType;
use crate::pg::{Value, ValueType};
use crate::value::Hasher;

/// Makes the tally of a row from the columns that a rollup reads. No other column is sure to stay as it is.
///
/// To alter the type of one may change its hashes, so a merge then makes each table's tally anew.
pub struct RowHasher(Vec<ColumnHasher>);

enum ColumnHasher {
    ByValue(Hasher),
    /// The place of an enum's label among the others, from 1. Neither a dump nor a rename changes it.
    ByPlace(ValueType, BTreeMap<u32, u64>),
    /// Its type has no equality, or holds OIDs that a restore changes.
    LeftOut,
}

impl ColumnHasher {
    fn new(column: &ColumnType) -> Result<Self> {
        let of_type = ValueType { oid: column.oid, collation: pg_sys::C_COLLATION_OID };
        Ok(if of_type.base().is_enum() {
            Self::ByPlace(of_type.base(), BTreeMap::new())
        } else if Hasher::supports(of_type) && !of_type.components().into_iter().any(ValueType::names_objects) {
            Self::ByValue(Hasher::own(of_type)?)
        } else {
            Self::LeftOut
        })
    }

    fn hash(&mut self, value: Value<'_>) -> Result<Option<u64>> {
        match self {
            Self::ByValue(hasher) => hasher.hash(value),
            Self::ByPlace(of_type, places) => {
                let label = value.oid().to_u32();
                if !places.contains_key(&label) {
                    *places = of_type.enum_values().into_iter().zip(1..).collect();
                }
                Ok(places.get(&label).copied())
            }
            Self::LeftOut => Ok(None),
        }
    }

    fn is_left_out(&self) -> bool {
        matches!(self, Self::LeftOut)
    }
}

impl RowHasher {
    pub fn new(columns: &[ColumnType]) -> Result<Self> {
        columns.iter().map(ColumnHasher::new).collect::<Result<_>>().map(Self)
    }

    /// Whether rows that have one tally are the same to the rollup.
    pub fn sees_each_column(&self) -> bool {
        !self.0.iter().any(ColumnHasher::is_left_out)
    }

    pub fn tally<'v>(&mut self, row: impl IntoIterator<Item = Option<Value<'v>>>) -> Result<Tally> {
        let mut tally = Tally::ONE_ROW;
        for (hasher, value) in self.0.iter_mut().zip(row).filter(|(hasher, _)| !hasher.is_left_out()) {
            let hash = value.map(|value| hasher.hash(value)).transpose()?;
            tally = tally.with_column(hash.flatten());
        }
        Ok(tally)
    }
}
