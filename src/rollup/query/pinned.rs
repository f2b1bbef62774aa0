//! The settings that a rollup's expressions run under, whoever writes or reads.

use super::dependence::{self, Dependence};
use crate::pg::catalog::names;
use crate::pg::server::role::{self, Settings};
use crate::pg::tree::Expr;
use crate::rollup::sql::list;

/// No user can put anything ahead of PostgreSQL's own names here.
const SAFE_PATH: (&str, &str) = ("search_path", "pg_catalog, pg_temp");

const ALWAYS: [&str; 6] = [
    "TimeZone",
    "timezone_abbreviations",
    "hll.default_log2m",
    "hll.default_regwidth",
    "hll.default_expthresh",
    "hll.default_sparseon",
];

const NOTATION: [&str; 9] = [
    "DateStyle",
    "IntervalStyle",
    "extra_float_digits",
    "bytea_output",
    "array_nulls",
    "quote_all_identifiers",
    "lc_monetary",
    "lc_numeric",
    "lc_time",
];

const SESSION: [&str; 3] = ["standard_conforming_strings", "transform_null_equals", "default_text_search_config"];

/// What a new rollup keeps of the current session: each name, and then its value.
pub fn current(dependence: Dependence) -> Vec<String> {
    let notation = NOTATION.iter().filter(|_| dependence >= Dependence::Notation);
    let session = SESSION.iter().filter(|_| dependence == Dependence::Session);
    let names = ALWAYS.iter().chain(notation).chain(session);
    let mut kept: Vec<_> = names.flat_map(|&name| [name.into(), role::setting(name)]).collect();
    if dependence == Dependence::Session {
        kept.extend(["search_path".into(), list(names::search_path().into_iter().chain(["pg_temp".into()]))]);
    }
    kept
}

/// These have one value in every rollup, so that no session's choice changes what is stored.
const FIXED: [(&str, &str); 3] =
    [("hll.max_sparse", "-1"), ("hll.approximate_count_distinct", "off"), ("gin_fuzzy_search_limit", "0")];

/// What a rollup has kept.
pub struct PinnedSettings {
    pub time_zone: String,
    /// The most that a query can depend on and still give the same in any session.
    pub(super) covers: Dependence,
    /// Those that it has beyond the ones that every rollup has.
    optional: Vec<(String, String)>,
    kept: Vec<[String; 2]>,
    /// For the extension's own SQL, which names things.
    pub for_own_sql: Settings,
    /// For the user's expressions. A function among them may rely on the search path that its author had.
    pub for_query: Settings,
}

impl PinnedSettings {
    /// `None` unless they are names and values as [`current`] gives them.
    pub fn new(kept: &[String]) -> Option<Self> {
        let (pairs, []) = kept.as_chunks() else { return None };
        let mut settings = Vec::new();
        let mut search_path = None;
        for [name, value] in pairs {
            let setting = (name.as_str(), value.as_str());
            if name == SAFE_PATH.0 {
                search_path.get_or_insert(setting);
            } else if ALWAYS.iter().chain(&NOTATION).chain(&SESSION).any(|known| known == name) {
                settings.push(setting);
            } else {
                return None;
            }
        }
        let &(_, time_zone) = settings.iter().find(|&&(name, _)| name == "TimeZone")?;
        let with_path = |path| Settings::new(settings.iter().copied().chain(FIXED).chain([path]));
        let has = |wanted: &str| settings.iter().any(|&(name, _)| name == wanted);
        let covers = match (has(NOTATION[0]), has(SESSION[0])) {
            (true, true) => Dependence::Session,
            (true, false) => Dependence::Notation,
            (false, _) => Dependence::Zone,
        };
        let optional = pairs.iter().filter(|[name, _]| !ALWAYS.contains(&name.as_str()));
        Some(Self {
            covers,
            kept: pairs.into(),
            optional: optional.map(|[name, value]| (name.clone(), value.clone())).collect(),
            time_zone: time_zone.into(),
            for_own_sql: with_path(SAFE_PATH),
            for_query: with_path(search_path.unwrap_or(SAFE_PATH)),
        })
    }

    /// The first setting that the session has otherwise, among those that an expression with this dependence may read.
    pub fn first_difference(&self, dependence: Dependence) -> Option<String> {
        let in_session = if dependence == Dependence::Nothing { Vec::new() } else { current(dependence) };
        let mut pairs = in_session.as_chunks::<2>().0.iter();
        pairs.find(|pair| !self.kept.contains(pair)).map(|[name, _]| name.clone())
    }

    /// The same, among the defaults of a sketch of hashes.
    pub fn first_other_default(&self) -> Option<String> {
        let mut defaults = self.kept.iter().filter(|[name, _]| name.starts_with("hll."));
        defaults.find(|[name, value]| role::setting(name) != *value).map(|[name, _]| name.clone())
    }

    /// Whether an expression may give other values under these than under those, apart from the time zone.
    pub fn may_change(&self, expr: Expr<'_>, other: &Self) -> bool {
        let differs =
            |(name, value): &(String, String)| other.optional.iter().any(|(its, was)| its == name && was != value);
        self.optional.iter().any(differs) && !dependence::of_expression(expr).is_ok_and(|most| most <= Dependence::Zone)
    }
}

const EXACT: [(&str, &str); 4] =
    [SAFE_PATH, ("DateStyle", "ISO"), ("IntervalStyle", "postgres"), ("extra_float_digits", "3")];

/// For SQL of the extension's own that is on no rollup yet. A constant that is printed is read back the same.
pub fn neutral() -> Settings {
    Settings::new(EXACT)
}

/// Under these, an expression is printed the same in any session.
pub fn canonical() -> Settings {
    let more = [
        ("TimeZone", "UTC"),
        ("bytea_output", "hex"),
        ("standard_conforming_strings", "on"),
        ("quote_all_identifiers", "off"),
    ];
    Settings::new(EXACT.into_iter().chain(more))
}
