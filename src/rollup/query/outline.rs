//! What history knows of its query once the view of that has been dropped.
//!
//! It is enough to read the parts, and to tell which of their columns another query can take over. The rollup's view
//! holds it as JSON, so the names of the fields here are part of the stored format.

use std::collections::{BTreeMap, BTreeSet};

use pgrx::pg_sys::{self, NodeTag, Oid};
use serde::{Deserialize, Serialize};
use sketch::hash::xxh3;

use super::definition::Definition;
use super::user_code::UserCode;
use super::{pinned, results};
use crate::error::Result;
use crate::grouped::{AggregateKind, Merge};
use crate::pg::catalog::{self, names};
use crate::pg::ffi::memory::{MemoryContext, scoped};
use crate::pg::server::relation::Relation;
use crate::pg::tree::Expr;
use crate::rollup::parts::{Format, Shape};

#[derive(Serialize, Deserialize)]
pub struct Outline {
    pub keys: Vec<Recipe>,
    /// One for each column of the view.
    pub results: Vec<ResultOutline>,
    /// The number that each column of the table had, by the name that it had.
    column_numbers: BTreeMap<String, i16>,
    merges: Vec<Merge>,
    has_span: bool,
    value_counts: usize,
    count_term: Option<usize>,
}

/// An expression, in words that neither a dump nor a `DROP` changes.
#[derive(Serialize, Deserialize, PartialEq)]
pub struct Recipe {
    /// Its SQL, with `$1` and so on for its columns. Then come its functions, which tell what types its operators take,
    /// and a hash of the bodies of any that are a user's.
    pub steps: String,
    /// The names that those columns had.
    pub columns: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ResultOutline {
    /// The position of the key that it is.
    pub key: Option<usize>,
    pub aggregates: Vec<AggregateOutline>,
    /// Over the keys and merged terms of a group.
    pub sql: String,
}

#[derive(Serialize, Deserialize)]
pub struct AggregateOutline {
    pub kind: Option<AggregateKind>,
    pub terms: Vec<usize>,
    pub recipe: Recipe,
    /// The calls of postgresql-hll's hash functions in it. Their sketches unite whichever they were, and count twice.
    pub hashing: String,
}

/// Whether a table is the one that an outline was made on.
#[derive(Clone, Copy, PartialEq)]
pub enum Lineage {
    SameTable,
    OtherTable,
}

impl Outline {
    pub fn of(definition: &Definition<'_>, source: Oid, parts: &Relation) -> Result<Self> {
        let Definition { query, terms, shape, .. } = definition;
        let recipe = |&expr: &Expr<'_>| Recipe::of(definition.memory, expr, source);
        let aggregate = |position: usize| {
            let aggregate = &query.aggregates[position];
            let terms = terms.finishes[position].terms();
            AggregateOutline {
                kind: aggregate.kind,
                terms,
                recipe: recipe(&aggregate.expr),
                hashing: hashing(aggregate.expr),
            }
        };
        pinned::canonical().apply(|| {
            let all = results::as_plain_sql(definition, parts)?.into_iter().zip(definition.aggregates_of_results());
            let results = all.enumerate().map(|(position, (sql, aggregates))| ResultOutline {
                key: definition.key_of_result(position),
                aggregates: aggregates.map(aggregate).collect(),
                sql,
            });
            Ok(Self {
                keys: query.keys.iter().map(recipe).collect(),
                results: results.collect(),
                column_numbers: definition
                    .column_numbers()
                    .map(|number| (names::column(source, number), number))
                    .collect(),
                merges: shape.terms.iter().map(|term| term.merge).collect(),
                has_span: shape.span.is_some(),
                value_counts: shape.value_counts,
                count_term: shape.count_term,
            })
        })
    }

    pub fn text(&self) -> String {
        serde_json::to_string(self).expect("it has only strings and numbers")
    }

    /// Whether they differ at most in the names of their columns.
    pub fn has_steps_of(&self, other: &Self) -> bool {
        let steps = |outline: &Self| {
            let aggregates = outline.results.iter().flat_map(|result| &result.aggregates);
            let recipes = outline.keys.iter().chain(aggregates.map(|aggregate| &aggregate.recipe));
            recipes.map(|recipe| recipe.steps.clone()).collect::<Vec<_>>()
        };
        steps(self) == steps(other)
    }

