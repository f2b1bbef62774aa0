//! A fingerprint of all that a rollup's query means, beyond its pinned settings.
//!
//! It is a set of *facts*, each a hash. The parts keep those that they were written under, and mean what the query
//! does for as long as all of those still hold. A new fact, such as a label that is added to an enum, changes nothing.

use std::collections::BTreeSet;
use std::ffi::CStr;
use std::ops::Range;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, NodeTag, Oid};
use sketch::hash::xxh3;

use super::definition::Definition;
use super::dependence::{self, Dependence};
use super::pinned::{self, PinnedSettings};
use super::user_code::{self, Function, UserCode};
use crate::pg::ValueType;
use crate::pg::catalog::{self, MONEYOID, is_built_in, names};
use crate::pg::datum::output::OutputFunction;
use crate::pg::datum::time::{DAY, Zone};
use crate::pg::ffi::string;
use crate::pg::server::{relation, role};
use crate::pg::tree::Expr;

/// From 1970 to 2050. Builds of one release of the zones' rules differ in what they say of earlier times.
const RULED_TIMES: Range<i64> = -10_957 * DAY..18_263 * DAY;

/// What a fact is about. The numbers are stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Aspect {
    /// The keys, the terms and the condition.
    Query = 1,
    /// How the rollup's view computes its columns from those.
    Results = 2,
    /// The rules of a time zone, or the locale.
    Surroundings = 3,
    /// The body of a function, the label of an enum, or the fields of a row.
    UserCode = 4,
}

impl Aspect {
    pub const ALL: [Self; 4] = [Self::Query, Self::Results, Self::Surroundings, Self::UserCode];
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fact {
    pub aspect: Aspect,
    /// An exact hash. It takes in OIDs, and so holds only in this database.
    pub local: i64,
    /// A coarser one, which a dump and a later PostgreSQL keep.
    pub portable: i64,
}

impl Fact {
    fn new(aspect: Aspect, local: &str, portable: &str) -> Self {
        Self { aspect, local: xxh3(local.as_bytes()) as i64, portable: xxh3(portable.as_bytes()) as i64 }
    }

    fn anywhere(aspect: Aspect, text: &str) -> Self {
        Self::new(aspect, text, text)
    }
}

/// A pinned setting that the query needs, and that names something which this server lacks.
pub struct MissingSetting {
    pub name: &'static CStr,
    pub value: String,
}

pub struct Meaning {
    pub facts: BTreeSet<Fact>,
    /// The relations that have the fields of the rows which some facts are about.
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

            let has_times = code.mentions(&["timestamptz", "time zone", "timezone", "to_timestamp"]);
            if has_times {
                facts.extend(code.strings().iter().filter_map(|name| Zone::load(name.as_bytes())).map(zone_fact));
            }
            let reads_session_zone = has_times || nodes.iter().copied().any(reads_session_zone);
            let searches_text = code.mentions(&["tsvector", "tsquery", "ts_headline", "ts_debug", "@@"]);
            let needed = [(c"TimeZone", reads_session_zone), (c"default_text_search_config", searches_text)];
            let missing = |(name, _)| Some(MissingSetting { name, value: settings.for_query.lacks(name)? });
            let missing_setting = needed.into_iter().filter(|&(_, is_needed)| is_needed).find_map(missing);
            if reads_session_zone && missing_setting.is_none() {
                facts.insert(zone_fact(Zone::of_session()));
            }

            let (keys, is_plain) = (&definition.query.keys, |&expr: &Expr<'_>| UserCode::of([expr]).is_empty());
            let plain_keys = (0..keys.len()).filter(|&position| is_plain(&keys[position])).collect();
            Self {
                facts,
                row_types: rows.iter().map(|row| relation::of_row_type(row.oid)).collect(),
                missing_setting,
                is_fixed: definition.dependence().is_ok_and(|dependence| dependence <= settings.covers),
                plain_keys: definition.query.conditions.iter().all(is_plain).then_some(plain_keys),
            }
        })
    }
}

