//! A fingerprint of all that a rollup's query means, beyond its pinned settings.
//!
//! It is a set of *facts*, each a hash. The parts keep those that they were written under, and mean what the query
//! does for as long as all of those still hold. A new fact, such as a label that is added to an enum, changes nothing.

use std::collections::BTreeSet;
use std::ffi::CStr;

use pgrx::pg_sys::{NodeTag, Oid};
use sketch::hash::xxh3;

use super::clock;
use super::definition::{Definition, columns_of};
use super::fact::{Aspect, Fact};
use super::pinned::{self, PinnedSettings};
use super::surroundings::{self, named_zone_fact, reads_locale, reads_session_zone, zone_fact};
use super::user_code::UserCode;
use crate::pg::ValueType;
use crate::pg::catalog::{self, MONEYOID, is_built_in, names};
use crate::pg::datum::output::OutputFunction;
use crate::pg::datum::time::Zone;
use crate::pg::ffi::string;
use crate::pg::server::{relation, role};
use crate::pg::tree::Expr;

/// A pinned setting that the query needs, and that names something which this server lacks.
pub struct MissingSetting {
    pub name: &'static CStr,
    pub value: String,
}

pub struct Meaning {
    facts: BTreeSet<Fact>,
    /// Whether it casts a text to `timestamptz`, so that a row may name a time zone.
    parses_zones: bool,
    /// A hash of the labels and fields in the types of the columns that it reads. Their tallies rest on those.
    pub column_types: i64,
    /// The relations that have the fields of the rows which it reads.
    pub row_types: Vec<Oid>,
    pub missing_setting: Option<MissingSetting>,
    /// Whether a row's group depends on nothing else. It does when a rollup is made, but a function can be altered.
    pub is_fixed: bool,
    /// The positions of the keys that reach no user's code, unless the condition does.
    pub plain_keys: Option<Vec<usize>>,
}

