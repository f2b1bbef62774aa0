//! The errors that several of the rollups' modules raise.

use std::fmt::Display;

use crate::error::{SqlError, SqlState};

/// SQLSTATE 0A000, for a construct that the query or its table must not have.
pub fn refusal(construct: impl Display, hint: &str) -> SqlError {
    SqlError::unsupported(format!("a rollup cannot be maintained with {construct}")).hint(hint)
}

/// SQLSTATE 55000, for a rollup that needs something done first.
pub fn not_ready(message: String, hint: impl ToString) -> SqlError {
    SqlError::new(SqlState::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message).hint(hint)
}

/// SQLSTATE 40001, for a read whose snapshot is older than something that it needs.
pub fn too_late_to_read(message: String) -> SqlError {
    SqlError::new(SqlState::ERRCODE_T_R_SERIALIZATION_FAILURE, message).hint("Run the transaction again.")
}

/// SQLSTATE 40001, for a merge or a refresh of the rollup with this name.
pub fn too_late_to_change(rollup: &str) -> SqlError {
    let message = format!("could not serialize access to rollup {rollup}, which changed after the snapshot was taken");
    SqlError::new(SqlState::ERRCODE_T_R_SERIALIZATION_FAILURE, message)
        .hint("Run the transaction again, or under READ COMMITTED.")
}

/// SQLSTATE 55006, for the rollup with this name.
pub fn in_use(rollup: &str) -> SqlError {
    let message = format!("rollup {rollup} cannot be used while a statement is writing to its table");
    SqlError::new(SqlState::ERRCODE_OBJECT_IN_USE, message)
        .hint("Use it after the statement, or in an AFTER trigger FOR EACH STATEMENT.")
}

/// As `hll_rollups` shows it.
pub fn in_one_line(problem: SqlError) -> String {
    let report = *problem.0;
    let sentences = [Some(report.message + "."), report.detail, report.hint];
    sentences.into_iter().flatten().collect::<Vec<_>>().join(" ")
}
