//! Whether a rollup can answer a question, and the question in the columns of its parts.

use super::clock::{self, Clock};
use super::holdings::{Held, Holdings};
pub use super::measures::Source;
use super::measures::{Measure, Stock};
use super::misfit::Misfit;
use super::question::{Question, Wanted};
use crate::grouped::Grain;
use crate::pg::datum::ColumnType;
use crate::pg::server::comparison::Comparison;
use crate::pg::server::cursor::Test;
use crate::pg::server::relation::Relation;
use crate::pg::tree::{Expr, Inequality};
use crate::pg::{MemoryContext, Value};
use crate::rollup::query::is_a_time;

/// Its expressions read a part as table 2. That has the rollup's keys, and then the earliest value of its span.
pub struct Fit<'a> {
    pub input: Vec<ColumnType>,
    pub conditions: Vec<Expr<'a>>,
    /// One for each key of the question.
    pub keys: Vec<Expr<'a>>,
    /// For each of those that is read only through cuts, their grain.
    pub grains: Vec<Option<Grain<'a>>>,
    /// One for each of its terms.
    pub measures: Vec<Measure<'a>>,
    /// `None` unless the spans tell where each row of a part is.
    pub clock: Option<Clock<'a>>,
    /// The rollup's own keys, on table 1.
    pub own_keys: Vec<Expr<'a>>,
}

/// What an index of the parts is searched by.
pub struct KeySearch<'a> {
    pub key: usize,
    pub test: Test,
    pub operand: Option<Expr<'a>>,
}

const PART: u32 = 2;

/// What an expression of a question is for, and so what is said if it does not fit.
type Purpose<'a> = fn(Expr<'a>) -> Misfit<'a>;

struct Translator<'a> {
    memory: MemoryContext<'a>,
    /// Each key that the session would compute alike, with its column in a part.
    keys: Vec<(Expr<'a>, Expr<'a>)>,
    /// The column of the span, in the table and in a part.
    span: Option<(Expr<'a>, Expr<'a>)>,
    /// Each expression that reads the span's column outside of any key, and what it is for.
    readings: Vec<(Expr<'a>, Expr<'a>, Purpose<'a>)>,
}

impl<'a> Fit<'a> {
    pub fn new(
        memory: MemoryContext<'a>,
        table: &Relation,
        holdings: &Holdings,
        question: &Question<'a>,
        wanted: &Wanted<'a>,
    ) -> Result<Self, Misfit<'a>> {
        holdings.admit(table)?;
        let held = holdings.query(memory);
        let asked = [&question.policies[..], &question.conditions].concat();
        for &condition in &held.conditions {
            if !condition.expr.follows_from(memory, &asked) {
                return Err(Misfit::LeavesOut(condition.expr));
            }
            holdings.check_settings(condition)?;
        }
        let own_conditions: Vec<_> = held.conditions.iter().map(|condition| condition.expr).collect();

        let mut translator = Translator::new(memory, table, holdings, &held.keys);
        let (mut keys, mut grains) = (Vec::new(), Vec::new());
        for key in &wanted.keys {
            key.cuts.iter().try_for_each(|&cut| translator.translate(cut, Misfit::Key).map(drop))?;
            grains.push(Grain::within(&key.cuts, key.expr));
            keys.push(if key.cuts.is_empty() {
                translator.translate(key.expr, Misfit::Key)?
            } else {
                translator.any_value(key.expr)?
            });
        }
        let mut conditions = Vec::new();
        for (position, &condition) in
            asked.iter().enumerate().filter(|(_, each)| !each.follows_from(memory, &own_conditions))
        {
            let purpose = if position < question.policies.len() { Misfit::Policy } else { Misfit::Condition };
            conditions.push(translator.translate(condition, purpose)?);
        }
        let stock = Stock { memory, table, holdings, terms: &held.terms, conditions: &own_conditions };
        let mut measures = Vec::new();
        for term in &wanted.terms.all {
            let Measure { source, filters } = stock.find(term.expr)?;
            let filters = filters.into_iter().map(|filter| translator.translate(filter, Misfit::Filter));
            measures.push(Measure { source, filters: filters.collect::<Result<_, _>>()? });
        }

