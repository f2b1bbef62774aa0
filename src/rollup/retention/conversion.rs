//! How a part of a rollup that is replaced becomes one of its successor.

use pgrx::pg_sys;

use super::obstacles::Obstacle;
use super::pairing::{self, Named};
use crate::pg::datum::ColumnType;
use crate::pg::server::Statement;
use crate::pg::tree::Expr;
use crate::rollup::catalog::{QueryView, Remains};
use crate::rollup::merge::MergePass;
use crate::rollup::parts::Lacking;
use crate::rollup::query::outline::has_user_functions;

/// How a part of the old shape becomes one of the new.
pub struct Conversion<'a> {
    /// For each key and term, and then for the two ends of the span, its value in a row of `GroupRows::to_carry`.
    pub values: Vec<Option<Expr<'a>>>,
    /// The old position of each term that has one.
    pub old_terms: Vec<Option<usize>>,
    /// The keys that give each row the value that they did.
    pub unchanged_keys: Vec<usize>,
    pub obstacles: Vec<Obstacle>,
}

impl<'a> Conversion<'a> {
    /// `columns` are those of the query of the old parts.
    pub fn new(pass: &MergePass<'_, 'a>, old: &Remains, new: Named<'_>, columns: &[Expr<'a>]) -> Self {
        let (definition, shape) = (pass.definition, &pass.definition.shape);
        let (old_keys, rest) = columns.split_at(old.shape.keys.len());
        let (old_term_columns, old_span) = rest.split_at(old.shape.terms.len());
        let widened = |value: Expr<'a>, to: ColumnType| {
            let from = value.column_type();
            let is_narrower = from.oid == to.oid && to.modifier != -1 && !(0..=to.modifier).contains(&from.modifier);
            let is_label = value.value_type().is_enum() && [pg_sys::TEXTOID, pg_sys::VARCHAROID].contains(&to.oid);
            if is_label && to.modifier == -1 {
                return Some(Statement::expression_of(definition.memory, value, &format!("c1::{}", to.name())));
            }
            value.coerced(definition.memory, to.oid).filter(|_| !is_narrower)
        };
        let retyped = |column: &str, value: Expr<'a>, to: ColumnType| Obstacle {
            column: column.into(),
            reason: format!("It was stored as {}, and would have to become {}.", value.column_type().name(), to.name()),
        };
        let mut conversion =
            Self { values: Vec::new(), old_terms: Vec::new(), unchanged_keys: Vec::new(), obstacles: Vec::new() };

        for (key, was) in pairing::keys(Named::of(old), new).into_iter().enumerate() {
            let value = was.and_then(|was| widened(old_keys[was], shape.keys[key]));
            match was {
                Some(was) if value.is_none() => {
                    conversion.obstacles.push(retyped(&new.describe_key(key), old_keys[was], shape.keys[key]));
                }
                Some(was) if old.outline.keys[was] == new.outline.keys[key] => {
                    conversion.unchanged_keys.extend(gives_the_same_values(pass, old, key, was).then_some(key));
                }
                _ => {}
            }
            conversion.values.push(value);
        }

        for (term, was) in pairing::terms(Named::of(old), new, shape.terms.len()).into_iter().enumerate() {
            let (name, to) = (new.name_of_term(term), shape.terms[term].column_type);
            let value = was.and_then(|was| widened(old_term_columns[was.position], to));
            let reason = |reason: &str| Obstacle { column: name.clone(), reason: reason.into() };
            conversion.obstacles.extend(match was {
                Some(was) if value.is_none() => Some(retyped(name, old_term_columns[was.position], to)),
                Some(was) if !was.is_hashed_alike => {
                    Some(reason("Its values were hashed by another function or seed."))
                }
                Some(was) if was.is_misleading => {
                    Some(reason("Its expression has changed, and a new aggregate would show its history too."))
                }
                None if term >= Lacking::MOST_TERMS => Some(reason("A new aggregate must be among the first 62.")),
                _ => None,
            });
            conversion.old_terms.push(was.map(|was| was.position));
            conversion.values.push(value);
        }

        let span_end = |old_end: Expr<'a>| {
            let (span, to) = (definition.span?, ColumnType::plain(shape.span?));
            let as_key = definition.query.keys.iter().position(|&key| key == span.column);
            match as_key {
                Some(key) => conversion.values[key],
                None => widened(old_end, to).filter(|_| old.shape.span.is_some()),
            }
        };
        let ends = [span_end(old_span[0]), span_end(old_span[1])];
        conversion.values.extend(ends);
        conversion
    }

    pub fn has_span(&self) -> bool {
        self.values.last().is_some_and(Option::is_some)
    }

    /// What a part lacks that lacked this in its old shape.
    pub fn lacking(&self, was_lacking: Lacking) -> Lacking {
        let is_lacking =
            |&term: &usize| self.old_terms[term].is_none_or(|was| was_lacking.has_any_of(Lacking::terms([was])));
        let flags = [Lacking::ROWS, Lacking::KEYS].into_iter().filter(|&flag| was_lacking.has_any_of(flag));
        flags.fold(Lacking::terms((0..self.old_terms.len()).filter(is_lacking)), Lacking::and)
    }
}

/// Whether a new key gives each row the value that an old one with the same recipe did. A wrong yes counts rows twice.
fn gives_the_same_values(pass: &MergePass<'_, '_>, old: &Remains, key: usize, was: usize) -> bool {
    let (expr, settings) = (pass.definition.query.keys[key], &pass.rollup.settings);
    let is_computed_from_a_time = pass.definition.is_of_a_time(key) && expr.column_number().is_none();
    let has_moved = is_computed_from_a_time && old.settings.time_zone != settings.time_zone;
    let is_spelt_otherwise = settings.may_change(expr, &old.settings);
    // The outline has the bodies that the rollup began with, and a refresh may have written parts under others.
    let may_have_other_bodies = old.query_view == QueryView::Doubtful && has_user_functions(expr);
    let may_have_other_columns = Named::of(old).may_read_other_columns(&old.outline.keys[was]);
    !(has_moved || is_spelt_otherwise || may_have_other_bodies || may_have_other_columns)
}
