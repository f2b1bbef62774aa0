//! How many groups a rollup has, and what it costs to read some.

use crate::pg::plan::grouping::Costs;
use crate::pg::plan::keyed::KeyCondition;
use crate::pg::plan::table_function::{FunctionRel, distinct_values};
use crate::pg::server::relation::{LockMode, Relation};
use crate::rollup::scan::profile::Profile;

/// Descending the index once for each kind of row, in tuple costs.
const SEARCH: f64 = 100.0;
/// Fetching a part and adding it to its group, in tuple costs.
const GROUP: f64 = 4.0;
/// Planning and starting a sort, in tuple costs.
const SORT: f64 = 1000.0;

fn size(profile: &Profile) -> (f64, f64, f64) {
    let parts = Relation::open(profile.parts, LockMode::AccessShare).expect("it is locked");
    let (pages, rows) = parts.estimated_size();
    (pages, rows, parts.reltuples() as f64)
}

pub fn groups(profile: &Profile) -> f64 {
    let (_, rows, at_last_vacuum) = size(profile);
    // What the table has grown by since then is largely parts that wait for a merge, or that one has replaced.
    let parts = rows.min(at_last_vacuum.max(rows / 2.0));
    // A group has a part for each partition that it has rows in.
    let values = profile.places.keys.iter().map(|&place| distinct_values(profile.parts, place as i16 + 1, parts));
    values.product::<Option<f64>>().map_or(parts, |most| most.min(parts)).max(1.0)
}

pub struct Cost {
    pub startup: f64,
    pub run: f64,
    /// The groups that it makes.
    pub groups: f64,
}

pub fn of_unmerged(profile: &Profile) -> Cost {
    let (costs, (pages, rows, _)) = (Costs::current(), size(profile));
    Cost { startup: SEARCH * costs.per_tuple, run: pages + rows * costs.per_tuple, groups: rows }
}

pub fn of_scan<'a>(rel: FunctionRel<'a>, profile: &Profile, conditions: &[KeyCondition<'a>]) -> Cost {
    let (costs, (pages, rows, _)) = (Costs::current(), size(profile));
    let per_group = (rows * GROUP * costs.per_tuple + pages) / rel.tuples();
    let on_key = |key: usize| conditions.iter().filter(move |condition| condition.key == key);
    let sorted = |groups: f64| {
        let startup = (SEARCH + SORT) * costs.per_tuple
            + groups * (per_group + 2.0 * costs.per_operator * groups.max(2.0).log2());
        Cost { startup, run: groups * costs.per_tuple, groups }
    };
    if let Some((key, _)) = profile.added_index_for(conditions.iter().map(|condition| condition.key)) {
        return sorted(rel.tuples() * rel.selectivity(on_key(key)));
    }
    if profile.index.is_none() {
        return sorted(rel.tuples());
    }
    // The index is searched by the keys up to the first that is not fixed. It tests the others on each of those entries.
    let is_fixed = |key| on_key(key).any(|condition| condition.is_equality);
    let first_open =
        (0..profile.places.indexed_keys).find(|&key| !is_fixed(key)).unwrap_or(profile.places.indexed_keys);
    let entries = rel.tuples() * rel.selectivity(conditions.iter().filter(|condition| condition.key <= first_open));
    let groups = rel.tuples() * rel.selectivity(conditions);
    if profile.places.indexed_keys < profile.places.keys.len() {
        return sorted(groups);
    }
    Cost { startup: SEARCH * costs.per_tuple, run: entries * 3.0 * costs.per_operator + groups * per_group, groups }
}