/// A dump prints the query and parses it again, which keeps its constants, functions and aggregates but not always its tree.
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
    let calls = nodes.iter().filter(|node| node.tag() == NodeTag::T_FuncExpr).filter_map(|node| node.built_in_call());
    let functions: BTreeSet<_> = calls.map(|(name, _)| name.to_string()).collect();
    let portable = constants.into_iter().chain(functions).chain(aggregates).collect::<Vec<_>>().join("\0");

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
    for (oid, Function { body, own_callees }) in &code.functions {
        let landmarks = user_code::landmarks(&body.printed).into_iter().collect::<Vec<_>>().join(" ");
        // A new function may take a call away from an old one, which stays as it is.
        let callees: String = own_callees.iter().map(|callee| format!(" {callee}")).collect();
        add(
            format!("{oid} {}{callees}", body.tree),
            format!("{} {} {} {landmarks} {}", body.is_strict, body.settings, body.source, own_callees.len()),
        );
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

fn has_a_zone(expr: Expr<'_>) -> bool {
    expr.value_type().components().iter().any(|each| each.oid == pg_sys::TIMESTAMPTZOID)
}

/// The text, if this node is a call that is given a time zone as one.
fn zone_argument(node: Expr<'_>) -> Option<Expr<'_>> {
    let (name, arguments) = node.built_in_call()?;
    let zone = if name == "timezone" { arguments.first() } else { arguments.last() };
    zone.copied()
        .filter(|zone| dependence::names_a_zone(&name, arguments.len()) && zone.value_type().oid == pg_sys::TEXTOID)
}

fn reads_session_zone(node: Expr<'_>) -> bool {
    let is_given_a_zone =
        || node.built_in_call().is_some_and(|(name, arguments)| dependence::names_a_zone(&name, arguments.len()));
    node.tag() != NodeTag::T_CoerceToDomain
        && !dependence::of_node(node).is_ok_and(|dependence| dependence == Dependence::Nothing)
        && (has_a_zone(node) || node.children().into_iter().any(has_a_zone))
        && !is_given_a_zone()
}

fn zone_fact(zone: Zone) -> Fact {
    Fact::anywhere(Aspect::Surroundings, &print_offsets(&zone.offsets(RULED_TIMES)))
}

fn print_offsets(offsets: &[(i64, i64)]) -> String {
    offsets.iter().map(|(since, offset)| format!("{since} {offset} ")).collect()
}

/// For a call that is given a zone, the rules of that. A zone that comes from the row may be any.
fn named_zone_fact(node: Expr<'_>) -> Option<Fact> {
    // A process keeps each zone as it first read it.
    static OF_ALL_ZONES: OnceLock<Fact> = OnceLock::new();
    let of_all_zones = || {
        let mut rules = BTreeSet::new();
        Zone::offsets_of_each(RULED_TIMES, |name, offsets| {
            rules.insert(format!("{} {}", name.to_string_lossy(), xxh3(print_offsets(offsets).as_bytes())));
        });
        Fact::anywhere(Aspect::Surroundings, &Vec::from_iter(rules).join(" "))
    };
    match zone_argument(node)?.constant() {
        Some(name) => name.with_bytes(Zone::load).map(zone_fact),
        None => Some(*OF_ALL_ZONES.get_or_init(of_all_zones)),
    }
}

fn reads_locale(node: Expr<'_>) -> bool {
    let is_money = |expr: Expr<'_>| expr.value_type().oid == MONEYOID;
    if dependence::of_node(node).is_ok_and(|dependence| dependence != Dependence::Notation) {
        return false;
    }
    if is_money(node) || node.children().into_iter().any(is_money) {
        return true;
    }
    let Some((name, arguments)) = node.built_in_call() else { return false };
    let (true, &[value, format]) = (name.starts_with("to_"), arguments.as_slice()) else { return false };
    let Some(format) = format.constant().map(|format| format.text().to_uppercase()) else { return true };
    let is_of_a_number =
        name == "to_number" || format.contains(['9', '0']) && value.value_type().oid != pg_sys::TEXTOID;
    format.contains("TM") || is_of_a_number && format.contains(['L', 'D', 'G', 'S'])
}