impl Meaning {
    pub fn of(definition: &Definition<'_>, settings: &PinnedSettings) -> Self {
        let nodes: Vec<_> = definition.expressions().flat_map(Expr::nodes).collect();
        let mut facts = BTreeSet::from(query_facts(definition, &nodes));
        settings.for_query.apply(|| {
            let code = UserCode::of(definition.expressions());
            facts.extend(user_code_facts(&code));
            // The fields of a key decide which keys are equal.
            let of_keys = definition.query.keys.iter().flat_map(|key| key.value_type().components());
            let rows: Vec<_> =
                of_keys.chain(code.types.iter().copied()).filter(|each| !each.fields().is_empty()).collect();
            facts.extend(rows.iter().map(|&row| fields_fact(row, !code.functions.is_empty())));

            facts.extend(nodes.iter().copied().filter_map(named_zone_fact));
            if nodes.iter().copied().any(reads_locale) {
                let locales = ["lc_monetary", "lc_numeric", "lc_time"].map(role::setting);
                facts.insert(Fact::anywhere(Aspect::Surroundings, &locales.join(" ")));
            }

            facts.extend(surroundings::collation_facts(&nodes));
            facts.extend(surroundings::text_search_facts(&nodes, &code));

            let has_times = code.mentions(&["timestamptz", "time zone", "timezone", "to_timestamp"]);
            if has_times {
                facts.extend(code.strings().iter().filter_map(|name| Zone::load(name.as_bytes())).map(zone_fact));
            }
            let reads_session_zone = has_times || nodes.iter().copied().any(reads_session_zone);
            let needed = [(c"TimeZone", reads_session_zone), (c"default_text_search_config", code.searches_text())];
            let missing = |(name, _)| Some(MissingSetting { name, value: settings.for_query.lacks(name)? });
            let missing_setting = needed.into_iter().filter(|&(_, is_needed)| is_needed).find_map(missing);
            if reads_session_zone && missing_setting.is_none() {
                facts.insert(zone_fact(Zone::of_session()));
            }

            let (keys, is_plain) = (&definition.query.keys, |&expr: &Expr<'_>| UserCode::of([expr]).is_empty());
            let plain_keys = (0..keys.len()).filter(|&position| is_plain(&keys[position])).collect();
            let of_columns: Vec<_> =
                definition.columns.iter().flat_map(|each| each.value_type().components()).collect();
            let read_rows = of_columns.iter().filter(|each| !each.fields().is_empty());
            Self {
                facts,
                parses_zones: nodes.iter().copied().any(clock::parses_a_zone),
                column_types: hash_of_types(&of_columns),
                row_types: rows.iter().chain(read_rows).map(|row| relation::of_row_type(row.oid)).collect(),
                missing_setting,
                is_fixed: definition.dependence().is_ok_and(|dependence| dependence <= settings.covers),
                plain_keys: definition.query.conditions.iter().all(is_plain).then_some(plain_keys),
            }
        })
    }

    /// The facts that hold now. The rules of all zones are among them only if some row is known to have named one.
    pub fn facts(&self, has_zones_in_rows: bool) -> impl Iterator<Item = Fact> {
        let needs_all_zones = self.parses_zones && (has_zones_in_rows || clock::has_met_a_zone());
        self.facts.iter().copied().chain(needs_all_zones.then(|| surroundings::all_zones_fact(Aspect::ZonesInRows)))
    }
}

/// It is 0 if they have no labels and no fields.
fn hash_of_types(types: &[ValueType]) -> i64 {
    let labels =
        types.iter().flat_map(|each| each.enum_values()).map(|value| catalog::enum_label(value, string::decode));
    let rows = types.iter().filter(|each| !each.fields().is_empty());
    let all: Vec<_> = labels.chain(rows.map(|&row| fields_fact(row, false).local.to_string())).collect();
    if all.is_empty() { 0 } else { xxh3(all.join("\0").as_bytes()) as i64 }
}

/// A dump prints the query and parses it again, which may change its tree. It keeps its constants, functions, operators
/// and aggregates, and which columns each key, aggregate and condition reads.
fn query_facts(definition: &Definition<'_>, nodes: &[Expr<'_>]) -> [Fact; 2] {
    let print = |node: &Expr<'_>| {
        let (of_type, value) = (node.value_type(), node.constant()?);
        let is_plain = is_built_in(of_type.oid) && of_type.oid != MONEYOID && !of_type.holds_named_oids();
        is_plain.then(|| OutputFunction::of(of_type).with_text(value, string::decode))
    };
    let constants = nodes.iter().filter(|node| node.tag() == NodeTag::T_Const).filter_map(print);
    let constants = pinned::canonical().apply(|| BTreeSet::from_iter(constants));
    let Definition { query, terms, .. } = definition;
    let aggregates = query.aggregates.iter().map(|aggregate| names::function(aggregate.call.function));
    let calls = nodes.iter().filter(|node| matches!(node.tag(), NodeTag::T_FuncExpr | NodeTag::T_OpExpr));
    let calls = calls.filter_map(|node| node.built_in_call());
    let functions: BTreeSet<_> = calls.map(|(name, _)| name.to_string()).collect();
    let columns_read = |expr: Expr<'_>| {
        let read: Vec<_> = columns_of([expr]).into_iter().filter_map(Expr::column_number).collect();
        String::from_iter(definition.column_numbers().map(|number| if read.contains(&number) { '1' } else { '0' }))
    };
    let clauses = query.keys.iter().copied().chain(query.aggregates.iter().map(|aggregate| aggregate.expr));
    let columns = clauses.chain(query.conditions.iter().copied()).map(columns_read);
    let portable: Vec<_> = constants.into_iter().chain(functions).chain(aggregates).chain(columns).collect();
    let portable = portable.join("\0");

    let stored = query.keys.iter().copied().chain(terms.all.iter().map(|term| term.expr));
    let stored: String = stored.chain(query.conditions.iter().copied()).map(Expr::tree).collect();

    let mut results: String = definition.results.iter().map(|result| result.expr.tree()).collect();
    for (aggregate, finish) in query.aggregates.iter().zip(&terms.finishes) {
        results = results.replace(&aggregate.expr.tree(), &format!("{finish:?}"));
    }
    for (position, key) in query.keys.iter().enumerate() {
        results = results.replace(&key.tree(), &format!("Key({position})"));
    }
    results.extend(terms.all.iter().map(|term| format!("{:?}", term.merge)));
    [Fact::new(Aspect::Query, &stored, &portable), Fact::new(Aspect::Results, &results, &portable)]
}

fn user_code_facts(code: &UserCode) -> Vec<Fact> {
    let mut facts = Vec::new();
    let mut add = |local: String, portable: String| {
        facts.push(Fact::new(Aspect::UserCode, &format!("{local} {portable}"), &portable));
    };
    for (oid, function) in &code.functions {
        // A new function may take a call away from an old one, which stays as it is.
        let callees: String = function.own_callees.iter().map(|callee| format!(" {callee}")).collect();
        add(format!("{oid} {}{callees}", function.body.tree), function.portable_text());
    }
    for value in code.types.iter().flat_map(|each| each.enum_values()) {
        add(value.to_string(), catalog::enum_label(value, string::decode));
    }
    facts
}

/// Only a function can see the names of a row's fields.
fn fields_fact(row: ValueType, has_names: bool) -> Fact {
    let relation = relation::of_row_type(row.oid);
    // A field that is dropped keeps its place.
    let places = 1..=catalog::column_count(relation) as i16;
    let names = places.clone().map(|place| names::column(relation, place)).filter(|name| !name.starts_with("........"));
    let portable: String = names.map(|name| if has_names { name + " " } else { "field ".into() }).collect();
    let types: String = row.fields().iter().map(|field| format!("{} ", field.oid.to_u32())).collect();
    Fact::new(Aspect::UserCode, &format!("{} {} {types} {portable}", row.oid.to_u32(), places.end()), &portable)
}
