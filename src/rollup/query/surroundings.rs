//! The facts about the rules that a query follows and does not state: those of time zones, locales, collations and text
//! search configurations.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, NodeTag, Oid};
use sketch::hash::xxh3;

use super::dependence::{self, Dependence};
use super::fact::{Aspect, Fact};
use super::pinned;
use super::user_code::UserCode;
use crate::pg::catalog::{self, MONEYOID};
use crate::pg::datum::Tuple;
use crate::pg::datum::time::{DAY, Zone};
use crate::pg::ffi::memory::scoped;
use crate::pg::server::{Statement, role, snapshot, transaction};
use crate::pg::tree::Expr;
use crate::pg::{Value, ValueType};

/// From 1970 to 2050. Builds of one release of the zones' rules differ in what they say of earlier times.
const RULED_TIMES: Range<i64> = -10_957 * DAY..18_263 * DAY;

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

pub(super) fn reads_session_zone(node: Expr<'_>) -> bool {
    let is_given_a_zone =
        || node.built_in_call().is_some_and(|(name, arguments)| dependence::names_a_zone(&name, arguments.len()));
    node.tag() != NodeTag::T_CoerceToDomain
        && !dependence::of_node(node).is_ok_and(|dependence| dependence == Dependence::Nothing)
        && (has_a_zone(node) || node.children().into_iter().any(has_a_zone))
        && !is_given_a_zone()
}

pub(super) fn zone_fact(zone: Zone) -> Fact {
    Fact::anywhere(Aspect::Surroundings, &print_offsets(&zone.offsets(RULED_TIMES)))
}

fn print_offsets(offsets: &[(i64, i64)]) -> String {
    offsets.iter().map(|(since, offset)| format!("{since} {offset} ")).collect()
}

/// For a call that is given a zone, the rules of that. A zone that comes from the row may be any.
pub(super) fn named_zone_fact(node: Expr<'_>) -> Option<Fact> {
    match zone_argument(node)?.constant() {
        Some(name) => name.with_bytes(Zone::load).map(zone_fact),
        None => Some(all_zones_fact(Aspect::Surroundings)),
    }
}

pub(super) fn all_zones_fact(aspect: Aspect) -> Fact {
    // A process keeps each zone as it first read it.
    static OF_ALL_ZONES: OnceLock<Fact> = OnceLock::new();
    let of_all_zones = || {
        let mut rules = BTreeSet::new();
        Zone::offsets_of_each(RULED_TIMES, |name, offsets| {
            rules.insert(format!("{} {}", name.to_string_lossy(), xxh3(print_offsets(offsets).as_bytes())));
        });
        Fact::anywhere(aspect, &Vec::from_iter(rules).join(" "))
    };
    Fact { aspect, ..*OF_ALL_ZONES.get_or_init(of_all_zones) }
}

pub(super) fn reads_locale(node: Expr<'_>) -> bool {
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

/// The collation whose rules decide what a node gives. Most compare and copy only the bytes of a text.
fn ruling_collation(node: Expr<'_>) -> Option<Oid> {
    let is_deterministic = |collation| ValueType { collation, ..node.value_type() }.is_deterministic() != Some(false);
    let (given, own) = (node.input_collation(), node.value_type().collation);
    if let Some(collation) = [given, own].into_iter().find(|&collation| !is_deterministic(collation)) {
        return Some(collation);
    }
    let has_rules = |function| match catalog::function_name(function) {
        Some(name) => {
            ["min", "max", "lower", "upper", "initcap", "casefold"].contains(&name.as_str())
                || ["lt", "le", "gt", "ge", "cmp", "iclike", "icnlike"].iter().any(|end| name.ends_with(end))
                || name.contains("regex")
        }
        None => !catalog::is_ours(pg_sys::ProcedureRelationId, function),
    };
    let follows_rules = node.tag() == NodeTag::T_MinMaxExpr || node.functions().into_iter().any(has_rules);
    Some(given).filter(|&given| given != pg_sys::InvalidOid && follows_rules)
}

/// The version of each such collation, where its provider tells one.
pub(super) fn collation_facts(nodes: &[Expr<'_>]) -> Vec<Fact> {
    let collations: BTreeSet<_> = nodes.iter().copied().filter_map(ruling_collation).map(Oid::to_u32).collect();
    let version = |collation: u32| {
        let is_default = collation == pg_sys::DEFAULT_COLLATION_OID.to_u32();
        let call = if is_default && cfg!(not(any(feature = "pg13", feature = "pg14"))) {
            format!("pg_database_collation_actual_version({})", transaction::database().to_u32())
        } else {
            format!("pg_collation_actual_version({collation})")
        };
        read_catalog(&format!("SELECT {call}"), |row| row.get(0).map(Value::text)).pop().flatten()
    };
    let fact = |collation| {
        let version = version(collation)?;
        Some(Fact::new(Aspect::Surroundings, &format!("{collation} {version}"), &version))
    };
    collations.into_iter().filter_map(fact).collect()
}

/// The dictionaries of each text search configuration or dictionary that the query or the user's code may name.
pub(super) fn text_search_facts(nodes: &[Expr<'_>], code: &UserCode) -> Vec<Fact> {
    let names_one =
        |node: &&Expr<'_>| [pg_sys::REGCONFIGOID, pg_sys::REGDICTIONARYOID].contains(&node.value_type().oid);
    let named: Vec<_> = nodes.iter().filter(names_one).map(|node| node.constant().map(Value::oid)).collect();
    if named.is_empty() && !code.searches_text() {
        return Vec::new();
    }
    let sql = "WITH dictionaries AS (
            SELECT dictionary.oid, dictname, concat_ws(' ', tmplname, dictinitoption) AS rules
            FROM pg_ts_dict AS dictionary JOIN pg_ts_template AS template ON template.oid = dicttemplate
        )
        SELECT oid, dictname::text, rules FROM dictionaries
        UNION ALL
        SELECT config.oid, cfgname::text,
            concat(string_agg(maptokentype || ' ' || rules, ', ' ORDER BY maptokentype, mapseqno))
        FROM pg_ts_config AS config
        LEFT JOIN (pg_ts_config_map JOIN dictionaries ON dictionaries.oid = mapdict) ON mapcfg = config.oid
        GROUP BY 1, 2";
    let text = |row: Tuple<'_>, column| row.get(column).map(Value::text).unwrap_or_default();
    let all = read_catalog(sql, |row| (row.get(0).map(Value::oid), text(row, 1).to_lowercase(), text(row, 2)));

    let default = role::setting("default_text_search_config").to_lowercase();
    let is_in_code = |name: &str| code.searches_text() && (code.mentions(&[name]) || default.contains(name));
    // One that comes from the row may be any.
    let is_used = |oid, name: &str| named.contains(&oid) || named.contains(&None) || is_in_code(name);
    let used = all.into_iter().filter(|(oid, name, _)| is_used(*oid, name));
    used.map(|(oid, _, rules)| {
        Fact::new(Aspect::Surroundings, &format!("{} {rules}", oid.map_or(0, Oid::to_u32)), &rules)
    })
    .collect()
}

fn read_catalog<T>(sql: &str, read: impl FnMut(Tuple<'_>) -> T) -> Vec<T> {
    let rows = || scoped(|memory| Statement::parse(memory, sql).rows(read));
    pinned::neutral().apply(|| snapshot::with_latest_catalog(rows)).expect("PostgreSQL raises its own errors")
}
