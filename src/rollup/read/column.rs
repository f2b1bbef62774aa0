//! A column of a rollup that depends on settings, and so is computed under the pinned ones.

use pgrx::pg_sys::Oid;

use super::access;
use crate::error::{Result, SqlError, SqlState};
use crate::pg::datum::ColumnType;
use crate::pg::ffi::context::ErrorContext;
use crate::pg::ffi::memory::scoped;
use crate::pg::server::role::{self, Settings};
use crate::pg::server::{Prepared, Tuplestore};
use crate::pg::{Any, Arguments, CallSite, Value, sql_function};
use crate::rollup::query::results::{self, Formula};

/// The position of the first of the values among the function's arguments.
const FIRST_VALUE: usize = 4;

/// The arguments that say which column is meant.
#[derive(Clone, Copy, PartialEq)]
struct ColumnKey {
    parts: Oid,
    token: Option<i64>,
    /// Its place in the select list, from 1.
    number: Option<i32>,
}

/// The plan of one column.
struct Column {
    key: ColumnKey,
    owner: Oid,
    settings: Settings,
    context: ErrorContext,
    input: Vec<ColumnType>,
    plan: Prepared,
}

impl Column {
    fn new(key: ColumnKey, arguments: Arguments<'_>) -> Result<Self> {
        let rollup = access::open_for_formula(key.parts, key.token)?;
        let no_such_column = || SqlError::parameter("the rollup has no such column");
        let settings = rollup.settings.for_query.clone();
        let (input, plan) = rollup.as_owner(|memory| {
            let definition = rollup.definition(memory)?;
            let number = key.number.filter(|&number| number >= 1).ok_or_else(no_such_column)?;
            let formula = results::formula(&definition, &rollup.parts, number as usize - 1)?;
            let Formula { input, query } = formula.ok_or_else(no_such_column)?;
            Ok((input, settings.apply(|| query.prepare())))
        })?;

        let is_given = |(position, wanted): (usize, &ColumnType)| {
            arguments.value_type(FIRST_VALUE + position).is_ok_and(|given| given.oid == wanted.oid)
        };
        if arguments.arity() < FIRST_VALUE + input.len() || !input.iter().enumerate().all(is_given) {
            let message = "that column is computed from other values";
            return Err(SqlError::new(SqlState::ERRCODE_DATATYPE_MISMATCH, message));
        }
        Ok(Self { key, owner: rollup.parts.owner(), settings, context: rollup.query_context(), input, plan })
    }

    fn compute<'a>(&self, arguments: Arguments<'a>) -> Result<Option<Value<'a>>> {
        let mut row = Tuplestore::in_memory(&self.input);
        scoped(|_| row.push((0..self.input.len()).map(|position| arguments.value(FIRST_VALUE + position))));
        let (memory, mut result) = (arguments.call().memory(), None);
        let run = || {
            self.plan.run(Some(&row), |computed| {
                result = computed.get(0).map(|value| value.copy_to(memory));
                Ok(())
            })
        };
        self.context.around(|| role::act_as(self.owner, &self.settings, run))?;
        Ok(result)
    }
}

sql_function! {
    /// `hll_rollup_column(NULL::type, parts, token, number, values…)`.
    fn hll_rollup_column<'a>(
        site: CallSite<'a, Option<Column>>,
        _result: Option<Any>,
        parts: Option<Oid>,
        token: Option<i64>,
        number: Option<i32>,
        _values: Option<Any>,
    ) -> Result<Option<Value<'a>>> {
        let (known, arguments) = site.open(|_| Ok(None))?;
        let key = ColumnKey { parts: parts.unwrap_or_default(), token, number };
        let column = match known {
            Some(column) if column.key == key => column,
            _ => known.insert(Column::new(key, arguments)?),
        };
        column.compute(arguments)
    }
}
