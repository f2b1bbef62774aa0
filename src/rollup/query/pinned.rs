//! The settings that a rollup's expressions run under, whoever writes or reads.

use crate::pg::catalog::names;
use crate::pg::server::role::{self, Settings};
use crate::rollup::list;
use crate::rollup::query::admit::Dependence;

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

/// What a rollup has kept.
pub struct Customs {
    pub time_zone: String,
    /// For the extension's own SQL, which names things.
    pub own: Settings,
    /// For the user's expressions. A function among them may rely on the search path that its author had.
    pub users: Settings,
}

impl Customs {
    /// `None` if a name is not one that [`current`] gives.
    pub fn new(kept: &[String]) -> Option<Self> {
        let (pairs, []) = kept.as_chunks() else { return None };
        let pairs: Vec<_> = pairs.iter().map(|[name, value]| (name.as_str(), value.as_str())).collect();
        let (path, pairs): (Vec<_>, Vec<_>) = pairs.into_iter().partition(|&(name, _)| name == SAFE_PATH.0);
        let is_known =
            |(name, _): &(&str, &str)| ALWAYS.iter().chain(&NOTATION).chain(&SESSION).any(|known| known == name);
        let time_zone = pairs.iter().find(|&&(name, _)| name == "TimeZone")?.1.into();
        let fixed =
            [("hll.max_sparse", "-1"), ("hll.approximate_count_distinct", "off"), ("gin_fuzzy_search_limit", "0")];
        let with = |path| Settings::new(pairs.iter().copied().chain(fixed).chain([path]));
        let users = with(path.first().copied().unwrap_or(SAFE_PATH));
        pairs.iter().all(is_known).then(|| Self { time_zone, own: with(SAFE_PATH), users })
    }
}

const EXACT: [(&str, &str); 4] =
    [SAFE_PATH, ("DateStyle", "ISO"), ("IntervalStyle", "postgres"), ("extra_float_digits", "3")];

/// For SQL of the extension's own that is on no rollup yet. A constant that is printed is read back the same.
pub fn neutral() -> Settings {
    Settings::new(EXACT)
}

/// Under these, a constant is printed the same in any session.
pub fn canonical() -> Settings {
    let more = [("TimeZone", "UTC"), ("bytea_output", "hex"), ("standard_conforming_strings", "on")];
    Settings::new(EXACT.into_iter().chain(more))
}
