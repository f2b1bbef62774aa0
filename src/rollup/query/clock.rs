//! Texts such as `'today'`, which mean another time whenever they are cast to one.
//!
//! A row that has one would belong to another group tomorrow. So the rollup's query fails for it, as for any other row
//! that has no group.

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::error::{Result, SqlError, SqlState};
use crate::pg::ffi::string;
use crate::pg::tree::Expr;
use crate::pg::{Any, CallSite, MemoryContext, Value, catalog, sql_function};

const RELATIVE_TIMES: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];
const TIME_TYPES: [Oid; 5] =
    [pg_sys::DATEOID, pg_sys::TIMEOID, pg_sys::TIMETZOID, pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID];
const CHECK: &str = "hll_rollup_fixed_time";

/// Whether the text has one of those words.
pub(super) fn is_relative(text: &[u8]) -> bool {
    let mut words = text.split(|letter| !letter.is_ascii_alphabetic());
    words.any(|word| RELATIVE_TIMES.iter().any(|relative| word.eq_ignore_ascii_case(relative.as_bytes())))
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
    /// `hll_rollup_fixed_time(text)`: the same text.
    fn hll_rollup_fixed_time<'a>(site: CallSite<'a, ()>, text: Any) -> Result<Value<'a>> {
        let ((), arguments) = site.open(|_| Ok(()))?;
        let text = arguments.read(text);
        if text.with_bytes(is_relative) {
            let message = format!("a rollup cannot count the time \"{}\"", text.with_bytes(string::decode));
            return Err(SqlError::new(SqlState::ERRCODE_INVALID_DATETIME_FORMAT, message)
                .detail("It stands for another time whenever it is read.")
                .hint("Store the time itself."));
        }
        Ok(text)
    }
}
