//! The query of the view that users read. src/rollup/README.md shows a whole one.

use super::first_view::{self, FirstView};
use super::shape::{Format, Shape, key_name};
use crate::pg::catalog::names;
use crate::pg::datum::ColumnType;
use crate::pg::server::relation::Relation;
use crate::rollup::sql::list;

/// What a view has of its rollup's query.
pub enum Anchor {
    /// It depends on the view of this name, and so goes with that.
    Query(String),
    /// It outlasts that view, and holds this text instead.
    Outline(String),
}

pub struct View<'v> {
    pub shape: &'v Shape,
    pub parts: &'v Relation,
    pub source: &'v Relation,
    pub anchor: Anchor,
    /// Its columns, in the names of the keys and terms of the parts.
    pub select_list: Vec<String>,
}

impl View<'_> {
    /// The key at this position, for the select list, as a value of this type.
    pub fn key(position: usize, column_type: ColumnType) -> String {
        format!("{}::{}", key_name(position), column_type.name())
    }

    /// One that must outlast the table, and so cannot lock that.
    pub fn of_history(&self) -> String {
        match self.shape.format {
            Format::First => self.first().of_history(),
            Format::Second => self.with_conditions(None),
        }
    }

    /// A view of the rows that the table has now.
    pub fn of_live_groups(&self) -> String {
        // This is there for its lock. A statement takes its snapshot once it has its locks, so it waits for a command that
        // rewrites the table, and then sees the parts of the new file.
        let locks_source = format!("NOT EXISTS (SELECT FROM ONLY {} WHERE false)", self.source.name());
        match self.shape.format {
            Format::First => self.first().of_live_groups(locks_source),
            // The planner makes nothing of the second half.
            Format::Second => self.with_conditions(Some(format!("(true OR {locks_source})"))),
        }
    }

    fn first(&self) -> FirstView<'_> {
        FirstView { shape: self.shape, parts: self.parts, anchor: self.anchor(), select_list: &self.select_list }
    }

    fn with_conditions(&self, condition: Option<String>) -> String {
        let (schema, table) = (&self.shape.schema, self.parts.name());
        let conditions: Vec<_> = condition.into_iter().chain([self.anchor()]).collect();
        format!(
            "SELECT {} FROM {schema}.hll_rollup_groups(NULL::{table}, {}) AS groups ({}) WHERE {}",
            list(&self.select_list),
            token(self.shape, self.parts),
            list(self.shape.group_column_names()),
            conditions.join(" AND "),
        )
    }

    /// A condition that is always true, and is there for its constant.
    fn anchor(&self) -> String {
        match &self.anchor {
            Anchor::Query(name) => format!("{} IS NOT NULL", names::regclass(name)),
            Anchor::Outline(text) => format!("{}::text IS NOT NULL", names::literal(text)),
        }
    }
}

/// What the view passes to our functions. It reads that with its owner's rights, which its readers need not have.
fn token(shape: &Shape, parts: &Relation) -> String {
    match shape.format {
        Format::First => first_view::TOKEN.into(),
        Format::Second => {
            format!("(SELECT number FROM {} WHERE {} LIMIT 1)", parts.name(), shape.is_control_row())
        }
    }
}

/// For the select list, a call that has `hll_rollup_column` compute the result at this position from these values.
pub fn call_for_result(
    shape: &Shape,
    parts: &Relation,
    position: usize,
    result: ColumnType,
    mut values: Vec<String>,
) -> String {
    // The function is variadic, and needs one value even for a constant.
    values.push("NULL::int".into());
    // The first argument gives the call its type.
    format!(
        "{schema}.hll_rollup_column(NULL::{base}, {parts}, {token}, {number}, {values})::{result}{collate}",
        schema = shape.schema,
        base = result.base().name(),
        parts = names::literal(&parts.name()),
        token = token(shape, parts),
        number = position + 1,
        values = list(values),
        result = result.name(),
        collate = result.collate(),
    )
}