    /// Takes up the new names of its columns in this table. Gives the names that may now stand for another column.
    ///
    /// A restore closes the gaps in the numbers, so they are no proof. A column is taken to be renamed only where its
    /// old name is gone, and the one at its number was none of the outline's.
    pub fn follow_renames(&mut self, table: Oid, lineage: Lineage) -> BTreeSet<String> {
        let present = names::columns(table);
        let place_now = |name: &String| present.iter().position(|other| other.as_ref() == Some(name));
        let old_places = || self.column_numbers.iter().filter_map(|(name, &number)| Some((name, place_of(number)?)));
        let was_dropped = |place: usize| present.get(place) == Some(&None);
        let has_moved = |&(name, was): &(&String, usize)| place_now(name).is_some_and(|is| is != was);
        let may_be_restored = |&(name, was): &(&String, usize)| place_now(name) < Some(was) && !was_dropped(was);

        let moved: Vec<_> = old_places().filter(has_moved).collect();
        let mut doubtful = BTreeSet::new();
        if lineage == Lineage::SameTable && !moved.iter().all(may_be_restored) {
            doubtful.extend(moved.into_iter().map(|(name, _)| name.clone()));
        }
        let mut new_names = BTreeMap::new();
        for (name, was) in old_places().filter(|(name, _)| place_now(name).is_none()) {
            let Some(Some(new_name)) = present.get(was) else { continue };
            if self.column_numbers.contains_key(new_name) {
                continue;
            }
            let may_be_a_neighbour = lineage == Lineage::OtherTable || (0..was).any(was_dropped);
            doubtful.extend(may_be_a_neighbour.then(|| new_name.clone()));
            new_names.insert(name.clone(), new_name.clone());
        }

        let aggregates = self.results.iter_mut().flat_map(|result| &mut result.aggregates);
        let recipes = self.keys.iter_mut().chain(aggregates.map(|aggregate| &mut aggregate.recipe));
        for name in recipes.flat_map(|recipe| &mut recipe.columns) {
            *name = new_names.get(name).unwrap_or(name).clone();
        }
        doubtful
    }

    /// The one that the view of a rollup holds, if it does.
    pub fn in_view(view: &Relation) -> Option<Self> {
        scoped(|memory| {
            let nodes = view.query(memory)?.condition()?.nodes();
            let is_text = |node: &&Expr<'_>| node.tag() == NodeTag::T_Const && node.value_type().oid == pg_sys::TEXTOID;
            serde_json::from_str(&nodes.iter().rfind(is_text)?.constant()?.text()).ok()
        })
    }

    /// That of its parts. `None` if the table does not fit it.
    pub fn shape(&self, parts: &Relation, format: Format, schema: &str) -> Option<Shape> {
        let Self { value_counts, count_term, .. } = *self;
        let (keys, terms, schema) = (Vec::new(), Vec::new(), schema.into());
        let untyped = Shape { format, keys, terms, span: None, value_counts, count_term, schema };
        untyped.with_types_of(parts, self.keys.len(), &self.merges, self.has_span)
    }
}

impl Recipe {
    pub fn of_conditions(definition: &Definition<'_>, source: Oid) -> Vec<Self> {
        let recipe = |&expr: &Expr<'_>| Self::of(definition.memory, expr, source);
        pinned::canonical().apply(|| definition.query.conditions.iter().map(recipe).collect())
    }

    fn of(memory: MemoryContext<'_>, expr: Expr<'_>, source: Oid) -> Self {
        let mut columns = Vec::new();
        let with_parameters = expr.replace(memory, |node| {
            let name = names::column(source, node.relabelled_column_number()?);
            if !columns.contains(&name) {
                columns.push(name.clone());
            }
            let place = columns.iter().position(|column| *column == name)?;
            Some(node.as_parameter(memory, place as i32 + 1))
        });
        let functions = expr.nodes().into_iter().flat_map(Expr::functions).map(names::function);
        let functions = functions.collect::<Vec<_>>().join(" ");
        let bodies = UserCode::of([expr]).functions.into_values().map(|function| function.portable_text());
        let hashes: BTreeSet<_> = bodies.map(|body| format!(" {:x}", xxh3(body.as_bytes()))).collect();
        let steps = format!("{}; {functions};{}", with_parameters.sql(source), String::from_iter(hashes));
        Self { steps, columns }
    }
}

/// That of a user's column among all of its table.
fn place_of(number: i16) -> Option<usize> {
    usize::try_from(number).ok()?.checked_sub(1)
}

/// Whether it calls a function whose body may have been another for a while.
pub fn has_user_functions(expr: Expr<'_>) -> bool {
    !UserCode::of([expr]).functions.is_empty()
}

fn hashing(aggregate: Expr<'_>) -> String {
    let describe = |call: Expr<'_>| {
        let gives_a_hash = call.value_type().is_ours(c"hll_hashval");
        let symbol = catalog::library_symbol(*call.functions().first()?).filter(|_| gives_a_hash)?;
        let [value, seed @ ..] = &call.children()[..] else { return None };
        // `hll_hash_any` goes by the size of its value.
        let size = value.column_type().layout().fixed_len().filter(|_| symbol == "hll_hash_any");
        let seed = seed.first().and_then(|seed| seed.integer()).unwrap_or(0);
        Some(format!("{symbol} {} {seed} ", size.unwrap_or(0)))
    };
    aggregate.nodes().into_iter().filter_map(describe).collect()
}
