//! The stretches of time in which history has counted rows.
//!
//! No part reaches from one into another. So the parts of a stretch stand for the table's rows in it, whatever the keys.

use super::groups::GroupRows;
use super::history::Unit;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::catalog::names;
use crate::pg::server::Statement;
use crate::pg::server::role::Settings;
use crate::rollup::sql::group_by;

/// Beyond so many, neighbours are joined.
const MOST: usize = 50_000;

pub struct Stretches {
    /// Arrays of their first and their last instants, as SQL.
    ends: [String; 2],
    span_type: String,
}

impl Stretches {
    /// An expression that is the same for all times in one stretch, or in one gap between two. It is NULL for NULL.
    pub fn number_of(&self, time: &str) -> String {
        let ([firsts, lasts], time) = (&self.ends, format!("{time}::{}", self.span_type));
        let begun = format!("width_bucket({time}, {firsts})");
        format!("2 * {begun} - (({time} <= ({lasts})[{begun}]) IS TRUE)::int")
    }

    /// A condition that all times between two lie in one gap. The gaps have the even numbers.
    pub(super) fn misses(&self, first: &str, last: &str) -> String {
        let (first, last) = (self.number_of(first), self.number_of(last));
        format!("({first}) = ({last}) AND ({first}) % 2 = 0")
    }
}

impl GroupRows<'_, '_> {
    /// The unit is what no stretch divides.
    pub fn stretches(self, unit: Unit) -> Result<Stretches> {
        self.stretches_of("true", unit)
    }

    /// Those of the parts that meet a condition.
    pub(super) fn stretches_of(self, condition: &str, unit: Unit) -> Result<Stretches> {
        let rows = self.subquery(&format!("low IS NOT NULL AND {condition}"));
        let by_unit = group_by(&if unit == Unit::Group { self.shape.key_names() } else { vec!["tid".into()] });
        let sql = format!(
            "WITH spans AS (SELECT DISTINCT min(low) AS low, max(high) AS high FROM {rows} {by_unit}),
             linked AS (
                 SELECT *, low <= max(high) OVER (ORDER BY low, high ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS overlaps
                 FROM spans),
             numbered AS (
                 SELECT *, count(*) FILTER (WHERE linked.overlaps IS NOT TRUE) OVER (ORDER BY low, high) AS number FROM linked),
             stretches AS (
                 SELECT min(low) AS low, max(high) AS high FROM numbered
                 GROUP BY number / (1 + (SELECT max(number) FROM numbered) / {MOST}))
             SELECT array_agg(low ORDER BY low)::text, array_agg(high ORDER BY low)::text FROM stretches"
        );
        let span_type = self.span_type().name();
        let array = |text: Option<Value<'_>>| {
            format!("{}::{span_type}[]", names::literal(&text.map_or("{}".into(), Value::text)))
        };
        // Only in this style is a time sure to read back the same.
        let read = || Statement::parse(self.memory, &sql).rows(|row| [array(row.get(0)), array(row.get(1))]);
        let ends = Settings::new([("DateStyle", "ISO")]).apply(read)?.remove(0);
        Ok(Stretches { ends, span_type })
    }
}
