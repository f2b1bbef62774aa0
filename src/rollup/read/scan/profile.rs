//! What a read has to know of a rollup's query. A backend works that out once.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use crate::error::Result;
use crate::pg::catalog::cache::Cache;
use crate::pg::catalog::names;
use crate::pg::server::cursor::{Search, Test};
use crate::pg::server::relation::{LockMode, Relation};
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::{Letter, Places, Shape};
use crate::rollup::retention;

/// `"char" = "char"`.
const CHAR_EQUALS: Oid = Oid::from_u32(92);

thread_local! {
    /// By the OID of the parts.
    static PROFILES: Cache<Profile> = const { Cache::new() };
}

pub struct Profile {
    pub parts: Oid,
    pub source: Oid,
    /// For each key, the number of the source's column that it is.
    pub key_columns: Vec<Option<i16>>,
    /// That of the rollup's view, with no schema.
    pub name: String,
    pub has_history: bool,
    pub shape: Shape,
    pub places: Places,
    /// For each column of the parts, the first of the rollup's own that is made from it.
    pub column_names: Vec<Option<String>>,
    /// The index on the kind and the keys, unless it was dropped.
    pub index: Option<Oid>,
    /// For each key, an index that the owner has added on it alone.
    pub key_indexes: Vec<Option<Oid>>,
}

impl Profile {
    pub fn of(parts: Oid) -> Result<Rc<Self>> {
        // The lock brings in any change.
        Relation::open(parts, LockMode::AccessShare);
        PROFILES.with(|profiles| {
            profiles.get(parts, || {
                let rollup = Rollup::expect(parts, LockMode::AccessShare)?;
                Ok((Self::new(&rollup)?, vec![parts, rollup.query.oid(), rollup.view]))
            })
        })
    }

    /// The key and the added index that serve a search by these keys, if the index of the parts cannot.
    pub fn added_index_for(&self, mut keys: impl Iterator<Item = usize> + Clone) -> Option<(usize, Oid)> {
        if self.index.is_some() && keys.clone().any(|key| key == 0) {
            return None;
        }
        keys.find_map(|key| Some((key, self.key_indexes[key]?)))
    }

    /// The searches as the index of the parts takes them.
    pub fn after_letter<'v>(&self, letter: Letter, searches: &[Search<'v>]) -> Vec<Search<'v>> {
        let of_letter = Search { column: 0, test: Test::Compared(CHAR_EQUALS), operand: Some(letter.byte.into()) };
        let indexed = searches.iter().filter(|search| search.column < self.places.indexed_keys);
        [of_letter].into_iter().chain(indexed.map(|&search| Search { column: search.column + 1, ..search })).collect()
    }

    fn new(rollup: &Rollup) -> Result<Self> {
        rollup.as_owner(|memory| {
            let definition = rollup.definition(memory)?;
            let places = definition.shape.places();
            let mut column_names = vec![None; places.lacking];
            for (result, aggregates) in definition.aggregates_of_results().into_iter().enumerate() {
                let terms = definition.terms.finishes[aggregates].iter().flat_map(|finish| finish.terms());
                let key = definition.key_of_result(result).map(|key| places.keys[key]);
                for place in terms.map(|term| places.terms[term]).chain(key) {
                    column_names[place].get_or_insert_with(|| names::column(rollup.view, result as i16 + 1));
                }
            }
            let number = |&place: &usize| place as i16 + 1;
            let indexed: Vec<_> = [places.kind].iter().chain(&places.keys[..places.indexed_keys]).map(number).collect();
            Ok(Self {
                parts: rollup.parts.oid(),
                source: rollup.source.oid,
                key_columns: definition.query.keys.iter().map(|key| key.column_number()).collect(),
                name: names::unqualified_relation(rollup.view),
                index: rollup.parts.default_btree_starting_with(&indexed),
                key_indexes: places
                    .keys
                    .iter()
                    .map(|key| rollup.parts.default_btree_starting_with(&[number(key)]))
                    .collect(),
                has_history: retention::of(rollup).has_history(),
                shape: definition.shape,
                places,
                column_names,
            })
        })
    }
}