        let input = holdings
            .profile
            .shape
            .keys
            .iter()
            .copied()
            .chain(translator.span.map(|(column, _)| column.column_type()))
            .collect();
        let own_keys = held.keys.iter().map(|key| key.expr).collect();
        Ok(Self { input, clock: translator.clock(&conditions)?, conditions, keys, grains, measures, own_keys })
    }

    /// In the order of their keys. A part that they leave out has no row that meets the conditions.
    pub fn searches(&self, memory: MemoryContext<'a>, holdings: &Holdings) -> Vec<KeySearch<'a>> {
        let key_of = |expr: Expr<'a>| {
            let key = expr.relabelled_column_number()? as usize - 1;
            (key < self.own_keys.len()).then(|| (key, expr.unlabelled().value_type()))
        };
        let comparisons = self.conditions.iter().copied().chain(self.bounds_of_time_keys(memory, holdings));
        let comparisons = comparisons.filter_map(|condition| Comparison::of(condition, key_of));
        let usable = comparisons.filter(|comparison| comparison.operand.is_none_or(Expr::is_fixed));
        let mut searches: Vec<_> =
            usable.map(|Comparison { column, test, operand, .. }| KeySearch { key: column, test, operand }).collect();
        searches.sort_by_key(|search| search.key);
        searches
    }

    /// What the range of the query's times means for each key that rises with those.
    fn bounds_of_time_keys(&self, memory: MemoryContext<'a>, holdings: &Holdings) -> Vec<Expr<'a>> {
        let Some((clock, column)) = self.clock.as_ref().zip(self.span_column(memory, holdings)) else {
            return Vec::new();
        };
        let mut bounds = Vec::new();
        for (position, &key) in self.own_keys.iter().enumerate() {
            let times = clock::slack(key, column).map_or([None; 2], |slack| clock.beyond_range(slack));
            for (time, inequality) in times.into_iter().zip([Inequality::AtLeast, Inequality::AtMost]) {
                let Some(time) = time.map(|time| column.as_constant(memory, Some(Value::number(time, clock.layout()))))
                else {
                    continue;
                };
                let at_that_time = key.replace(memory, |node| (node == column).then_some(time));
                let bound = holdings.settings.for_query.apply(|| at_that_time.evaluated(memory));
                let in_part = Expr::column(memory, PART, position as i16 + 1, self.input[position]);
                bounds.extend(bound.map(|bound| in_part.compared(memory, inequality, bound)));
            }
        }
        bounds
    }

    /// The length of time outside the query's range whose parts the searches find too.
    pub fn time_in_excess(&self, memory: MemoryContext<'a>, holdings: &Holdings) -> i64 {
        let (Some(clock), Some(column)) = (&self.clock, self.span_column(memory, holdings)) else { return 0 };
        let slack = self.own_keys.iter().filter_map(|&key| clock::slack(key, column)).min().unwrap_or(0);
        slack * clock.beyond_range(slack).into_iter().flatten().count() as i64
    }

    /// On table 1, if it has a clock.
    pub fn span_column(&self, memory: MemoryContext<'a>, holdings: &Holdings) -> Option<Expr<'a>> {
        Some(Expr::column(memory, 1, holdings.span?.number, self.clock.as_ref()?.column.column_type()))
    }

    /// How the rollup's keys cut the column of its span. That holds under its own settings.
    pub fn own_grain(&self, memory: MemoryContext<'a>, holdings: &Holdings) -> Option<Grain<'a>> {
        let column = self.span_column(memory, holdings)?;
        Grain::within(&self.own_keys, column).filter(|grain| grain.most_values.is_infinite())
    }

    /// A key that is a column of the table. A time is preferred, as it mostly has an index.
    pub fn plain_key(&self) -> Option<usize> {
        let columns = (0..self.own_keys.len()).filter(|&key| self.own_keys[key].column_number().is_some());
        columns.min_by_key(|&key| !is_a_time(self.own_keys[key].column_type()))
    }
}

impl<'a> Translator<'a> {
    fn new(memory: MemoryContext<'a>, table: &Relation, holdings: &Holdings, keys: &[Held<'a>]) -> Self {
        let in_part = |position: usize, of_type| Expr::column(memory, PART, position as i16 + 1, of_type);
        let is_alike =
            |&(_, &key): &(usize, &Held<'a>)| !key.expr.variables().is_empty() && holdings.check_settings(key).is_ok();
        let with_column =
            |(position, key): (usize, &Held<'a>)| (key.expr, in_part(position, holdings.profile.shape.keys[position]));
        // A span says nothing of the rows that have NULL, so those must have parts of their own.
        let span = holdings.span.filter(|span| span.strict_key.is_some() || table.is_never_null(span.number));
        let span = span.map(|span| {
            let of_type = table.types()[span.number as usize - 1];
            (Expr::column(memory, 1, span.number, of_type), in_part(keys.len(), of_type))
        });
        Self {
            memory,
            keys: keys.iter().enumerate().filter(is_alike).map(with_column).collect(),
            span,
            readings: Vec::new(),
        }
    }

    fn translate(&mut self, expr: Expr<'a>, purpose: Purpose<'a>) -> Result<Expr<'a>, Misfit<'a>> {
        let translated = self.any_value(expr).map_err(|_| purpose(expr))?;
        let columns = translated.variables();
        let tells_equal_keys_apart = |&(key, column): &(Expr<'a>, Expr<'a>)| {
            let uses = columns.iter().filter(|&&other| other == column).count();
            uses > 0 && expr != key && !key.column_type().has_one_image() && translated.comparisons_of(column) < uses
        };
        if self.keys.iter().any(tells_equal_keys_apart) {
            return Err(Misfit::Because("the query can tell apart values that are equal as keys"));
        }
        if self.span.is_some_and(|(_, earliest)| columns.contains(&earliest)) {
            self.readings.push((translated, expr, purpose));
        }
        Ok(translated)
    }

    /// The expression as it is for some row of a part.
    fn any_value(&self, expr: Expr<'a>) -> Result<Expr<'a>, Misfit<'a>> {
        let translated = expr.replace(self.memory, |node| {
            let &(_, column) = self.keys.iter().chain(&self.span).find(|&&(own, _)| own == node)?;
            Some(column.relabelled(self.memory, node.column_type()))
        });
        let is_whole = translated.variables().iter().all(|column| column.table_number() == Some(PART));
        is_whole.then_some(translated).ok_or(Misfit::Key(expr))
    }

    fn clock(&self, conditions: &[Expr<'a>]) -> Result<Option<Clock<'a>>, Misfit<'a>> {
        let Some((_, earliest)) = self.span else { return Ok(None) };
        let all: Vec<_> = self.readings.iter().map(|&(translated, ..)| translated).collect();
        if let Some(clock) = Clock::of(self.memory, earliest, &all, conditions) {
            return Ok(Some(clock));
        }
        let is_too_fine =
            |&&(translated, ..): &&(Expr<'a>, _, _)| Clock::of(self.memory, earliest, &[translated], &[]).is_none();
        let &(_, expr, purpose) = self.readings.iter().find(is_too_fine).unwrap_or(&self.readings[0]);
        Err(purpose(expr))
    }
}
