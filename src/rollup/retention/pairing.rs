//! Which keys and terms of a rollup's new query take over which of the old one's.

use std::collections::BTreeSet;

use crate::rollup::catalog::Remains;
use crate::rollup::query::outline::{AggregateOutline, Outline, Recipe, ResultOutline};

/// A query's outline, with the names of its results.
#[derive(Clone, Copy)]
pub struct Named<'n> {
    pub outline: &'n Outline,
    pub names: &'n [String],
    /// The names in it that may now stand for another column of the table.
    pub doubtful_columns: &'n BTreeSet<String>,
}

impl<'n> Named<'n> {
    pub fn of(old: &'n Remains) -> Self {
        Self { outline: &old.outline, names: &old.names, doubtful_columns: &old.doubtful_columns }
    }

    pub fn may_read_other_columns(self, recipe: &Recipe) -> bool {
        recipe.columns.iter().any(|name| self.doubtful_columns.contains(name))
    }

    fn results(self) -> impl Iterator<Item = (&'n String, &'n ResultOutline)> {
        self.names.iter().zip(&self.outline.results)
    }

    /// The name of the first result that is this key.
    pub fn name_of_key(self, key: usize) -> Option<&'n String> {
        self.results().find(|(_, result)| result.key == Some(key)).map(|(name, _)| name)
    }

    /// For a message, after the word "column".
    pub fn describe_key(self, key: usize) -> String {
        self.name_of_key(key).cloned().unwrap_or(format!("{} of the GROUP BY", key + 1))
    }

    /// The name of the first result that is computed from this term.
    pub fn name_of_term(self, term: usize) -> &'n String {
        let has_it = |aggregate: &AggregateOutline| aggregate.terms.contains(&term);
        self.results().find(|(_, result)| result.aggregates.iter().any(has_it)).expect("a term serves a result").0
    }
}

/// For each new key, the old one that has its name. Failing that, one that is computed alike will do, as after a rename.
pub fn keys(old: Named<'_>, new: Named<'_>) -> Vec<Option<usize>> {
    let (old_keys, new_keys) = (&old.outline.keys, &new.outline.keys);
    let has_its_name =
        |was: usize, is: usize| new.name_of_key(is).is_some_and(|name| old.name_of_key(was) == Some(name));
    let is_the_same = |was: usize, is: usize| old_keys[was] == new_keys[is];
    let is_alike_and_unnamed = |was: usize, is: usize| {
        let are_unnamed = old.name_of_key(was).is_none() && new.name_of_key(is).is_none();
        was == is && are_unnamed && old_keys[was].steps == new_keys[is].steps
    };
    let rules: [&dyn Fn(usize, usize) -> bool; 3] = [&has_its_name, &is_the_same, &is_alike_and_unnamed];

    let mut pairs = vec![None; new_keys.len()];
    for goes_with in rules {
        for is in 0..new_keys.len() {
            let is_free = |was: &usize| !pairs.contains(&Some(*was));
            pairs[is] = pairs[is].or_else(|| (0..old_keys.len()).filter(is_free).find(|&was| goes_with(was, is)));
        }
    }
    pairs
}

/// An old term that a new one takes over.
#[derive(Clone, Copy)]
pub struct OldTerm {
    pub position: usize,
    /// False if its values were hashed otherwise, which no union would notice.
    pub is_hashed_alike: bool,
    /// Whether it was computed otherwise, and would also pass for the history of an aggregate that has none.
    pub is_misleading: bool,
}

/// For each of so many new terms, that of the same aggregate in the old query. Failing that, it is that of the old
/// result which has its name and its kinds of aggregate. That comes first if it differs only in the names of its columns,
/// and the table may have passed those on.
pub fn terms(old: Named<'_>, new: Named<'_>, count: usize) -> Vec<Option<OldTerm>> {
    let old_aggregates = || old.outline.results.iter().flat_map(|result| &result.aggregates);
    let (mut same, mut namesakes, mut added) = (Vec::new(), Vec::new(), Vec::new());
    for (name, result) in new.results() {
        let kinds = |aggregates: &[AggregateOutline]| aggregates.iter().map(|each| each.kind).collect::<Vec<_>>();
        let namesake =
            old.results().find(|&(other, was)| other == name && kinds(&was.aggregates) == kinds(&result.aggregates));
        for (position, is) in result.aggregates.iter().enumerate() {
            let namesake = namesake.map(|(_, result)| &result.aggregates[position]);
            let may_be_renamed = |was: &AggregateOutline| {
                old.may_read_other_columns(&is.recipe) && was.recipe.steps == is.recipe.steps && was.recipe != is.recipe
            };
            let equal = old_aggregates().find(|was| (was.kind, &was.recipe) == (is.kind, &is.recipe));
            match (equal.filter(|_| !namesake.is_some_and(may_be_renamed)), namesake) {
                (Some(was), _) => same.push((was, is)),
                (None, Some(was)) => namesakes.push((was, is)),
                (None, None) => added.push(is),
            }
        }
    }

    let mut pairs = vec![None; count];
    for (was, is) in same.iter().chain(&namesakes) {
        for (&position, &term) in was.terms.iter().zip(&is.terms) {
            let is_hashed_alike = was.hashing == is.hashing;
            pairs[term].get_or_insert(OldTerm { position, is_hashed_alike, is_misleading: false });
        }
    }
    // One that lacks any of its terms is NULL.
    added.retain(|is| is.terms.iter().all(|&term| pairs[term].is_some()));
    for term in added.into_iter().flat_map(|is| &is.terms) {
        let is_the_same = same.iter().any(|(_, is)| is.terms.contains(term));
        pairs[*term].as_mut().expect("it was just seen").is_misleading = !is_the_same;
    }
    pairs
}
