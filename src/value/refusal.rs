//! The errors for types whose values are not hashed.

use sketch::hll::Family;
use sketch::interop;

use crate::error::{Result, SqlError, SqlState};
use crate::pg::ValueType;

fn cannot_hash(state: SqlState, value_type: ValueType) -> SqlError {
    SqlError::new(state, format!("cannot hash values of type {}", value_type.name()))
}

/// Refuses this extension's own types. Counting sketches or hashes as values gives a number, but never the one
/// that was meant.
pub fn check_not_ours(value_type: ValueType) -> Result<()> {
    const SKETCH: &str = "It is a sketch, and would count as one value.";
    let slips = [
        (
            c"hll",
            SKETCH,
            "To combine sketches, use hll_union_agg(sketch) or hll_merge(a, b). hll_count() counts the result.",
        ),
        (c"cms", SKETCH, "To combine sketches, use cms_union_agg(sketch) or cms_union(a, b)."),
        (
            c"theta",
            SKETCH,
            "To combine sketches, use theta_union_agg(sketch) or a || b. theta_count() counts the result.",
        ),
        (
            c"hll_hashval",
            "It is a hash already.",
            "Give the plain value, with no hll_hash_ call. Hashes go to hll_add_agg(hash) and hll_add(sketch, hash).",
        ),
    ];
    let base = value_type.base();
    match slips.into_iter().find(|(name, ..)| base.is_ours(name)) {
        Some((_, detail, hint)) => {
            Err(cannot_hash(SqlState::ERRCODE_DATATYPE_MISMATCH, value_type).detail(detail).hint(hint))
        }
        None => Ok(()),
    }
}

const CAST: &str = "Cast the value to a type that tells its values apart, such as value::text.";

pub fn no_equality(value_type: ValueType) -> SqlError {
    let hint = match value_type.base().oid {
        pgrx::pg_sys::JSONOID => "Cast the value to jsonb or to text.",
        _ => CAST,
    };
    cannot_hash(SqlState::ERRCODE_UNDEFINED_FUNCTION, value_type)
        .detail("The type has no equality that DISTINCT can use.")
        .hint(hint)
}

pub fn no_hash(value_type: ValueType) -> SqlError {
    cannot_hash(SqlState::ERRCODE_UNDEFINED_FUNCTION, value_type)
        .detail("The type has no 64-bit hash function that agrees with its equality.")
        .hint(CAST)
}

pub fn no_collation(value_type: ValueType) -> SqlError {
    cannot_hash(SqlState::ERRCODE_INDETERMINATE_COLLATION, value_type)
        .detail("The collation, which decides what is equal, could not be determined.")
        .hint("Name one with a COLLATE clause.")
}

/// The hint names no cast: which one is right depends on what the other system is given, and any other would count
/// each value twice.
pub fn no_foreign_form(value_type: ValueType, family: Family) -> SqlError {
    let floats = if interop::hashes_doubles(family) { "real, double precision, " } else { "" };
    SqlError::unsupported(format!("cannot hash values of type {} as {} does", value_type.name(), family.name()))
        .detail(format!("That hash takes integers, {floats}text and bytea."))
        .hint("Convert the value to the same one of those in both systems. Otherwise it is counted twice.")
}

/// Names the whole in an error about the type of one of its parts.
pub fn within(mut error: SqlError, whole: ValueType) -> SqlError {
    error.0.message += &format!(" within {}", whole.name());
    error
}
