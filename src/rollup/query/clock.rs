//! Texts such as `'today'`, which mean another time whenever they are cast to one.
//!
//! A row that has one would belong to another group tomorrow. So the rollup's query fails for it, as for any other row
//! that has no group.
//!
//! A text that names a time zone is counted, but from then on the rollup's meaning rests on the rules of all zones.

use std::cell::Cell;

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::error::{Result, SqlError, SqlState};
use crate::pg::catalog::cache;
use crate::pg::ffi::string;
use crate::pg::tree::Expr;
use crate::pg::{Any, CallSite, MemoryContext, Value, catalog, sql_function};

const RELATIVE_TIMES: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];
const TIME_TYPES: [Oid; 5] =
    [pg_sys::DATEOID, pg_sys::TIMEOID, pg_sys::TIMETZOID, pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID];
const CHECK: &str = "hll_rollup_fixed_time";

/// How the words begin that the text of a time may have, and that follow no zone's rules.
const PLAIN_WORDS: [&str; 24] = [
    "utc", "gmt", "inf", "epo", "emp", "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov",
    "dec", "mon", "tue", "wed", "thu", "fri", "sat", "sun",
];

thread_local! {
    static HAS_MET_A_ZONE: Cell<bool> = const { Cell::new(false) };
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|letter| !letter.is_ascii_alphabetic())
}

/// Whether the text has a word such as `today`.
pub(super) fn is_relative(text: &[u8]) -> bool {
    words(text).any(|word| RELATIVE_TIMES.iter().any(|relative| word.eq_ignore_ascii_case(relative.as_bytes())))
}

fn may_name_a_zone(text: &[u8]) -> bool {
    let is_plain = |start: &[u8]| PLAIN_WORDS.iter().any(|plain| start.eq_ignore_ascii_case(plain.as_bytes()));
    words(text).filter_map(|word| word.get(..3)).any(|start| !is_plain(start))
}

/// Whether this process has checked such a text, for any rollup.
pub(super) fn has_met_a_zone() -> bool {
    HAS_MET_A_ZONE.get()
}

/// Whether this node is a cast that heeds the name of a zone in its text.
pub(super) fn parses_a_zone(node: Expr<'_>) -> bool {
    node.tag() == NodeTag::T_CoerceViaIO
        && node.value_type().components().iter().any(|each| each.oid == pg_sys::TIMESTAMPTZOID)
}

/// A copy in which each text is checked before it is cast to a time. A catalog before 3.2.0 has no function for that.
pub(super) fn with_checks<'a>(memory: MemoryContext<'a>, expr: Expr<'a>) -> Expr<'a> {
    expr.replace(memory, |node| {
        let makes_a_time = || node.value_type().components().iter().any(|each| TIME_TYPES.contains(&each.oid));
        if node.tag() != NodeTag::T_CoerceViaIO || !makes_a_time() {
            return None;
        }
        let is_check = |&function: &Oid| catalog::is_ours(pg_sys::ProcedureRelationId, function);
        let check = catalog::functions_named(CHECK).into_iter().find(is_check)?;
        Some(node.casting(memory, check, with_checks(memory, node.children()[0])))
    })
}

sql_function! {
    /// `hll_rollup_fixed_time(text)`: the same text. It runs in no parallel worker, whose findings would be lost.
    fn hll_rollup_fixed_time<'a>(site: CallSite<'a, ()>, text: Any) -> Result<Value<'a>> {
        let ((), arguments) = site.open(|_| Ok(()))?;
        let text = arguments.read(text);
        if text.with_bytes(is_relative) {
            let message = format!("a rollup cannot count the time \"{}\"", text.with_bytes(string::decode));
            return Err(SqlError::new(SqlState::ERRCODE_INVALID_DATETIME_FORMAT, message)
                .detail("It stands for another time whenever it is read.")
                .hint("Store the time itself."));
        }
        if !has_met_a_zone() && text.with_bytes(may_name_a_zone) {
            HAS_MET_A_ZONE.set(true);
            // A writer keeps the facts that it has to record.
            cache::forget_all();
        }
        Ok(text)
    }
}
